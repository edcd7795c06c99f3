//! A checksum of plain R data, the same on every platform. It is part of the model format.

use crate::vectors::elements;
use extendr_api::prelude::*;

/// FNV-1a's constants, applied to 64-bit words.
const OFFSET: u64 = 0xcbf2_9ce4_8422_2325;
const PRIME: u64 = 0x0100_0000_01b3;
/// Deeper than any model; the limit keeps a malformed one from overflowing the stack.
const MAX_DEPTH: usize = 16;

/// With `packs_bytes`, raw vectors are hashed eight bytes at a time, as in model format 3 onwards.
pub fn checksum(value: &Robj, packs_bytes: bool) -> String {
    let mut state = Checksum { sum: OFFSET, packs_bytes };
    state.add(value, 0);
    format!("{:016x}", state.sum)
}

struct Checksum {
    sum: u64,
    packs_bytes: bool,
}

impl Checksum {
    fn add(&mut self, value: &Robj, depth: usize) {
        self.words([value.len() as u64]);
        if let Some(values) = elements::<f64>(value) {
            self.words(values.iter().map(|x| x.to_bits()));
        } else if let Some(values) = elements::<i32>(value) {
            self.words(values.iter().map(|&x| f64::from(x).to_bits()));
        } else if let Some(flags) = value.as_logical_slice() {
            self.words(flags.iter().map(|flag| flag.is_true().into()));
        } else if let Some(bytes) = value.as_raw_slice() {
            let (packed, rest) =
                bytes.split_at(if self.packs_bytes { bytes.len() / 8 * 8 } else { 0 });
            self.words(bytemuck::cast_slice(packed).iter().map(|&word| u64::from_le_bytes(word)));
            self.words(rest.iter().map(|&byte| byte.into()));
        } else if let Some(strings) = value.as_str_iter() {
            self.words(strings.flat_map(str::bytes).map(u64::from));
        } else if let Some(list) = value.as_list().filter(|_| depth < MAX_DEPTH) {
            list.values().for_each(|element| self.add(&element, depth + 1));
        }
        for shape in [names_symbol(), dim_symbol()] {
            value.get_attrib(shape).into_iter().for_each(|shape| self.add(&shape, depth + 1));
        }
    }

    fn words(&mut self, words: impl IntoIterator<Item = u64>) {
        for word in words {
            // The rotation lets high bits, where doubles differ, reach the low ones.
            self.sum = (self.sum ^ word).wrapping_mul(PRIME).rotate_left(29);
        }
    }
}
