// The bounded step from each error to the next, less the usual one. A thread takes one row of one channel.

extern "C" __global__ void jitter(
    const float* errors,  // [channels, rows], as are the next two and the result
    const float* spreads,
    const float* variances,
    const float* usual,      // [channels]
    const long long* place,  // [rows], from the first of the stretch
    long long rows,
    float* result
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x, at = blockIdx.y * rows + row;
    if (row >= rows) return;
    const float step = place[row] ? (errors[at] - errors[at - 1]) / spreads[at] * sqrtf(0.5f) : 0;
    const float share = variances[at] / spreads[at] / spreads[at];
    result[at] = (tanhf(fabsf(step)) - usual[blockIdx.y]) * share * share;
}
