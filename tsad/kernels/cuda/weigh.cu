// How odd each of a search's windows is, over all channels. A thread takes one slot of length blockIdx.y.

constexpr int OVERLAP = 4;
constexpr float UNUSABLE = 2.5e11f;

extern "C" __global__ void weigh(
    float* parts,         // [channels, slots]: the distances, which become each channel's weighted part
    const float* usual,   // [lengths, channels]
    const float* gauges,  // [lengths, 2]
    long long rows,
    long long slots,  // of all lengths, the longest first
    int channels,
    int longest,
    int points,
    float* facts  // [2, slots]: the level, and 1 if any channel is usable
) {
    const int number = blockIdx.y, window = longest >> number;
    long long slot = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (slot >= rows / (window / OVERLAP)) return;
    for (int longer = 0; longer < number; longer++) slot += rows / ((longest >> longer) / OVERLAP);
    const int width = window < points ? window : points;
    float count = 0, total = 0, squares = 0;
    for (int c = 0; c < channels; c++) {
        const float distance = parts[c * slots + slot];
        const float damped = distance < UNUSABLE ? log1pf(sqrtf(distance / width / usual[number * channels + c])) : 0;
        const float part = damped * damped;
        count += distance < UNUSABLE;
        total += part;
        squares += parts[c * slots + slot] = part * part;
    }
    const float level = count ? (expm1f(sqrtf(total / count)) - gauges[2 * number]) / gauges[2 * number + 1] : 0;
    const float loudness = fmaxf(level, 0.1f), weight = loudness * loudness / fmaxf(squares, 1e-20f);
    for (int c = 0; c < channels; c++) parts[c * slots + slot] *= weight;
    facts[slot] = level;
    facts[slots + slot] = count > 0;
}
