// The exponentially weighted mean of the latest rows. A thread takes one row of one column.

extern "C" __global__ void running_mean(
    const float* columns,    // [columns, rows]
    const long long* place,  // [rows], from the first of the stretch, which stands in for those before it
    long long rows,
    int memory,
    int span,
    float* means  // [columns, rows]
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows) return;
    const long long at = blockIdx.y * rows + row, earlier = place[row];
    const float kept = expf(-1.0f / memory);
    float sum = 0, weight = 0;
    for (int lag = span - 1; lag >= 0; lag--) {
        sum = sum * kept + columns[at - (lag < earlier ? lag : earlier)];
        weight = weight * kept + 1;
    }
    means[at] = sum / weight;
}
