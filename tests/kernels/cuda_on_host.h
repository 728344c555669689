// Enough of CUDA to run a kernel's own source on a CPU.
//
// Blocks run one after another. Their threads are coroutines, each running until its next barrier, so a
// missing barrier reads stale memory every time, not just on an unlucky day. Odd blocks run their threads
// backwards, to catch the hazards of the other direction.

#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <typeinfo>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct dim3 {
    unsigned x, y, z;
};
static dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace host {
constexpr size_t STACK = 1 << 15;
static ucontext_t scheduler, *running;
static std::function<void()> body;
static unsigned finished;

static void run_thread() {
    body();
    finished++;
}

// False if some threads ended while others waited at a barrier, which CUDA leaves undefined.
static bool run_block(char* stacks, bool backwards) {
    const unsigned count = blockDim.x * blockDim.y * blockDim.z;
    std::vector<ucontext_t> threads(count);
    for (unsigned t = 0; t < count; t++) {
        getcontext(&threads[t]);
        threads[t].uc_stack.ss_sp = stacks + t * STACK;
        threads[t].uc_stack.ss_size = STACK;
        threads[t].uc_link = &scheduler;
        makecontext(&threads[t], run_thread, 0);
    }
    for (finished = 0; finished == 0;) {
        for (unsigned turn = 0; turn < count; turn++) {
            const unsigned t = backwards ? count - 1 - turn : turn;
            threadIdx = {t % blockDim.x, t / blockDim.x % blockDim.y, t / (blockDim.x * blockDim.y)};
            swapcontext(&scheduler, running = &threads[t]);
        }
    }
    return finished == count;
}

template <class... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <class... Parameters>
bool launch(void (*kernel)(Parameters...), const dim3* shape, void** arguments) {
    static char stacks[1024 * STACK];
    gridDim = shape[0];
    blockDim = shape[1];
    body = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>()); };
    for (unsigned b = 0; b < gridDim.x * gridDim.y * gridDim.z; b++) {
        blockIdx = {b % gridDim.x, b / gridDim.x % gridDim.y, b / (gridDim.x * gridDim.y)};
        if (!run_block(stacks, b % 2)) return false;
    }
    return true;
}

// The parameters' types as the compiler sees them, such as "Pf PKd i".
template <class... Parameters>
const char* types(void (*)(Parameters...)) {
    static const std::string names = ((std::string(typeid(Parameters).name()) + " ") + ...);
    return names.c_str();
}
}  // namespace host

inline void __syncthreads() { swapcontext(host::running, &host::scheduler); }

template <class T>
T atomicMin(T* address, T value) {
    return std::exchange(*address, value < *address ? value : *address);
}

inline int __float_as_int(float value) {
    int bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

#define EXPORT(kernel)                                                 \
    extern "C" const char* host_types() { return host::types(kernel); } \
    extern "C" bool host_launch(const dim3* shape, void** arguments) { return host::launch(kernel, shape, arguments); }
