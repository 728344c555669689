// Errors in spreads, which beyond the knee grow only by their logarithm. A thread takes one value.

extern "C" __global__ void compress(
    const float* errors, const float* spreads, long long count, float knee, float* result
) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at < count) result[at] = knee * asinhf(errors[at] / spreads[at] / knee);
}
