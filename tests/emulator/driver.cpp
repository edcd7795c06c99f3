// The part of the driver API that the engine uses, compiled against NVIDIA's own header.
//
// Queued work runs as late as it may, when the host waits for it, so that a host which reuses
// memory too early gets wrong values. These environment variables configure the emulated device:
//
//   EMULATED_START       what cuInit() returns        EMULATED_CAPABILITY  major compute capability
//   EMULATED_VERSION     the driver's CUDA version    EMULATED_BYTES       the device's memory
//   EMULATED_POOLS       0 for no stream-ordered allocation
//   EMULATED_LOG         a file that gets a line for each wait, upload, new stream and launch,
//                        and one with each kernel's blocks
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "emulator.h"

struct CUctx_st {};
struct CUstream_st {};
struct CUmod_st {
    std::string ptx;
};
struct CUevent_st {
    size_t position = 0;
};

// A kernel with its arguments. A graph is a linear chain of these, since the engine makes no other
// kind.
struct CUgraphNode_st {
    CUfunction function;
    Index grid;
    unsigned threads;
    std::function<void()> bound;
};
struct CUgraph_st {
    std::deque<CUgraphNode_st> nodes;
};
struct CUgraphExec_st {
    std::vector<CUgraphNode_st> nodes;
    std::map<CUgraphNode, size_t> places;
};

namespace {

std::mutex mutex;
CUctx_st primary;
thread_local CUcontext current;
// All streams share one queue. Running their work in the order it was queued is valid in CUDA.
std::deque<std::function<CUresult()>> queue;
size_t finished, used_bytes;
std::map<CUdeviceptr, size_t> reserved;
std::map<const char *, size_t> pinned;
// As on a GPU, a kernel's failure spoils the context for good.
CUresult failure = CUDA_SUCCESS;

long setting(const char *name, long otherwise) {
    const char *value = std::getenv(name);
    return value ? std::atol(value) : otherwise;
}

size_t total_bytes() { return setting("EMULATED_BYTES", 1L << 30); }

void note(const char *event, size_t amount) {
    const char *path = std::getenv("EMULATED_LOG");
    if (FILE *log = path ? std::fopen(path, "a") : nullptr) {
        std::fprintf(log, "%s %zu\n", event, amount);
        std::fclose(log);
    }
}

CUresult wait_until(size_t position) {
    if (finished < position) note("wait", position - finished);
    for (; finished < position; finished++, queue.pop_front()) {
        if (!failure) failure = queue.front()();
    }
    return failure;
}

CUresult wait_for_all() { return wait_until(finished + queue.size()); }

CUresult enqueue(std::function<CUresult()> work) {
    queue.push_back(std::move(work));
    return CUDA_SUCCESS;
}

template <class Work> CUresult enqueue_on(CUdeviceptr pointer, size_t bytes, Work work) {
    if (!is_allocated(pointer, bytes)) return CUDA_ERROR_INVALID_VALUE;
    return enqueue([=] { return work(reinterpret_cast<void *>(pointer)), CUDA_SUCCESS; });
}

bool is_pinned(const void *host) {
    auto after = pinned.upper_bound(static_cast<const char *>(host));
    return after != pinned.begin() && (--after, host < after->first + after->second);
}

CUresult set_node(CUgraphNode_st &node, const CUDA_KERNEL_NODE_PARAMS &p) {
    unsigned x = p.gridDimX, y = p.gridDimY, z = p.gridDimZ;
    bool allowed = x > 0 && x <= INT32_MAX && y > 0 && y <= 65535 && z > 0 && z <= 65535;
    bool emulated = p.blockDimY == 1 && p.blockDimZ == 1 && p.sharedMemBytes == 0 && !p.extra;
    if (!allowed || !emulated) return CUDA_ERROR_INVALID_VALUE;
    node = {p.func, {x, y, z}, p.blockDimX, reinterpret_cast<Binder>(p.func)(p.kernelParams)};
    return CUDA_SUCCESS;
}

CUresult launch(const std::vector<CUgraphNode_st> &nodes) {
    note("launch", nodes.size());
    for (const CUgraphNode_st &node : nodes) {
        note("kernel", size_t(node.grid.x) * node.grid.y * node.grid.z);
        enqueue([=] { return run_grid(node.grid, node.threads, node.bound); });
    }
    return CUDA_SUCCESS;
}

template <class T, class Value> CUresult give(T *out, Value value) {
    return *out = value, CUDA_SUCCESS;
}
template <class T> CUresult destroy(T *handle) { return delete handle, CUDA_SUCCESS; }

} // namespace

