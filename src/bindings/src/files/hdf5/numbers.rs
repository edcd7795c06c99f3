//! Reads an array of any of HDF5's plain number types, as doubles or as indices.

use crate::files::unreadable;
use hdf5_reader::error::{Error, Result as Decoded};
use hdf5_reader::{ByteOrder, Dataset, Datatype, H5Type, SliceInfo, SliceInfoElem};
use std::ops::Range;
use vptsne_engine::Result;
use vptsne_engine::cell_model::preprocess::MISSING;

/// What stored numbers can be read as.
pub trait Target: Clone + Send + Sync + 'static {
    fn from_whole(x: i64) -> Self;
    fn from_real(x: f64) -> Self;
}

impl Target for f64 {
    fn from_whole(x: i64) -> Self {
        // R writes a missing integer as `i32::MIN`, which is never a real measurement.
        if x == i32::MIN.into() { MISSING } else { x as f64 }
    }

    fn from_real(x: f64) -> Self {
        x
    }
}

/// An index. One that is negative or missing becomes `u32::MAX`, which is out of any range.
impl Target for u32 {
    fn from_whole(x: i64) -> Self {
        x.try_into().unwrap_or(Self::MAX)
    }

    fn from_real(x: f64) -> Self {
        if x >= 0.0 { x as u32 } else { Self::MAX }
    }
}

/// Reads the values in `span`, counted in storage order. For a two-dimensional array the span must
/// cover whole rows.
pub fn numbers<T: Target>(dataset: &Dataset, span: Range<usize>) -> Result<Vec<T>> {
    if span.is_empty() {
        return Ok(vec![]);
    }
    if decode::<T>(&[], dataset.dtype()).is_none() {
        return Err(unreadable("its values are not plain numbers"));
    }
    let width = dataset.shape().get(1).map_or(1, |&width| width.max(1));
    let mut wanted = SliceInfo::all(dataset.ndim().max(1));
    let [start, end] = [span.start, span.end].map(|at| at as u64 / width);
    wanted.selections[0] = SliceInfoElem::Slice { start, end, step: 1 };
    let values = dataset.read_slice(&wanted).map_err(unreadable)?.into_raw_vec_and_offset().0;
    if values.len() != span.len() {
        return Err(unreadable("an array is too short"));
    }
    Ok(values.into_iter().map(|Number(value)| value).collect())
}

/// A value of any stored number type. hdf5-reader's code is large, and is compiled again for each
/// type that it reads, so one type for each target stands for all the stored ones.
#[derive(Clone)]
struct Number<T>(T);

impl<T: Target> H5Type for Number<T> {
    fn hdf5_type() -> Datatype {
        f64::hdf5_type()
    }

    fn element_size(stored: &Datatype) -> usize {
        hdf5_reader::dtype_element_size(stored).unwrap_or(0)
    }

    fn from_bytes(bytes: &[u8], stored: &Datatype) -> Decoded<Self> {
        let mismatch =
            || Error::TypeMismatch { expected: "a number".into(), actual: format!("{stored:?}") };
        decode(bytes, stored).and_then(|mut values| values.pop()).ok_or_else(mismatch)
    }

    fn decode_vec(bytes: &[u8], stored: &Datatype, count: usize) -> Option<Decoded<Vec<Self>>> {
        decode(bytes.get(..count.checked_mul(Self::element_size(stored))?)?, stored).map(Ok)
    }
}

/// Decodes values of the `stored` type. Returns `None` if that is not a plain number type.
fn decode<T: Target>(bytes: &[u8], stored: &Datatype) -> Option<Vec<Number<T>>> {
    let (whole, real) = (|x| Number(T::from_whole(x)), |x| Number(T::from_real(x)));
    macro_rules! each {
        ($type:ty, $order:expr, $convert:expr) => {{
            let values =
                bytemuck::try_cast_slice::<u8, [u8; size_of::<$type>()]>(bytes).ok()?.iter();
            match $order {
                ByteOrder::LittleEndian => {
                    values.map(|&x| $convert(<$type>::from_le_bytes(x) as _)).collect()
                }
                ByteOrder::BigEndian => {
                    values.map(|&x| $convert(<$type>::from_be_bytes(x) as _)).collect()
                }
            }
        }};
    }
    Some(match *stored {
        Datatype::FloatingPoint { size: 4, byte_order } => each!(f32, byte_order, real),
        Datatype::FloatingPoint { size: 8, byte_order } => each!(f64, byte_order, real),
        Datatype::FixedPoint { size, signed, byte_order } => match (size, signed) {
            (1, true) => each!(i8, byte_order, whole),
            (1, false) => each!(u8, byte_order, whole),
            (2, true) => each!(i16, byte_order, whole),
            (2, false) => each!(u16, byte_order, whole),
            (4, true) => each!(i32, byte_order, whole),
            (4, false) => each!(u32, byte_order, whole),
            (8, true) => each!(i64, byte_order, whole),
            (8, false) => each!(u64, byte_order, real),
            _ => return None,
        },
        _ => return None,
    })
}
