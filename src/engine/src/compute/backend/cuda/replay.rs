//! Handing launches to the driver, one by one or as a CUDA graph.
#![allow(unsafe_code)]

use super::launch::THREADS;
use cudarc::driver::sys::{self, CUgraph, CUgraphExec, CUgraphNode, CUresult};
use cudarc::driver::{CudaStream, DriverError, result};
use std::ffi::{c_uint, c_void};
use std::ptr::null_mut;

/// One kernel launch. Only `Cuda::launch` makes these, so the arguments match the kernel's
/// signature. Each pointer comes from `Buffer::part`, which checked the range that the kernel uses.
/// A buffer is freed in stream order, and only after all earlier launches have been sent.
#[derive(Clone, PartialEq)]
pub struct Launch {
    pub function: usize,
    pub grid: [u32; 3],
    /// The words of the struct that the kernel takes as its first argument, or empty if it takes
    /// none.
    pub record: Vec<u64>,
    pub arguments: Vec<u64>,
}

/// cuda.h's `CUDA_KERNEL_NODE_PARAMS` of version 11, which every later driver still takes. cudarc
/// binds only the calls that came with version 12.
#[repr(C)]
struct NodeParameters {
    function: sys::CUfunction,
    grid: [c_uint; 3],
    block: [c_uint; 3],
    shared_bytes: c_uint,
    arguments: *mut *mut c_void,
    extra: *mut *mut c_void,
}

type AddNode = unsafe extern "C" fn(
    *mut CUgraphNode,
    CUgraph,
    *const CUgraphNode,
    usize,
    *const NodeParameters,
) -> CUresult;
type SetNode = unsafe extern "C" fn(CUgraphExec, CUgraphNode, *const NodeParameters) -> CUresult;

impl Launch {
    /// A pointer to each argument. The driver copies the arguments during a call, and never writes
    /// them.
    fn pointers(&self) -> Vec<*mut c_void> {
        let values = self.record.first().map(|_| self.record.as_ptr()).into_iter();
        let values = values.chain(self.arguments.iter().map(std::ptr::from_ref));
        values.map(|value| value.cast_mut().cast()).collect()
    }

    pub fn send(&self, stream: &CudaStream) -> Result<(), DriverError> {
        let (function, block) = (self.function as sys::CUfunction, (THREADS as u32, 1, 1));
        let (grid, stream) = (self.grid.into(), stream.cu_stream());
        // SAFETY: see the comment on `Launch`.
        unsafe { result::launch_kernel(function, grid, block, 0, stream, &mut self.pointers()) }
    }

    fn as_node(&self, call: impl FnOnce(&NodeParameters) -> CUresult) -> Result<(), DriverError> {
        let mut pointers = self.pointers();
        let parameters = NodeParameters {
            function: self.function as sys::CUfunction,
            grid: self.grid,
            block: [THREADS as u32, 1, 1],
            shared_bytes: 0,
            arguments: pointers.as_mut_ptr(),
            extra: null_mut(),
        };
        call(&parameters).result()
    }
}

/// A sequence of launches, which the driver takes for the cost of one.
pub struct Graph {
    graph: CUgraph,
    executable: CUgraphExec,
    /// Each node, with the launch that it was last set to.
    nodes: Vec<(CUgraphNode, Launch)>,
    set_node: SetNode,
}

// SAFETY: the handles belong to no thread, and `&mut self` keeps their uses apart.
unsafe impl Send for Graph {}

impl Graph {
    pub fn new(launches: &[Launch]) -> Result<Self, DriverError> {
        // SAFETY: these are the signatures in cuda.h, and the library is never unloaded.
        let calls = unsafe {
            let add = sys::culib().get::<AddNode>("cuGraphAddKernelNode");
            add.ok().zip(sys::culib().get::<SetNode>("cuGraphExecKernelNodeSetParams").ok())
        };
        let (add_node, set_node) = calls.ok_or(DriverError(CUresult::CUDA_ERROR_NOT_FOUND))?;
        let mut built =
            Self { graph: null_mut(), executable: null_mut(), nodes: vec![], set_node: *set_node };
        // SAFETY: the call only writes a handle.
        unsafe { sys::cuGraphCreate(&mut built.graph, 0) }.result()?;
        for launch in launches {
            let (mut node, before) = (null_mut(), built.nodes.last().map(|(node, _)| *node));
            let (after, count) = (before.as_slice().as_ptr(), before.as_slice().len());
            // SAFETY: `after` points to `count` nodes of this graph. For the rest, see `Launch`.
            launch.as_node(|it| unsafe { add_node(&mut node, built.graph, after, count, it) })?;
            built.nodes.push((node, launch.clone()));
        }
        // SAFETY: the call only reads the graph and writes a handle.
        unsafe { sys::cuGraphInstantiateWithFlags(&mut built.executable, built.graph, 0) }
            .result()?;
        Ok(built)
    }

    /// Runs the graph with new arguments. `launches` must have the kernels that the graph was made
    /// from. Updating a node does not affect replays that are already queued.
    pub fn replay(
        &mut self,
        launches: Vec<Launch>,
        stream: &CudaStream,
    ) -> Result<(), DriverError> {
        assert_eq!(launches.len(), self.nodes.len(), "every node's pointers must be current");
        for ((node, last), launch) in self.nodes.iter_mut().zip(launches) {
            if launch != *last {
                // SAFETY: the node belongs to the graph that `executable` was made from. For the
                // rest, see `Launch`.
                launch.as_node(|it| unsafe { (self.set_node)(self.executable, *node, it) })?;
                *last = launch;
            }
        }
        // SAFETY: every node now equals a current launch.
        unsafe { sys::cuGraphLaunch(self.executable, stream.cu_stream()) }.result()
    }
}

impl Drop for Graph {
    fn drop(&mut self) {
        // SAFETY: each handle is ours, or null. The driver lets a replay finish first.
        unsafe {
            if !self.executable.is_null() {
                sys::cuGraphExecDestroy(self.executable).result().ok();
            }
            if !self.graph.is_null() {
                sys::cuGraphDestroy(self.graph).result().ok();
            }
        }
    }
}