#define IN_CONTEXT                                                                                 \
    std::lock_guard<std::mutex> guard(mutex);                                                      \
    if (current != &primary) return CUDA_ERROR_INVALID_CONTEXT;                                    \
    if (failure) return failure

CUresult cuInit(unsigned) { return CUresult(setting("EMULATED_START", 0)); }
CUresult cuDriverGetVersion(int *version) {
    return give(version, setting("EMULATED_VERSION", CUDA_VERSION));
}
CUresult cuDeviceGetCount(int *count) { return give(count, 1); }
CUresult cuDeviceGet(CUdevice *device, int ordinal) {
    return ordinal ? CUDA_ERROR_INVALID_DEVICE : give(device, 0);
}
CUresult cuDeviceGetName(char *name, int len, CUdevice) {
    return std::snprintf(name, len, "Emulated GPU"), CUDA_SUCCESS;
}
CUresult cuDeviceTotalMem(size_t *bytes, CUdevice) { return give(bytes, total_bytes()); }

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice) {
    switch (attribute) {
        case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR:
            return give(value, setting("EMULATED_CAPABILITY", 6));
        case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: return give(value, 0);
        case CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED:
            return give(value, setting("EMULATED_POOLS", 1));
        default: return CUDA_ERROR_INVALID_VALUE;
    }
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice) { return give(context, &primary); }
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }
CUresult cuCtxGetCurrent(CUcontext *context) { return give(context, current); }
CUresult cuCtxSetCurrent(CUcontext context) { return give(&current, context); }

CUresult cuStreamCreate(CUstream *stream, unsigned) {
    IN_CONTEXT;
    note("stream", 1);
    return give(stream, new CUstream_st);
}
CUresult cuStreamDestroy(CUstream stream) {
    IN_CONTEXT;
    return destroy(stream);
}
CUresult cuStreamSynchronize(CUstream) {
    IN_CONTEXT;
    return wait_for_all();
}

CUresult cuEventCreate(CUevent *event, unsigned) {
    IN_CONTEXT;
    return give(event, new CUevent_st);
}
CUresult cuEventDestroy(CUevent event) {
    IN_CONTEXT;
    return destroy(event);
}
CUresult cuEventRecord(CUevent event, CUstream) {
    IN_CONTEXT;
    return give(&event->position, finished + queue.size());
}
CUresult cuEventSynchronize(CUevent event) {
    IN_CONTEXT;
    return wait_until(event->position);
}

CUresult cuMemGetInfo(size_t *free, size_t *total) {
    IN_CONTEXT;
    *free = total_bytes() - used_bytes;
    return give(total, total_bytes());
}

CUresult cuMemAlloc(CUdeviceptr *pointer, size_t bytes) {
    IN_CONTEXT;
    if (bytes == 0) return CUDA_ERROR_INVALID_VALUE;
    if (used_bytes + bytes > total_bytes()) return CUDA_ERROR_OUT_OF_MEMORY;
    *pointer = allocate(bytes);
    used_bytes += reserved[*pointer] = bytes;
    return CUDA_SUCCESS;
}

CUresult cuMemFreeAsync(CUdeviceptr pointer, CUstream) {
    IN_CONTEXT;
    if (!reserved.count(pointer)) return CUDA_ERROR_INVALID_VALUE;
    used_bytes -= reserved.extract(pointer).mapped();
    return enqueue([=] { return release(pointer) ? CUDA_SUCCESS : CUDA_ERROR_ILLEGAL_ADDRESS; });
}

CUresult cuMemAllocAsync(CUdeviceptr *pointer, size_t bytes, CUstream) {
    return cuMemAlloc(pointer, bytes);
}
CUresult cuMemFree(CUdeviceptr pointer) { return cuMemFreeAsync(pointer, nullptr); }

