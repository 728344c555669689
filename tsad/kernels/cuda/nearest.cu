// Each query's nearest bank row, from differences taken directly, so that nothing cancels.
// A block of SIDE x SIDE threads takes TILE queries of one group against every gridDim.y-th TILE of its bank.
// A winner is the distance's bits above the index: the smallest is the nearest, and then the lowest index.

constexpr int SIDE = 16, EACH = 4, TILE = SIDE * EACH;

extern "C" __global__ void nearest(
    const float* table,       // [groups, length]
    const long long* starts,  // [count], where each query's first number lies; negative for no query
    const float* bank,        // [groups, size, width]
    const long long* low,     // [count], a query may not take low <= index < high
    const long long* high,    // [count]
    long long length,
    int step,     // from one of a query's numbers to the next
    int centred,  // whether a query loses its own mean
    int count,
    int size,
    int width,
    long long* winners  // [groups, count], filled with infinity's bits above index 0
) {
    // The spare column spreads a row's transposed stores over the memory banks.
    __shared__ float asked[SIDE][TILE + 1], known[SIDE][TILE + 1], means[TILE];
    const int across = threadIdx.x, down = threadIdx.y, tiles = (count + TILE - 1) / TILE;
    const long long group = blockIdx.x / tiles;
    const int first_query = blockIdx.x % tiles * TILE;
    long long best[EACH];
    for (int q = 0; q < EACH; q++) best[q] = 0x7fffffffffffffffLL;
    table += group * length;
    if (const int at = down * SIDE + across; at < TILE) {
        const long long start = centred && first_query + at < count ? starts[first_query + at] : -1;
        float sum = 0;
        for (int column = 0; start >= 0 && column < width; column++) sum += table[start + column * step];
        means[at] = sum / width;
    }
    __syncthreads();

    for (int first_row = blockIdx.y * TILE; first_row < size; first_row += gridDim.y * TILE) {
        float sums[EACH][EACH] = {};
        for (int first_column = 0; first_column < width; first_column += SIDE) {
            const int columns = width - first_column < SIDE ? width - first_column : SIDE;
            if (across < columns) {
                for (int at = down; at < TILE; at += SIDE) {
                    const int query = first_query + at, row = first_row + at, column = first_column + across;
                    const long long start = query < count ? starts[query] : -1;
                    asked[across][at] = start < 0 ? 0.0f : table[start + column * step] - means[at];
                    known[across][at] = row < size ? bank[(group * size + row) * width + column] : 0.0f;
                }
            }
            __syncthreads();
            for (int column = 0; column < columns; column++) {
                for (int q = 0; q < EACH; q++) {
                    for (int r = 0; r < EACH; r++) {
                        const float gap = asked[column][q * SIDE + across] - known[column][r * SIDE + down];
                        sums[q][r] += gap * gap;
                    }
                }
            }
            __syncthreads();
        }
        for (int q = 0; q < EACH; q++) {
            const int query = first_query + q * SIDE + across;
            for (int r = 0; r < EACH; r++) {
                const int row = first_row + r * SIDE + down;
                if (query < count && row < size && (row < low[query] || row >= high[query])) {
                    const long long entry = (long long)__float_as_int(sums[q][r]) << 32 | row;
                    if (entry < best[q]) best[q] = entry;
                }
            }
        }
    }

    for (int q = 0; q < EACH; q++) {
        const int query = first_query + q * SIDE + across;
        if (query < count && starts[query] >= 0) atomicMin(winners + group * count + query, best[q]);
    }
}
