// The first row of the window in each of a search's slots, or -1. A thread takes one slot of length blockIdx.y.

constexpr int OVERLAP = 4;

extern "C" __global__ void window_starts(
    const long long* places,  // [4, rows]: each row's index and age, and its stretch's first and last row
    long long rows,
    int longest,
    long long* starts  // of all lengths, the longest first
) {
    const int number = blockIdx.y, window = longest >> number, stride = window / OVERLAP;
    long long slot = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (slot >= rows / stride) return;
    const long long row = (slot + 1) * stride - 1, start = row - places[rows + row] % stride;
    for (int longer = 0; longer < number; longer++) slot += rows / ((longest >> longer) / OVERLAP);
    starts[slot] = start < places[2 * rows + row] || start + window > places[3 * rows + row] + 1 ? -1 : start;
}
