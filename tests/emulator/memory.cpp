// Emulated device memory. An allocation ends exactly at a guard page, so that touching the first
// value past it faults. Before it lie the rest of its first page, filled with NaN, and another
// guard.
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <map>

#include "emulator.h"

namespace {

constexpr size_t GUARD_BYTES = 1 << 20;
constexpr unsigned char POISON = 0xff;
std::map<CUdeviceptr, size_t> sizes;

size_t whole_pages(size_t bytes) {
    size_t page = sysconf(_SC_PAGESIZE);
    return (bytes + page - 1) / page * page;
}

} // namespace

CUdeviceptr allocate(size_t bytes) {
    size_t open = whole_pages(bytes);
    void *mapping =
        mmap(nullptr, open + 2 * GUARD_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    char *start = static_cast<char *>(mapping) + GUARD_BYTES;
    mprotect(start, open, PROT_READ | PROT_WRITE);
    std::memset(start, POISON, open);
    auto pointer = reinterpret_cast<CUdeviceptr>(start + open - bytes);
    sizes[pointer] = bytes;
    return pointer;
}

bool release(CUdeviceptr pointer) {
    if (!sizes.count(pointer)) return false;
    size_t bytes = sizes.extract(pointer).mapped(), open = whole_pages(bytes);
    auto *first = reinterpret_cast<unsigned char *>(pointer), *start = first + bytes - open;
    bool intact = std::all_of(start, first, [](unsigned char byte) { return byte == POISON; });
    munmap(start - GUARD_BYTES, open + 2 * GUARD_BYTES);
    return intact;
}

bool is_allocated(CUdeviceptr pointer, size_t bytes) {
    auto after = sizes.upper_bound(pointer);
    return after != sizes.begin() && (--after, pointer + bytes <= after->first + after->second);
}
