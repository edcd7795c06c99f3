//! Saves a large matrix as the raw bytes of its `f32` values, little-endian and row by row. Use it
//! with `#[serde(with = "compact")]`. The bytes are half the size of R's doubles, and far quicker
//! to read.

use crate::{Matrix, RowMajor};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Deserialize, Serialize)]
struct Compact {
    shape: (usize, usize),
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

pub fn serialize<S: Serializer>(matrix: &Matrix, serializer: S) -> Result<S::Ok, S::Error> {
    let bytes = matrix.values().iter().flat_map(|value| value.to_le_bytes()).collect();
    Compact { shape: matrix.dim(), bytes }.serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Matrix, D::Error> {
    let Compact { shape, bytes } = Compact::deserialize(deserializer)?;
    let words: &[[u8; 4]] = bytemuck::try_cast_slice(&bytes).map_err(Error::custom)?;
    let values = words.iter().map(|&word| f32::from_le_bytes(word)).collect();
    Matrix::from_shape_vec(shape, values).map_err(Error::custom)
}
