// A stand-in for NVIDIA's driver library, which runs the kernels' own sources on the host. It is
// for tests only, and is stricter than a GPU wherever it can be.
#pragma once

#include <cuda.h>

#include <cstddef>
#include <cstdint>
#include <functional>

struct Index {
    unsigned x, y, z;
};

// Defined in kernels.cpp. A Binder copies a kernel's arguments, as a launch does, and returns the
// call. find_kernel() returns null if there is no such kernel.
using Binder = std::function<void()> (*)(void **arguments);
Binder find_kernel(const char *name);

// Defined in threads.cpp.
extern Index threadIdx, blockIdx, gridDim;
CUresult run_grid(Index grid, unsigned threads, const std::function<void()> &kernel);
void block_barrier();
// Waits for the whole warp, and returns the word that each lane passed.
const uint32_t *warp_exchange(uint32_t word);

// Defined in memory.cpp.
CUdeviceptr allocate(size_t bytes);
// Returns false if the pointer is unknown, or if memory just before the allocation was overwritten.
bool release(CUdeviceptr pointer);
bool is_allocated(CUdeviceptr pointer, size_t bytes);
