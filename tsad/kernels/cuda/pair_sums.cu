// For each pair of columns, the sums of 1, x_i, x_i^2 and x_i * x_j over the rows where both are valid.
// A block of SIDE x SIDE threads owns that many pairs, and every gridDim.z-th group of SIDE rows. It writes
// sums of its own, since atomic additions would round differently from run to run.

constexpr int SIDE = 16;

extern "C" __global__ void pair_sums(
    const float* errors,   // [rows, width]
    const bool* valid,     // [rows, width]
    const double* origin,  // [width]
    long long rows,
    int width,
    double* sums  // [gridDim.z, 4, width, width]
) {
    __shared__ double values[2][SIDE][SIDE];
    __shared__ bool seen[2][SIDE][SIDE];
    const int across = threadIdx.x, down = threadIdx.y;
    double count = 0, total = 0, squares = 0, products = 0;

    for (long long first = blockIdx.z * SIDE; first < rows; first += gridDim.z * SIDE) {
        for (int side = 0; side < 2; side++) {
            const int column = (side ? blockIdx.x : blockIdx.y) * SIDE + across;
            const long long at = (first + down) * width + column;
            const bool present = first + down < rows && column < width && valid[at];
            seen[side][down][across] = present;
            values[side][down][across] = present ? errors[at] - origin[column] : 0.0;
        }
        __syncthreads();
        for (int row = 0; row < SIDE; row++) {
            if (seen[0][row][down] && seen[1][row][across]) {
                const double x = values[0][row][down];
                count += 1;
                total += x;
                squares += x * x;
                products += x * values[1][row][across];
            }
        }
        __syncthreads();
    }

    const long long i = blockIdx.y * SIDE + down, j = blockIdx.x * SIDE + across;
    if (i < width && j < width) {
        const long long plane = (long long)width * width;
        double* mine = sums + blockIdx.z * 4 * plane + i * width + j;
        mine[0] = count;
        mine[plane] = total;
        mine[2 * plane] = squares;
        mine[3 * plane] = products;
    }
}
