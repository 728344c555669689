// From what `weigh` said of a search's windows to each row's score and shares. A thread takes one row.

constexpr int OVERLAP = 4, SHARP_STRIDE = 8, MOST_LENGTHS = 13;
constexpr float SUPPORT = 3, NONE = 3e38f;

// One length's windows around a cell, by how many cells after it they start.
struct Cell {
    long long start, stride, base, first, last;

    __device__ long long slot(int cells) const {
        const long long row = start + cells * stride;
        return first <= row && row + OVERLAP * stride <= last + 1 ? base + row / stride : -1;
    }

    __device__ float mean(const float* of_windows, int from, int count) const {
        float sum = 0;
        for (int at = from; at < from + count; at++) sum += slot(at) < 0 ? 0 : of_windows[slot(at)];
        return fmaxf(sum / count, 0);
    }

    // How far the least of them is past the 99th percentile.
    __device__ float least(const float* levels, int from, int count) const {
        float found = NONE;
        for (int at = from; at < from + count; at++) found = fminf(found, slot(at) < 0 ? NONE : levels[slot(at)]);
        return found < NONE ? fmaxf(found - 1, 0) : 0;
    }
};

extern "C" __global__ void spread(
    const float* parts,       // [channels, slots]
    const float* facts,       // [2, slots]
    const long long* places,  // [4, rows]
    long long rows,
    long long slots,
    int channels,
    int longest,
    int lengths,
    int causal,
    float ceiling,
    float* score,  // [rows]
    float* shares  // [channels, rows]
) {
    const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (row >= rows) return;
    const long long age = places[rows + row], first = places[2 * rows + row], last = places[3 * rows + row];
    const int coarsest = longest / OVERLAP, shortest = coarsest >> (lengths - 1);
    const int from = causal ? -OVERLAP : 1 - OVERLAP, count = causal ? 1 : OVERLAP;
    long long covering[MOST_LENGTHS * OVERLAP], base = 0;
    float smooth = 0, support = 0, covered = 0;
    int found = 0;
    for (int stride = coarsest; stride >= shortest; base += rows / stride, stride /= 2) {
        const int phase = age % stride, coarse = (age - phase) % coarsest;
        const Cell cell{row - phase, stride, base, first, last};
        const float lean = causal ? 0 : (phase + 0.5f) / stride - 0.5f;
        const bool is_end = lean < 0 ? cell.start <= first && !coarse
                                     : cell.start + stride > last && coarse + stride == coarsest;
        const int beside = is_end ? from : lean < 0 ? from - 1 : from + 1;
        const float here = cell.mean(facts, from, count);
        const float local = here + fabsf(lean) * (cell.mean(facts, beside, count) - here);
        covered = cell.mean(facts + slots, from, count) + fabsf(lean) * cell.mean(facts + slots, beside, count);
        float own = ceiling ? cell.least(facts, from, count) : 0;
        const bool is_long = stride > SHARP_STRIDE;
        if (ceiling && is_long && (own || cell.least(facts, from - 1, count + 2))) {  // an end cell may have no window
            float cause = 1;
            for (long long start = cell.start; stride > shortest && start < cell.start + stride; start += shortest) {
                const Cell within{start, shortest, slots - rows / shortest, first, last};
                cause = fmaxf(cause, within.mean(facts, from, count));
            }
            own = fmaxf(own / (cause * cause * cause * cause), cell.least(facts, from - 1, count + 2));
        }
        smooth += local * local;
        support += own * own;
        for (int at = from; at < from + count; at++) {
            if (cell.slot(at) >= 0) covering[found++] = cell.slot(at);
        }
    }
    float level = sqrtf(smooth / lengths), total = 0;
    if (ceiling) level = fminf(level, level * ceiling / (level + ceiling / 3) + SUPPORT * sqrtf(support / lengths));
    score[row] = covered ? level : nanf("");
    for (int c = 0; c < channels; c++) {
        float sum = 0;
        for (int at = 0; at < found; at++) sum += parts[c * slots + covering[at]];
        total += shares[c * rows + row] = sum;
    }
    for (int c = 0; c < channels; c++) shares[c * rows + row] /= fmaxf(total, 1e-20f);
}
