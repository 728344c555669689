// Conditional means for the holes of each row, and the inverse diagonal of its marginal precision.
// The missing columns are eliminated from the precision matrix by that many steps of Cholesky's method.
// A block takes consecutive rows, and keeps the steps that a row shares with the one before it, so a dead
// channel is factored once.

extern "C" __global__ void fill_holes(
    float* x,                 // [rows, width], with zeros in the holes
    float* weights,           // [rows, width], rewritten for rows with holes
    const bool* valid,        // [rows, width]
    const long long* lost,    // [rows], the number of holes
    const double* precision,  // [width, width]
    long long rows,
    int width,
    long long block_rows,
    double* factors,   // [blocks, width, width], scratch: a row for each step
    double* all_sums,  // [blocks, width], scratch
    long long* lists   // [blocks, width], scratch: the column of each step
) {
    __shared__ int kept;
    const long long block = blockIdx.x, first = block * block_rows;
    const long long stop = first + block_rows < rows ? first + block_rows : rows;
    double *factor = factors + block * width * width, *sums = all_sums + block * width;
    long long* holes = lists + block * width;
    int factored = 0;

    for (long long row = first; row < stop; row++) {
        const int count = lost[row];
        if (count == 0 || count == width) continue;
        const bool* present = valid + row * width;
        float* values = x + row * width;

        if (threadIdx.x == 0) {
            int same = 0;
            for (int column = 0, step = 0; column < width; column++) {
                if (present[column]) continue;
                if (same == step && step < factored && holes[step] == column) same++;
                holes[step++] = column;
            }
            kept = same;
        }
        factored = count;
        __syncthreads();

        for (long long step = kept; step < count; step++) {
            const long long hole = holes[step];
            for (int column = threadIdx.x; column < width; column += blockDim.x) {
                double entry = precision[hole * width + column], pivot = precision[hole * width + hole];
                for (long long earlier = 0; earlier < step; earlier++) {
                    const double amount = factor[earlier * width + hole];
                    entry -= amount * factor[earlier * width + column];
                    pivot -= amount * amount;
                }
                factor[step * width + column] = entry / sqrt(pivot);
            }
            __syncthreads();
        }

        for (int column = threadIdx.x; column < width; column += blockDim.x) {
            double diagonal = precision[(long long)column * width + column];
            for (long long step = 0; step < count; step++)
                diagonal -= factor[step * width + column] * factor[step * width + column];
            weights[row * width + column] = present[column] ? 1 / diagonal : 0;
        }
        for (long long step = threadIdx.x; step < count; step += blockDim.x) {
            double sum = 0;
            for (int column = 0; column < width; column++) sum += factor[step * width + column] * values[column];
            sums[step] = sum;
        }
        __syncthreads();

        // Back substitution: each mean joins the sums of the steps before it.
        for (long long step = count - 1; step >= 0; step--) {
            const long long hole = holes[step];
            const double mean = -sums[step] / factor[step * width + hole];
            if (threadIdx.x == 0) values[hole] = mean;
            for (long long earlier = threadIdx.x; earlier < step; earlier += blockDim.x)
                sums[earlier] += factor[earlier * width + hole] * mean;
            __syncthreads();
        }
    }
}
