// Whitening, squared distance and each channel's attribution, for rows with no holes left.
// A block keeps `block_rows` rows in shared memory; block_rows * width must not exceed ROOM.

constexpr int ROOM = 4096;

extern "C" __global__ void whiten(
    const float* x,           // [rows, width]
    const float* weights,     // [rows or 1, width], what a column's squared pull counts for
    const float* whitening,   // [width, width], lower triangular
    const float* transposed,  // the same, transposed, so that both products read along rows
    long long rows,
    int width,
    int channels,
    int weights_stride,
    int block_rows,
    float* squared,     // [rows]
    float* attribution  // [rows, channels]
) {
    __shared__ float plain[ROOM], white[ROOM];
    const long long first = (long long)blockIdx.x * block_rows;
    const int mine = rows - first < block_rows ? rows - first : block_rows;

    for (int at = threadIdx.x; at < mine * width; at += blockDim.x) plain[at] = x[first * width + at];
    __syncthreads();

    for (int at = threadIdx.x; at < mine * width; at += blockDim.x) {
        const int i = at % width;
        float sum = 0;
        for (int k = 0; k <= i; k++) sum += transposed[k * width + i] * plain[at - i + k];
        white[at] = sum;
    }
    __syncthreads();

    for (int at = threadIdx.x; at < mine * width; at += blockDim.x) {
        const int i = at % width;
        float pull = 0;
        for (int k = width - 1; k >= i; k--) pull += whitening[k * width + i] * white[at - i + k];
        plain[at] = pull * weights[(first + at / width) * weights_stride + i] * pull;
    }
    __syncthreads();

    for (int at = threadIdx.x; at < mine * channels; at += blockDim.x) {
        float sum = 0;
        for (int i = at % channels; i < width; i += channels) sum += plain[at / channels * width + i];
        attribution[first * channels + at] = sum;
    }
    for (int row = threadIdx.x; row < mine; row += blockDim.x) {
        float sum = 0;
        for (int i = 0; i < width; i++) sum += white[row * width + i] * white[row * width + i];
        squared[first + row] = sum;
    }
}
