// Errors and their spreads, over the expected values and the doubts. A thread takes one row of one channel.

extern "C" __global__ void residuals(
    const float* values,  // [channels, rows], as are the next three
    float* expected,
    const float* variances,
    float* doubts,
    const float* at_first,   // [last + 1, channels]
    const long long* place,  // [rows], from the first of the stretch
    long long rows,
    long long last
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x, at = blockIdx.y * rows + row;
    if (row >= rows) return;
    const float unknown = at_first[(place[row] < last ? place[row] : last) * gridDim.y + blockIdx.y];
    expected[at] = values[at] - expected[at];
    doubts[at] = sqrtf(doubts[at] + unknown + variances[at]);
}
