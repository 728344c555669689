// Each point's nearest cluster, one point a thread. In each class of clusters the thread walks away from
// its own time, both ways, until time alone puts the rest of the class out of reach.

// The squared distance, or as much of it as it takes to exceed `limit`.
__device__ double squared_distance(
    const double* point, const double* mean, const double* whitening, int width, double limit
) {
    double total = 0;
    for (int i = 0; i < width && total <= limit; i++) {
        double white = 0;
        for (int j = 0; j <= i; j++) white += whitening[i * width + j] * (point[j] - mean[j]);
        total += white * white;
    }
    return total;
}

extern "C" __global__ void reassign(
    const double* points,      // [rows, width]
    const double* means,       // [clusters, width]
    const double* whitenings,  // [clusters, width, width], lower triangular
    const long long* labels,   // [rows]
    const long long* order,    // [clusters], by class and then by time
    const double* times,       // [clusters], in that order
    const long long* starts,   // [classes + 1]
    const double* rates,       // [classes], the least distance that one row of time adds
    long long rows,
    int width,
    int classes,
    long long* nearest  // [rows]
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows) return;
    const double* point = points + row * width;
    long long winner = labels[row];
    double best = squared_distance(point, means + winner * width, whitenings + winner * width * width, width, 1e308);

    for (int group = 0; group < classes; group++) {
        long long home = starts[group], high = starts[group + 1];
        while (home < high) {
            const long long middle = (home + high) / 2;
            if (times[middle] < point[0]) home = middle + 1; else high = middle;
        }
        for (int step = 1; step >= -1; step -= 2) {
            for (long long at = step > 0 ? home : home - 1; at >= starts[group] && at < starts[group + 1]; at += step) {
                const double bound = rates[group] * (point[0] - times[at]);
                if (bound * bound > best) break;
                const long long k = order[at];
                const double found = squared_distance(point, means + k * width, whitenings + k * width * width, width, best);
                if (found < best || (found == best && k < winner)) {
                    best = found;
                    winner = k;
                }
            }
        }
    }
    nearest[row] = winner;
}
