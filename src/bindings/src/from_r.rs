//! Converts plain R data to Rust values through serde, and refuses a list with a missing or an
//! unknown field.
//!
//! extendr's own serde support accepts both, and would hold a vector as a list of numbers.

use crate::vectors::elements;
use extendr_api::prelude::{Attributes, Conversions, List, Rinternals, Robj};
use serde::de::value::{Error, SeqDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, IntoDeserializer, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};

pub type Read<T> = Result<T, Error>;

pub fn from_r<T: DeserializeOwned>(value: Robj) -> Read<T> {
    T::deserialize(Reader(value))
}

/// A named list whose elements are taken one by one.
pub struct Fields(Vec<(&'static str, Robj)>);

impl Fields {
    pub fn of(list: &Robj) -> Read<Self> {
        Ok(Self(list.as_list().ok_or_else(|| Error::custom("expected a list"))?.iter().collect()))
    }

    /// Removes the named element, and returns it unconverted.
    pub fn raw(&mut self, name: &'static str) -> Read<Robj> {
        let at = self.0.iter().position(|(key, _)| *key == name);
        Ok(self.0.remove(at.ok_or_else(|| Error::missing_field(name))?).1)
    }

    pub fn take<T: DeserializeOwned>(&mut self, name: &'static str) -> Read<T> {
        from_r(self.raw(name)?).map_err(|error| within(name, &error))
    }

    pub fn into_values(self) -> impl Iterator<Item = Robj> {
        self.0.into_iter().map(|(_, value)| value)
    }

    /// Fails if any element was not taken.
    pub fn finish(self) -> Read<()> {
        self.0
            .first()
            .map_or(Ok(()), |(key, _)| Err(Error::custom(format!("unknown field `{key}`"))))
    }
}

fn within(name: &str, error: &Error) -> Error {
    Error::custom(format!("{name}: {error}"))
}

struct Reader(Robj);

impl Reader {
    fn number(&self) -> Read<Number> {
        match (elements::<f64>(&self.0), elements::<i32>(&self.0)) {
            (Some(&[x]), _) => Ok(Number(x)),
            (_, Some(&[x])) => Ok(Number(x.into())),
            _ => Err(Error::custom("expected one number")),
        }
    }

    /// Reads an R matrix in ndarray's serial form: a version, the shape, and the values row by row.
    fn matrix<'de, V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let shape = self.0.dim().filter(|dim| dim.len() == 2);
        let (shape, values) = shape
            .zip(elements::<f64>(&self.0))
            .ok_or_else(|| Error::custom("expected a matrix"))?;
        let [rows, cols] = [0, 1].map(|side| shape[side].0 as usize);
        visitor.visit_seq(MatrixParts { values, rows, cols, given: 0 })
    }
}

/// The version, shape and values of an R matrix, which ndarray asks for in turn.
struct MatrixParts<'a> {
    values: &'a [f64],
    rows: usize,
    cols: usize,
    /// How many of the three parts ndarray has been given.
    given: usize,
}

impl<'de> de::SeqAccess<'de> for MatrixParts<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Read<Option<T::Value>> {
        let Self { values, rows, cols, given } = *self;
        self.given += 1;
        match given {
            0 => seed.deserialize(Number(1.0)),
            1 => seed.deserialize(SeqDeserializer::new([rows, cols].into_iter())),
            _ => {
                // R keeps a matrix column by column, so a row's next value is `rows` further on.
                let mut next = 0;
                let by_row = (0..values.len()).map(|_| {
                    let value = values[next];
                    next += rows;
                    if next >= values.len() {
                        next -= values.len() - 1;
                    }
                    Number(value)
                });
                seed.deserialize(SeqDeserializer::new(by_row))
            }
        }
        .map(Some)
    }
}

macro_rules! numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
            self.number()?.$method(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match (self.0.as_bool(), self.0.as_str(), self.0.as_raw_slice()) {
            (Some(flag), ..) => visitor.visit_bool(flag),
            (_, Some(text), _) => visitor.visit_str(text),
            (.., Some(bytes)) => visitor.visit_bytes(bytes),
            _ => Err(Error::invalid_type(de::Unexpected::Other("this R value"), &visitor)),
        }
    }

    numbers!(deserialize_u8 deserialize_u32 deserialize_u64 deserialize_f32 deserialize_f64);

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if let Some(values) = elements::<f64>(&self.0) {
            visitor.visit_seq(SeqDeserializer::new(values.iter().map(|&x| Number(x))))
        } else if let Some(values) = elements::<i32>(&self.0) {
            visitor.visit_seq(SeqDeserializer::new(values.iter().map(|&x| Number(x.into()))))
        } else if let Some(list) = self.0.as_list() {
            visitor.visit_seq(SeqDeserializer::new(list.values().map(Self)))
        } else {
            Err(Error::custom("expected numbers or a list"))
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Read<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        if name == "Array" {
            self.matrix(visitor)
        } else {
            record(Fields::of(&self.0)?, fields, visitor)
        }
    }

    /// A string is read as the variant of that name, and a list as the variant in its element
    /// `name`, with the other elements as fields. Any other value is read as the contents of the
    /// enum's last variant.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        if let Some(name) = self.0.as_str() {
            return visitor.visit_enum(name.into_deserializer());
        }
        let (name, contents) = match Fields::of(&self.0) {
            Ok(mut list) => (list.take("name")?, List::from_pairs(list.0).into()),
            Err(_) => (variants[variants.len() - 1].to_string(), self.0),
        };
        visitor.visit_enum(Variant(name, Self(contents)))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u16 char str string bytes byte_buf unit unit_struct newtype_struct
        tuple_struct map identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Reader {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

fn record<'de, V: Visitor<'de>>(
    mut list: Fields,
    names: &[&'static str],
    visitor: V,
) -> Read<V::Value> {
    let ordered =
        names.iter().map(|&name| Ok((name, list.raw(name)?))).collect::<Read<Vec<_>>>()?;
    list.finish()?;
    visitor.visit_seq(Record(ordered.into_iter()))
}

/// A struct's fields in order, each with its name for error messages.
struct Record(std::vec::IntoIter<(&'static str, Robj)>);

impl<'de> de::SeqAccess<'de> for Record {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Read<Option<T::Value>> {
        let read = |(name, value)| seed.deserialize(Reader(value)).map_err(|e| within(name, &e));
        self.0.next().map(read).transpose()
    }
}

struct Variant(String, Reader);

impl<'de> de::EnumAccess<'de> for Variant {
    type Error = Error;
    type Variant = Reader;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Read<(T::Value, Reader)> {
        Ok((seed.deserialize(self.0.into_deserializer())?, self.1))
    }
}

impl<'de> de::VariantAccess<'de> for Reader {
    type Error = Error;

    fn unit_variant(self) -> Read<()> {
        Err(Error::custom("expected a name"))
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Read<T::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Read<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        names: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        record(Fields::of(&self.0)?, names, visitor)
    }
}

/// An R number. It can be read as an integer only if it is whole and not negative.
struct Number(f64);

impl<'de> Deserializer<'de> for Number {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let whole = self.0 as u64;
        if whole as f64 == self.0 { visitor.visit_u64(whole) } else { visitor.visit_f64(self.0) }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_f32(self.0 as f32)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_f64(self.0)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Number {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
