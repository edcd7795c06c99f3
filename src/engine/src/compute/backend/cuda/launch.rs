//! Launching a kernel, with its arguments checked against its signature.

use super::replay::Launch;
use super::{Buffer, Cuda};
use cudarc::driver::{DevicePtr, DriverError, result, sys};
use std::collections::HashMap;
use std::ffi::CString;
use std::ops::Range;

// As in `kernels/common.cuh` and `kernels/tiled.cuh`.
pub const WARP: usize = 32;
pub const THREADS: usize = 256;
pub const TILE: usize = 64;

pub struct Kernel {
    /// The driver's handle, as a number so that any thread may hold it.
    function: usize,
    /// The size of the struct that the kernel takes as its first argument, or 0 if it takes none.
    record_bytes: usize,
    /// Each other parameter's type in the PTX.
    signature: Vec<&'static str>,
}

impl Kernel {
    /// Loads every kernel into the current context, never to be unloaded. Signatures are parsed
    /// from PTX headers such as
    /// `.entry name(.param .align 8 .b8 a[448], .param .u64 b, .param .f32 c)`.
    #[allow(unsafe_code)]
    pub fn all(ptx: &'static str) -> Result<HashMap<&'static str, Self>, DriverError> {
        let text =
            |text| CString::new(text).or(Err(DriverError(sys::CUresult::CUDA_ERROR_INVALID_PTX)));
        // SAFETY: the text ends in a zero, and outlives the call.
        let module = unsafe { result::module::load_data(text(ptx)?.as_ptr().cast()) }?;
        let headers = ptx.split(".entry ").skip(1).filter_map(|entry| {
            entry.split_once(')').and_then(|(header, _)| header.split_once('('))
        });
        let load = |(name, parameters): (&'static str, &'static str)| {
            // SAFETY: the module is never unloaded.
            let function = unsafe { result::module::get_function(module, text(name)?) }? as usize;
            let record = parameters.split(['[', ']']).nth(1).and_then(|size| size.parse().ok());
            let others = parameters.split(',').skip(record.is_some().into());
            let signature = others.filter_map(|text| text.split_whitespace().nth(1)).collect();
            Ok((name, Self { function, record_bytes: record.unwrap_or(0), signature }))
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

    pub fn blocks(self) -> usize {
        self.0 * self.1 * self.2
    }
}

#[derive(Clone, Copy)]
pub enum Argument {
    /// A device address, or the key of a series of random draws.
    Long(u64),
    Word(u32),
    Float(f32),
}

impl Argument {
    /// The argument as a 64-bit word. CUDA's hosts are little-endian, so a 32-bit value is in the
    /// first four bytes, where the driver reads it.
    pub fn bits(self) -> u64 {
        match self {
            Self::Long(value) => value,
            Self::Word(value) => value.into(),
            Self::Float(value) => value.to_bits().into(),
        }
    }

    fn ptx_type(&self) -> &'static str {
        match self {
            Self::Long(_) => ".u64",
            Self::Word(_) => ".u32",
            Self::Float(_) => ".f32",
        }
    }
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
        $cuda.launch(stringify!($kernel), $grid, &[], &[$($argument.into()),*])
    };
}
pub(super) use launch;

impl Cuda {
    pub(super) fn launch(&self, name: &str, grid: Grid, record: &[u64], arguments: &[Argument]) {
        let Kernel { function, record_bytes, ref signature } = self.gpu.kernels[name];
        let types = arguments.iter().map(Argument::ptx_type);
        assert!(
            size_of_val(record) == record_bytes && types.eq(signature.iter().copied()),
            "the arguments of {name} do not match its signature"
        );
        if grid.blocks() > 0 {
            self.queue.push(Launch {
                function,
                grid: [grid.0, grid.1, grid.2].map(|blocks| blocks as u32),
                record: record.to_vec(),
                arguments: arguments.iter().map(|argument| argument.bits()).collect(),
            });
        }
    }
}
