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
    float slack,
    int widths,               // the sum of those powers of two
    long long rows,
    int channels,
    int has_baseline,
    int marginal,
    float* levels,  // [3, rows]: the level, the same against training alone, and the sum of the votes
    float* votes    // [channels, rows], which end as shares of that sum
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows) return;
    float sums[MOST_CHANNELS], moves[MOST_CHANNELS], white[MOST_CHANNELS], moved[MOST_CHANNELS];
    float highest = 0, highest_unsettled = 0;
    for (int c = 0; c < channels; c++) sums[c] = moves[c] = votes[c * rows + row] = 0;

    for (int number = 0, reached = 0, left = widths; left; number++, left &= left - 1) {
        const float *mean = means + number * channels, *scale = scales + number * channels;
        const float* whitening = whitenings + number * channels * channels;
        const int width = left & -left;
        for (int c = 0; c < channels; c++) {
            for (int lag = reached; lag < width && lag <= place[row]; lag++) {
                const float error = errors[c * rows + row - lag];
                sums[c] += error;
                moves[c] += has_baseline ? error - settled[c * rows + row - lag] : 0;
            }
            white[c] = (sums[c] - mean[c]) / scale[c];
            moved[c] = moves[c] / scale[c];
        }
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
        const float squared = dot(white, white, channels), whole = sqrtf(squared);
        float total = 0, *parts = moved, *pulls = white;
        for (int c = 0; c < channels; c++) {
            float pull = 0;
            for (int k = c; k < channels; k++) pull += whitening[k * channels + c] * white[k];
            pulls[c] = pull / scale[c];  // no later channel reads white[c]
            const float own = (sums[c] - share * moves[c] - mean[c]) / scale[c];
            total += parts[c] = marginal ? own * own : pull * pull * weights[number * channels + c];
        }
        float borne_out = 1, along = 0;
        for (int rows_back = 1; rows_back <= (widths & (width - 1)); rows_back++) {
            for (int c = 0; c < channels && rows_back - 1 <= place[row]; c++) {
                const long long at = c * rows + row - (rows_back - 1);
                along += pulls[c] * (errors[at] - (has_baseline ? share * (errors[at] - settled[at]) : 0));
            }
            if ((rows_back & (rows_back - 1)) || !(widths & rows_back)) continue;  // not one of the widths
            const float times = width / rows_back, reach = along * times - dot(pulls, mean, channels);
            borne_out = fminf(borne_out, fmaxf((1 + slack * times) * reach / fmaxf(squared, 1e-12f), 0));
        }
        const float level = whole * borne_out;
        const float unsettled = sqrtf(level * level + forgiven * fmaxf(level * level, 1) / fmaxf(squared, 1));
        highest = fmaxf(highest, level);
        highest_unsettled = fmaxf(highest_unsettled, unsettled);
        const float voice = level * level * level * level / fmaxf(total, 1e-30f);
        for (int c = 0; c < channels; c++) votes[c * rows + row] += voice * parts[c];
    }
    float all_votes = 0;
    for (int c = 0; c < channels; c++) all_votes += votes[c * rows + row];
    levels[2 * rows + row] = all_votes = fmaxf(all_votes, 1e-30f);
    for (int c = 0; c < channels; c++) votes[c * rows + row] /= all_votes;
    levels[row] = highest;
    levels[rows + row] = highest_unsettled;
}
