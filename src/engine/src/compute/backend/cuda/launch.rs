//! Launching a kernel, with its arguments checked against its signature.

use super::{Buffer, Cuda};
use cudarc::driver::{
    CudaFunction, CudaModule, DevicePtr, DriverError, LaunchConfig, PushKernelArg,
};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

// As in `kernels/common.cuh` and `kernels/tiled.cuh`.
pub const WARP: usize = 32;
pub const THREADS: usize = 256;
const TILE: usize = 64;

pub struct Kernel {
    function: CudaFunction,
    /// Each parameter's type in the PTX.
    signature: Vec<&'static str>,
}

impl Kernel {
    /// Every entry point, by name. One reads `.entry name(.param .u64 a, .param .f32 b)`.
    pub fn all(
        ptx: &'static str,
        module: &Arc<CudaModule>,
    ) -> Result<HashMap<&'static str, Self>, DriverError> {
        let headers = ptx.split(".entry ").skip(1).filter_map(|entry| {
            entry.split_once(')').and_then(|(header, _)| header.split_once('('))
        });
        let load = |(name, parameters): (&'static str, &'static str)| {
            let types = parameters.split(',').filter_map(|text| text.split_whitespace().nth(1));
            Ok((name, Self { function: module.load_function(name)?, signature: types.collect() }))
        };
        headers.map(load).collect()
    }
}

/// How many blocks to launch along x, y and z.
#[derive(Clone, Copy)]
pub struct Grid(pub usize, pub usize, pub usize);

impl Grid {
    pub const ONE_BLOCK: Self = Self(1, 1, 1);

    pub fn thread_per(values: usize) -> Self {
        Self(values.div_ceil(THREADS), 1, 1)
    }

    pub fn warp_per(rows: usize) -> Self {
        Self(rows.div_ceil(THREADS / WARP), 1, 1)
    }

    pub fn tiles(rows: usize, cols: usize) -> Self {
        Self(rows.div_ceil(TILE), cols.div_ceil(TILE), 1)
    }
}

#[derive(Clone, Copy)]
pub enum Argument {
    /// An address or a key.
    Long(u64),
    Word(u32),
    Float(f32),
}

impl From<usize> for Argument {
    fn from(size: usize) -> Self {
        Self::Word(i32::try_from(size).expect("no buffer is longer than an int can count") as u32)
    }
}

impl From<bool> for Argument {
    fn from(flag: bool) -> Self {
        Self::Word(flag.into())
    }
}

impl From<f32> for Argument {
    fn from(value: f32) -> Self {
        Self::Float(value)
    }
}

/// An optional pointer.
impl From<Option<Self>> for Argument {
    fn from(pointer: Option<Self>) -> Self {
        pointer.unwrap_or(Self::Long(0))
    }
}

impl Buffer {
    /// A pointer for a kernel that will touch no more than this range.
    pub fn part(&self, range: Range<usize>) -> Argument {
        assert!(
            range.start <= range.end && range.end <= self.len,
            "a kernel's buffer is too short"
        );
        let base = self.slice.as_ref().map(|slice| slice.device_ptr(slice.stream()).0);
        Argument::Long(base.map_or(0, |base| base + (size_of::<f32>() * range.start) as u64))
    }

    pub fn head(&self, len: usize) -> Argument {
        self.part(0..len)
    }

    pub fn whole(&self) -> Argument {
        self.head(self.len)
    }
}

/// `launch!(cuda, kernel, grid; arguments...)`
macro_rules! launch {
    ($cuda:expr, $kernel:ident, $grid:expr; $($argument:expr),* $(,)?) => {
        $cuda.launch(stringify!($kernel), $grid, &[$($argument.into()),*])
    };
}
pub(super) use launch;

impl Cuda {
    #[allow(unsafe_code)]
    pub(super) fn launch(&self, name: &str, Grid(x, y, z): Grid, arguments: &[Argument]) {
        let Kernel { function, signature } = &self.gpu.kernels[name];
        let mut call = self.stream.launch_builder(function);
        let mut expected = signature.iter().copied();
        for argument in arguments {
            let (found, _) = match argument {
                Argument::Long(value) => (".u64", call.arg(value)),
                Argument::Word(value) => (".u32", call.arg(value)),
                Argument::Float(value) => (".f32", call.arg(value)),
            };
            assert_eq!(Some(found), expected.next(), "an argument of {name} has the wrong type");
        }
        assert_eq!(expected.next(), None, "{name} takes more arguments");
        if x * y * z > 0 {
            let (grid_dim, block_dim) = ((x as u32, y as u32, z as u32), (THREADS as u32, 1, 1));
            // SAFETY: the arguments match the signature. Each pointer comes from `Buffer::part`,
            // which checked the range that the kernel uses, and a buffer is freed in stream order.
            self.attempt(|| unsafe {
                call.launch(LaunchConfig { grid_dim, block_dim, shared_mem_bytes: 0 })
            });
        }
    }
}
