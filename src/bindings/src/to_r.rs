//! Converts Rust values to plain R data through serde, in the forms that [`crate::from_r`] reads:
//! structs as named lists, all numbers as doubles, and ndarray's matrices as R matrices.

use extendr_api::prelude::{List, RMatrix, Robj};
use serde::de::value::Error;
use serde::ser::{self, Error as _, Impossible};
use serde::{Serialize, Serializer};
use vptsne_engine::Matrix;

pub fn to_r(value: &impl Serialize) -> Robj {
    value.serialize(Writer).expect("the engine's types have a form in R").into()
}

/// As [`to_r`] for a matrix, but without the intermediate copy, which a large matrix cannot afford.
pub fn matrix_to_r(matrix: &Matrix) -> Robj {
    RMatrix::new_matrix(matrix.nrows(), matrix.ncols(), |row, col| f64::from(matrix[[row, col]]))
        .into()
}

/// A converted value. Numbers stay in Rust until it is known whether they belong to a vector or a
/// matrix, so that each does not become an R object.
enum Value {
    Number(f64),
    Numbers(Vec<f64>),
    Other(Robj),
}

type Written = Result<Value, Error>;

impl From<Value> for Robj {
    fn from(value: Value) -> Self {
        match value {
            Value::Number(x) => x.into(),
            Value::Numbers(values) => values.into(),
            Value::Other(value) => value,
        }
    }
}

struct Writer;

macro_rules! numbers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, x: $type) -> Written {
            Ok(Value::Number(x as f64))
        }
    )*};
}

macro_rules! as_they_are {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Written {
            Ok(Value::Other(value.into()))
        }
    )*};
}

macro_rules! unsupported {
    ($($method:ident($($type:ty),*) -> $result:ty;)*) => {$(
        fn $method(self, $(_: $type),*) -> Result<$result, Error> {
            Err(Error::custom(stringify!($method)))
        }
    )*};
}

type Name = &'static str;
type Never = Impossible<Value, Error>;

impl Serializer for Writer {
    type Ok = Value;
    type Error = Error;
    type SerializeSeq = Sequence;
    type SerializeTuple = Sequence;
    type SerializeStruct = Record;
    type SerializeStructVariant = Record;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;

    numbers!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64);
    numbers!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64);
    numbers!(serialize_f32: f32, serialize_f64: f64);
    as_they_are!(serialize_bool: bool, serialize_str: &str, serialize_bytes: &[u8]);

    unsupported! {
        serialize_char(char) -> Value;
        serialize_unit() -> Value;
        serialize_unit_struct(Name) -> Value;
        serialize_tuple_struct(Name, usize) -> Never;
        serialize_tuple_variant(Name, u32, Name, usize) -> Never;
        serialize_map(Option<usize>) -> Never;
    }

    fn serialize_none(self) -> Written {
        Ok(Value::Other(().into()))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Written {
        value.serialize(self)
    }

    fn serialize_unit_variant(self, _: Name, _: u32, variant: Name) -> Written {
        self.serialize_str(variant)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        _: Name,
        value: &T,
    ) -> Written {
        value.serialize(self)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Sequence, Error> {
        Ok(Sequence::default())
    }

    fn serialize_tuple(self, _: usize) -> Result<Sequence, Error> {
        Ok(Sequence::default())
    }

    fn serialize_struct(self, name: Name, _: usize) -> Result<Record, Error> {
        Ok(Record { is_matrix: name == "Array", fields: vec![] })
    }

    fn serialize_struct_variant(
        self,
        _: Name,
        _: u32,
        variant: Name,
        _: usize,
    ) -> Result<Record, Error> {
        Ok(Record { is_matrix: false, fields: vec![("name", self.serialize_str(variant)?)] })
    }
}

/// A sequence being written. It becomes a numeric vector if its elements are numbers or there are
/// none, and otherwise a list.
#[derive(Default)]
struct Sequence {
    numbers: Vec<f64>,
    others: Vec<Robj>,
}

impl ser::SerializeSeq for Sequence {
    type Ok = Value;
    type Error = Error;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        match value.serialize(Writer)? {
            Value::Number(x) => self.numbers.push(x),
            other => self.others.push(other.into()),
        }
        Ok(())
    }

    fn end(self) -> Written {
        match (self.numbers.is_empty(), self.others.is_empty()) {
            (_, true) => Ok(Value::Numbers(self.numbers)),
            (true, false) => Ok(Value::Other(List::from_values(self.others).into())),
            (false, false) => Err(Error::custom("numbers mixed with other values")),
        }
    }
}

impl ser::SerializeTuple for Sequence {
    type Ok = Value;
    type Error = Error;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        ser::SerializeSeq::serialize_element(self, value)
    }

    fn end(self) -> Written {
        ser::SerializeSeq::end(self)
    }
}

/// A struct being written. It becomes a named list, unless it is ndarray's "Array", whose fields
/// are a version, the shape and the values row by row.
struct Record {
    is_matrix: bool,
    fields: Vec<(Name, Value)>,
}

impl ser::SerializeStruct for Record {
    type Ok = Value;
    type Error = Error;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        name: Name,
        value: &T,
    ) -> Result<(), Error> {
        self.fields.push((name, value.serialize(Writer)?));
        Ok(())
    }

    fn end(self) -> Written {
        Ok(Value::Other(match &self.fields[..] {
            [_, (_, Value::Numbers(shape)), (_, Value::Numbers(values))] if self.is_matrix => {
                let (rows, cols) = (shape[0] as usize, shape[1] as usize);
                RMatrix::new_matrix(rows, cols, |row, col| values[row * cols + col]).into()
            }
            _ => {
                let pairs = self.fields.into_iter().map(|(name, value)| (name, Robj::from(value)));
                List::from_pairs(Vec::from_iter(pairs)).into()
            }
        }))
    }
}

impl ser::SerializeStructVariant for Record {
    type Ok = Value;
    type Error = Error;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        name: Name,
        value: &T,
    ) -> Result<(), Error> {
        ser::SerializeStruct::serialize_field(self, name, value)
    }

    fn end(self) -> Written {
        ser::SerializeStruct::end(self)
    }
}
