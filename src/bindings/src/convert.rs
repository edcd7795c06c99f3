//! Conversion between R's plain data and Rust's types.

use extendr_api::prelude::*;
use std::sync::Arc;
use vptsne_engine::compute::matrix;
use vptsne_engine::{Matrix, RowMajor};

/// Says what was expected, and where.
pub type Read<T> = std::result::Result<T, String>;

pub trait FromR: Sized {
    fn from_r(value: &Robj) -> Read<Self>;
}

pub trait ToR {
    fn to_r(&self) -> Robj;
}

/// A list's element by its exact name, which is `NULL` if there is none.
pub fn element(list: &Robj, name: &str) -> Read<Robj> {
    let list = list.as_list().ok_or("expected a list")?;
    Ok(list.iter().find(|(key, _)| *key == name).map_or_else(|| ().into(), |(_, value)| value))
}

pub fn field<T: FromR>(list: &Robj, name: &str) -> Read<T> {
    T::from_r(&element(list, name)?).map_err(|problem| format!("{name}: {problem}"))
}

fn numbers(value: &Robj) -> Read<Vec<f64>> {
    let whole = || value.as_integer_slice().map(|x| x.iter().map(|&x| f64::from(x)).collect());
    value.as_real_vector().or_else(whole).ok_or_else(|| "expected numbers".into())
}

macro_rules! number {
    ($($type:ty),*) => {$(
        impl FromR for Vec<$type> {
            fn from_r(value: &Robj) -> Read<Self> {
                Ok(numbers(value)?.into_iter().map(|x| x as $type).collect())
            }
        }
        impl ToR for Vec<$type> {
            fn to_r(&self) -> Robj {
                self.iter().map(|&x| x as f64).collect_robj()
            }
        }
        impl FromR for $type {
            fn from_r(value: &Robj) -> Read<Self> {
                match numbers(value)?[..] {
                    [x] => Ok(x as $type),
                    _ => Err("expected one number".into()),
                }
            }
        }
        impl ToR for $type {
            fn to_r(&self) -> Robj {
                (*self as f64).into()
            }
        }
    )*};
}
number!(f32, f64, usize, u32, u64);

impl FromR for bool {
    fn from_r(value: &Robj) -> Read<Self> {
        value.as_bool().ok_or_else(|| "expected TRUE or FALSE".into())
    }
}

impl FromR for String {
    fn from_r(value: &Robj) -> Read<Self> {
        value.as_str().map(Self::from).ok_or_else(|| "expected a string".into())
    }
}

impl ToR for String {
    fn to_r(&self) -> Robj {
        self.as_str().into()
    }
}

/// A type that R holds as a list, so that a vector of them is a list of lists.
pub trait Record {}

impl<T: Record + FromR> FromR for Vec<T> {
    fn from_r(value: &Robj) -> Read<Self> {
        value.as_list().ok_or("expected a list")?.values().map(|item| T::from_r(&item)).collect()
    }
}

impl<T: Record + ToR> ToR for Vec<T> {
    fn to_r(&self) -> Robj {
        List::from_values(self.iter().map(T::to_r)).into()
    }
}

impl<T: FromR> FromR for Option<T> {
    fn from_r(value: &Robj) -> Read<Self> {
        if value.is_null() { Ok(None) } else { T::from_r(value).map(Some) }
    }
}

impl<T: ToR> ToR for Option<T> {
    fn to_r(&self) -> Robj {
        self.as_ref().map_or_else(|| ().into(), T::to_r)
    }
}

/// Work in progress that R holds between tasks without looking at it. It is never saved.
impl<T: 'static> ToR for Arc<T> {
    fn to_r(&self) -> Robj {
        ExternalPtr::new(Arc::clone(self)).into()
    }
}

impl<T: 'static> FromR for Arc<T> {
    fn from_r(value: &Robj) -> Read<Self> {
        let pointer = ExternalPtr::<Self>::try_from(value).map_err(|_| "expected a handle")?;
        Ok(Arc::clone(&*pointer))
    }
}

impl FromR for Matrix {
    fn from_r(value: &Robj) -> Read<Self> {
        let matrix: RMatrix<f64> = value.as_matrix().ok_or("expected a matrix")?;
        let by_column = matrix.data().iter().map(|&x| x as f32).collect();
        Ok(matrix::from_values(matrix.ncols(), matrix.nrows(), by_column).transposed())
    }
}

impl ToR for Matrix {
    fn to_r(&self) -> Robj {
        let at = |row: usize, col: usize| f64::from(self[[row, col]]);
        RMatrix::new_matrix(self.nrows(), self.ncols(), at).into()
    }
}

/// Structs that R holds as lists with the same field names.
macro_rules! records {
    (read: $($name:ident { $($field:ident),* })*) => {$(
        impl FromR for $name {
            fn from_r(list: &Robj) -> Read<Self> {
                Ok(Self { $($field: field(list, stringify!($field))?),* })
            }
        }
    )*};
    (write: $($name:ident { $($field:ident),* })*) => {$(
        impl ToR for $name {
            fn to_r(&self) -> Robj {
                list!($($field = self.$field.to_r()),*).into()
            }
        }
    )*};
    (both: $($records:tt)*) => {
        records!(read: $($records)*);
        records!(write: $($records)*);
    };
}
pub(crate) use records;

/// Enums that R holds as strings.
macro_rules! choices {
    ($($name:ident { $($variant:ident = $text:literal),* })*) => {$(
        impl FromR for $name {
            fn from_r(value: &Robj) -> Read<Self> {
                match value.as_str() {
                    $(Some($text) => Ok(Self::$variant),)*
                    _ => Err(format!("expected one of {:?}", [$($text),*])),
                }
            }
        }
        impl ToR for $name {
            fn to_r(&self) -> Robj {
                match self { $(Self::$variant => $text),* }.into()
            }
        }
    )*};
}
pub(crate) use choices;
