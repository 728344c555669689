// Sums, distances and votes for every width, of rows with no holes. A thread takes one row.

constexpr int MOST_CHANNELS = 128;

// The product with a lower triangular matrix, in place.
__device__ void whiten(const float* whitening, int channels, float* x) {
    for (int i = channels - 1; i >= 0; i--) {
        float sum = 0;
        for (int k = 0; k <= i; k++) sum += whitening[i * channels + k] * x[k];
        x[i] = sum;
    }
}

__device__ float dot(const float* left, const float* right, int count) {
    float sum = 0;
    for (int k = 0; k < count; k++) sum += left[k] * right[k];
    return sum;
}

extern "C" __global__ void judge(
    const float* errors,     // [channels, rows]
    const float* settled,    // the same against the baseline, if there is one
    const long long* place,  // [rows], from the first of the stretch
    const float* means,      // [count, channels], as are the next two
    const float* scales,
    const float* weights,     // what a channel's squared pull counts for
    const float* whitenings,  // [count, channels, channels]
    float gate,
    int widths,               // the sum of those powers of two
    long long rows,
    int channels,
    int has_baseline,
    int marginal,
    float* levels,  // [2, rows], the second against training alone
    float* votes    // [channels, rows]
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows) return;
    float sums[MOST_CHANNELS], moves[MOST_CHANNELS], white[MOST_CHANNELS], moved[MOST_CHANNELS];
    float shorter[MOST_CHANNELS], shorter_moves[MOST_CHANNELS];
    float highest = 0, highest_unsettled = 0;
    for (int c = 0; c < channels; c++) sums[c] = moves[c] = votes[c * rows + row] = 0;

    for (int number = 0, reached = 0; widths; number++, widths &= widths - 1) {
        const float *mean = means + number * channels, *scale = scales + number * channels;
        const float* whitening = whitenings + number * channels * channels;
        const int width = widths & -widths;
        for (int c = 0; c < channels; c++) {
            shorter[c] = sums[c];
            shorter_moves[c] = moves[c];
            for (int lag = reached; lag < width && lag <= place[row]; lag++) {
                const float error = errors[c * rows + row - lag];
                sums[c] += error;
                moves[c] += has_baseline ? error - settled[c * rows + row - lag] : 0;
            }
            white[c] = (sums[c] - mean[c]) / scale[c];
            moved[c] = moves[c] / scale[c];
        }
        const float longer = number ? width / reached : 1;
        reached = width;
        whiten(whitening, channels, white);

        float share = 0, forgiven = 0;
        if (has_baseline) {
            whiten(whitening, channels, moved);
            const float along = dot(white, moved, channels), length = dot(moved, moved, channels);
            share = fminf(fmaxf(along / fmaxf(length, 1e-12f), 0), 1);
            forgiven = fmaxf(share * (2 * along - share * length), 0);
            for (int c = 0; c < channels; c++) white[c] -= share * moved[c];
        }
        float total = 0, along = 0, *parts = moved;
        for (int c = 0; c < channels; c++) {
            float pull = 0;
            for (int k = c; k < channels; k++) pull += whitening[k * channels + c] * white[k];
            along += pull * ((shorter[c] - share * shorter_moves[c]) * longer - mean[c]) / scale[c];
            const float own = (sums[c] - share * moves[c] - mean[c]) / scale[c];
            total += parts[c] = marginal ? own * own : pull * pull * weights[number * channels + c];
        }
        const float squared = dot(white, white, channels), whole = sqrtf(squared);
        const float borne_out = fminf(fmaxf(gate * along / fmaxf(squared, 1e-12f), 0), 1);
        const float level = number ? whole * borne_out : whole;
        const float unsettled = sqrtf(level * level + forgiven * fmaxf(level * level, 1) / fmaxf(squared, 1));
        highest = fmaxf(highest, level);
        highest_unsettled = fmaxf(highest_unsettled, unsettled);
        const float voice = level * level * level * level / fmaxf(total, 1e-30f);
        for (int c = 0; c < channels; c++) votes[c * rows + row] += voice * parts[c];
    }
    levels[row] = highest;
    levels[rows + row] = highest_unsettled;
}
