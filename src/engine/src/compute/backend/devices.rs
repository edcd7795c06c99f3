//! Choosing a backend at run time.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Device {
    Cpu,
    /// A GPU, by its index in the driver's list, counting from 0.
    Cuda(usize),
}

/// Why a GPU cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("vptsne was built without CUDA support")]
    NotBuilt,
    #[error("no NVIDIA driver was found")]
    NoDriver,
    #[error("the CUDA library that was found is a stub, not a driver")]
    StubDriver,
    #[error("the NVIDIA driver is too old: {0}")]
    OldDriver(String),
    #[error("the driver has no such GPU: it found {0}")]
    NoDevice(usize),
    #[error("the GPU is too old: its compute capability is {0}.{1}")]
    OldDevice(i32, i32),
    #[error("the GPU has too little free memory")]
    Memory,
    #[error("the GPU and the CPU disagree on {0}")]
    Mismatch(String),
    #[error("this process was forked from one that had already used CUDA")]
    Forked,
    #[error("the driver reported {0}")]
    Driver(String),
}

/// `on_device!(device, |backend| work)` compiles the work for each backend, and runs it on one.
#[macro_export]
macro_rules! on_device {
    ($device:expr, |$backend:ident| $work:expr) => {
        match $device {
            $crate::compute::backend::Device::Cpu => {
                let $backend = &$crate::compute::backend::Cpu;
                $work
            }
            $crate::compute::backend::Device::Cuda(ordinal) => {
                let $backend = &*$crate::compute::backend::open_gpu(ordinal)?;
                $work
            }
        }
    };
}

#[cfg(feature = "cuda")]
pub fn open_gpu(ordinal: usize) -> Result<super::cuda::Lease, Fault> {
    super::cuda::Cuda::open(ordinal)
}

#[cfg(not(feature = "cuda"))]
pub fn open_gpu(_: usize) -> Result<&'static super::Cpu, Fault> {
    Err(Fault::NotBuilt)
}

pub struct DeviceReport {
    pub name: Option<String>,
    pub bytes: Option<usize>,
    pub fault: Option<Fault>,
}

/// Returns a report on each GPU, in the driver's order. If there is no GPU, a single report gives
/// the reason.
pub fn gpus() -> Vec<DeviceReport> {
    #[cfg(feature = "cuda")]
    let reports = super::cuda::survey();
    #[cfg(not(feature = "cuda"))]
    let reports: Result<_, Fault> = Err(Fault::NotBuilt);
    reports
        .unwrap_or_else(|fault| vec![DeviceReport { name: None, bytes: None, fault: Some(fault) }])
}
