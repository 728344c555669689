// Each cluster's mean and covariance. A thread owns one entry of one covariance, and adds in row order.

extern "C" __global__ void cluster_moments(
    const double* points,     // [rows, width], sorted by cluster
    const long long* starts,  // [clusters + 1]
    long long clusters,
    int width,
    double* means,       // [clusters, width]
    double* covariances  // [clusters, width, width]
) {
    const long long entry = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long cluster = entry / (width * width);
    if (cluster >= clusters) return;
    const int i = entry / width % width, j = entry % width;
    const long long start = starts[cluster], stop = starts[cluster + 1];
    const double count = stop > start ? stop - start : 1;

    double mean_i = 0, mean_j = 0, products = 0;
    for (long long row = start; row < stop; row++) {
        mean_i += points[row * width + i];
        mean_j += points[row * width + j];
    }
    mean_i /= count;
    mean_j /= count;
    for (long long row = start; row < stop; row++) {
        products += (points[row * width + i] - mean_i) * (points[row * width + j] - mean_j);
    }
    covariances[entry] = products / count;
    if (j == 0) means[cluster * width + i] = mean_i;
}