CUresult cuMemHostAlloc(void **host, size_t bytes, unsigned) {
    IN_CONTEXT;
    *host = std::malloc(bytes);
    return give(&pinned[static_cast<char *>(*host)], bytes);
}

CUresult cuMemFreeHost(void *host) {
    IN_CONTEXT;
    std::memset(host, 0xff, pinned.extract(static_cast<char *>(host)).mapped());
    return std::free(host), CUDA_SUCCESS;
}

CUresult cuMemsetD8Async(CUdeviceptr to, unsigned char byte, size_t bytes, CUstream) {
    IN_CONTEXT;
    return enqueue_on(to, bytes, [=](void *device) { std::memset(device, byte, bytes); });
}

// Only a copy from page-locked memory is sure not to wait.
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void *from, size_t bytes, CUstream) {
    IN_CONTEXT;
    note("upload", bytes);
    CUresult queued =
        enqueue_on(to, bytes, [=](void *device) { std::memcpy(device, from, bytes); });
    return queued || is_pinned(from) ? queued : wait_for_all();
}

CUresult cuMemcpyDtoHAsync(void *to, CUdeviceptr from, size_t bytes, CUstream) {
    IN_CONTEXT;
    return enqueue_on(from, bytes, [=](void *device) { std::memcpy(to, device, bytes); });
}

CUresult cuModuleLoadData(CUmodule *module, const void *ptx) {
    IN_CONTEXT;
    return give(module, new CUmod_st{static_cast<const char *>(ptx)});
}

CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
    IN_CONTEXT;
    bool in_ptx = module->ptx.find(".entry " + std::string(name) + "(") != std::string::npos;
    if (!in_ptx || !find_kernel(name)) return CUDA_ERROR_NOT_FOUND;
    return give(function, reinterpret_cast<CUfunction>(find_kernel(name)));
}

CUresult cuLaunchKernel(CUfunction function, unsigned x, unsigned y, unsigned z, unsigned threads,
                        unsigned threads_y, unsigned threads_z, unsigned shared_bytes, CUstream,
                        void **arguments, void **extra) {
    IN_CONTEXT;
    CUgraphNode_st node;
    CUresult status = set_node(
        node, {function, x, y, z, threads, threads_y, threads_z, shared_bytes, arguments, extra});
    return status ? status : launch({node});
}

CUresult cuGraphCreate(CUgraph *graph, unsigned) {
    IN_CONTEXT;
    return give(graph, new CUgraph_st);
}
CUresult cuGraphDestroy(CUgraph graph) { return destroy(graph); }

CUresult cuGraphAddKernelNode(CUgraphNode *node, CUgraph graph, const CUgraphNode *after,
                              size_t count, const CUDA_KERNEL_NODE_PARAMS *parameters) {
    IN_CONTEXT;
    bool chained = graph->nodes.empty() ? count == 0 : count == 1 && *after == &graph->nodes.back();
    if (!chained) return CUDA_ERROR_INVALID_VALUE;
    *node = &graph->nodes.emplace_back();
    return set_node(**node, *parameters);
}

CUresult cuGraphInstantiateWithFlags(CUgraphExec *executable, CUgraph graph, unsigned long long) {
    IN_CONTEXT;
    *executable = new CUgraphExec_st;
    for (CUgraphNode_st &node : graph->nodes) {
        (*executable)->places[&node] = (*executable)->nodes.size();
        (*executable)->nodes.push_back(node);
    }
    return CUDA_SUCCESS;
}
CUresult cuGraphExecDestroy(CUgraphExec executable) { return destroy(executable); }

CUresult cuGraphExecKernelNodeSetParams(CUgraphExec executable, CUgraphNode node,
                                        const CUDA_KERNEL_NODE_PARAMS *parameters) {
    IN_CONTEXT;
    if (!executable->places.count(node) || node->function != parameters->func) {
        return CUDA_ERROR_INVALID_VALUE;
    }
    return set_node(executable->nodes[executable->places[node]], *parameters);
}

CUresult cuGraphLaunch(CUgraphExec executable, CUstream) {
    IN_CONTEXT;
    return launch(executable->nodes);
}
