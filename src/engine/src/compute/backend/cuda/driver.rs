//! Finds the NVIDIA driver and its GPUs and loads the kernels, or reports why that failed.
#![allow(unsafe_code)]

use super::launch::Kernel;
use super::{Cuda, lock};
use crate::compute::backend::{DeviceReport, Fault};
use cudarc::driver::sys::{self, CUresult};
use cudarc::driver::{CudaContext, DriverError, result};
use std::collections::{BTreeMap, HashMap};
use std::ffi::{c_int, c_uint};
use std::sync::{Arc, Mutex, OnceLock};

/// The kernels in portable assembly. The driver compiles them for whichever GPU it has, and caches
/// the result on disk.
const PTX: &str = include_str!("../../../../../../kernels/kernels.ptx");
/// CUDA 11.8 and compute capability 6.0, which the PTX is made for.
const OLDEST_DRIVER: c_int = 11_080;
const OLDEST_GPU: (i32, i32) = (6, 0);

/// A GPU with the kernels loaded. It is kept for the life of the process, since loading is slow.
pub struct Gpu {
    pub context: Arc<CudaContext>,
    pub kernels: HashMap<&'static str, Kernel>,
    /// Set once its kernels have matched the CPU's.
    pub passed: OnceLock<()>,
    /// Backends that earlier tasks have finished with, ready for reuse.
    pub idle: Mutex<Vec<Cuda>>,
}

impl Gpu {
    pub fn get(ordinal: usize) -> Result<Arc<Self>, Fault> {
        static LOADED: Mutex<BTreeMap<usize, Arc<Gpu>>> = Mutex::new(BTreeMap::new());
        let count = count_gpus()?;
        if ordinal >= count {
            return Err(Fault::NoDevice(count));
        }
        let mut loaded = lock(&LOADED);
        if let Some(gpu) = loaded.get(&ordinal) {
            return Ok(Arc::clone(gpu));
        }
        let gpu = Arc::new(Self::load(ordinal)?);
        loaded.insert(ordinal, Arc::clone(&gpu));
        Ok(gpu)
    }

    fn load(ordinal: usize) -> Result<Self, Fault> {
        let context = CudaContext::new(ordinal)?;
        let (major, minor) = context.compute_capability()?;
        if (major, minor) < OLDEST_GPU {
            return Err(Fault::OldDevice(major, minor));
        }
        // SAFETY: event tracking orders a buffer's uses across streams, and each of our buffers is
        // only ever used on the stream that allocated it.
        unsafe { context.disable_event_tracking() };
        context.bind_to_thread()?;
        Ok(Self {
            context,
            kernels: Kernel::all(PTX)?,
            passed: OnceLock::new(),
            idle: Mutex::default(),
        })
    }
}

/// Starts the driver, and returns the number of GPUs. cudarc panics on a missing library or symbol,
/// and assumes that every status code is a member of its enum, so the first calls bypass it.
fn count_gpus() -> Result<usize, Fault> {
    // SAFETY: this loads NVIDIA's library, whose initialisers ask nothing of us.
    let library =
        unsafe { sys::is_culib_present().then(|| sys::culib()) }.ok_or(Fault::NoDriver)?;
    static OWNER: OnceLock<u32> = OnceLock::new();
    if *OWNER.get_or_init(std::process::id) != std::process::id() {
        return Err(Fault::Forked);
    }
    let mut version = 0;
    // SAFETY: these are the signatures in cuda.h, and both may be called before anything else.
    let (asked, started) = unsafe {
        let ask = library.get::<unsafe extern "C" fn(*mut c_int) -> c_int>("cuDriverGetVersion");
        let start = library.get::<unsafe extern "C" fn(c_uint) -> c_int>("cuInit");
        let (Ok(ask), Ok(start)) = (ask, start) else { return Err(Fault::StubDriver) };
        (ask(&mut version), start(0))
    };
    let is = |status: CUresult| started == status as c_int;
    if asked != 0 || is(CUresult::CUDA_ERROR_STUB_LIBRARY) {
        Err(Fault::StubDriver)
    } else if version < OLDEST_DRIVER {
        let (major, minor) = (version / 1000, version % 1000 / 10);
        Err(Fault::OldDriver(format!("it supports CUDA {major}.{minor}")))
    } else if is(CUresult::CUDA_ERROR_NO_DEVICE) {
        Err(Fault::NoDevice(0))
    } else if is(CUresult::CUDA_ERROR_NOT_INITIALIZED) {
        // Some other package started the driver before the fork.
        Err(Fault::Forked)
    } else if started != 0 {
        Err(Fault::Driver(format!("error {started} on starting")))
    } else {
        Ok(CudaContext::device_count()? as usize)
    }
}

/// Returns a report on each GPU, which includes trying to open it.
pub fn survey() -> Result<Vec<DeviceReport>, Fault> {
    let report = |ordinal: usize| {
        let device = result::device::get(ordinal as i32).ok();
        // SAFETY: the driver has just given us this handle.
        let bytes = device.and_then(|device| unsafe { result::device::total_mem(device) }.ok());
        let name = device.and_then(|device| result::device::get_name(device).ok());
        DeviceReport { name, bytes, fault: Cuda::open(ordinal).err() }
    };
    Ok((0..count_gpus()?.max(1)).map(report).collect())
}

impl From<DriverError> for Fault {
    fn from(DriverError(status): DriverError) -> Self {
        match status {
            CUresult::CUDA_ERROR_OUT_OF_MEMORY => Self::Memory,
            CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION => {
                Self::OldDriver("it cannot read the kernels".into())
            }
            _ => Self::Driver(format!("{status:?}")),
        }
    }
}
