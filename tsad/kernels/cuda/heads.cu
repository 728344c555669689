// Each channel's line and curve. A thread takes one row of one channel, so a warp reads the same weights.

constexpr int MOST_UNITS = 256;
constexpr float LARGEST_FEATURE = 5, LOWEST_LOG_SPREAD = -12, HIGHEST_LOG_SPREAD = 6;

__device__ float clamped(float value, float low, float high) { return fminf(fmaxf(value, low), high); }

__device__ float weighted(const float* weights, const float* below, int count, float total) {
    for (int k = 0; k < count; k++) total += weights[k] * below[k];
    return total;
}

__device__ void layer(const float* weights, const float* bias, const float* below, int count, int units,
                      float* above) {
    for (int unit = 0; unit < units; unit++) {
        const float total = weighted(weights + unit * count, below, count, bias[unit]);
        above[unit] = total / (1 + expf(-total));
    }
}

extern "C" __global__ void heads(
    const float* table,        // [columns, rows]
    const long long* columns,  // [channels, count], as are the next six
    const float* low,
    const float* high,
    const float* slopes,
    const float* slopes_below,
    const float* slopes_above,
    const float* doubt,
    const float* least_spread,  // [channels]
    const float* first,         // [channels, units, count]
    const float* first_bias,
    const float* second,  // [channels, units, units]
    const float* second_bias,
    const float* last,  // [channels, 2, units]
    const float* last_bias,
    long long rows,
    int count,
    int units,
    float* expected,  // [channels, rows], as are the next two
    float* variance,
    float* doubts
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x, channel = blockIdx.y;
    if (row >= rows) return;
    float below[MOST_UNITS], above[MOST_UNITS], mean = last_bias[2 * channel], unknown = 0;
    for (int k = 0; k < count; k++) {
        const long long own = channel * count + k;
        const float feature = table[columns[own] * rows + row], inside = clamped(feature, low[own], high[own]);
        const float beyond = feature - inside, guessed = beyond * doubt[own];
        mean += feature * slopes[own] + beyond * (beyond < 0 ? slopes_below : slopes_above)[own];
        unknown += guessed * guessed;
        below[k] = clamped(inside, -LARGEST_FEATURE, LARGEST_FEATURE);
    }
    layer(first + channel * units * count, first_bias + channel * units, below, count, units, above);
    layer(second + channel * units * units, second_bias + channel * units, above, units, units, below);
    const float* own_last = last + 2 * channel * units;
    const float log_spread = weighted(own_last + units, below, units, last_bias[2 * channel + 1]);
    const float learnt = expf(2 * clamped(log_spread, LOWEST_LOG_SPREAD, HIGHEST_LOG_SPREAD));
    expected[channel * rows + row] = weighted(own_last, below, units, mean);
    variance[channel * rows + row] = learnt + least_spread[channel] * least_spread[channel];
    doubts[channel * rows + row] = unknown;
}
