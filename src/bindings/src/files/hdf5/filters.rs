//! The HDF5 filters that decode a chunk of an array after it is read: LZF and unshuffling.

use hdf5_reader::error::Error;
use hdf5_reader::filters::{FILTER_SHUFFLE, FilterRegistry, shuffle};

/// The filter number that h5py registered for its LZF compression.
const FILTER_LZF: u16 = 32000;

pub fn registry() -> FilterRegistry {
    let mut filters = FilterRegistry::new();
    filters.register(FILTER_SHUFFLE, Box::new(|_, bytes, size| Ok(unshuffle(bytes, size))));
    let damaged = || Error::InvalidData("an LZF chunk is damaged".into());
    filters
        .register(FILTER_LZF, Box::new(move |_, bytes, _| unpack_lzf(bytes).ok_or_else(damaged)));
    filters
}

/// Decompresses LZF, which is a series of runs. A control byte under 32 starts a run of literal
/// bytes. Any other starts a copy of earlier output: its top three bits begin the length, and its
/// low five bits begin the distance back.
fn unpack_lzf(mut packed: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(4 * packed.len());
    let next = |packed: &mut &[u8]| {
        let byte;
        (byte, *packed) = packed.split_first()?;
        Some(usize::from(*byte))
    };
    while let Some(control) = next(&mut packed) {
        if control < 32 {
            let literal;
            (literal, packed) = packed.split_at_checked(control + 1)?;
            out.extend_from_slice(literal);
            continue;
        }
        let length = 2 + (control >> 5) + if control >> 5 == 7 { next(&mut packed)? } else { 0 };
        let start = out.len().checked_sub(((control & 31) << 8) + next(&mut packed)? + 1)?;
        // The repeat may overlap its own output.
        (start..start + length).for_each(|at| out.push(out[at]));
    }
    Some(out)
}

/// Undoes HDF5's byte shuffle for elements of `size` bytes. hdf5-reader's version takes longer than
/// the decompression, whereas this one vectorises.
fn unshuffle(bytes: &[u8], size: usize) -> Vec<u8> {
    macro_rules! interleave {
        ($word:ty) => {{
            let mut words: Vec<$word> = vec![0; bytes.len() / size];
            for (number, plane) in bytes.chunks_exact(words.len()).enumerate() {
                for (word, &byte) in words.iter_mut().zip(plane) {
                    *word |= (<$word>::from(byte) << (8 * number)).to_le();
                }
            }
            bytemuck::cast_slice(&words).to_vec()
        }};
    }
    match size {
        _ if bytes.is_empty() || bytes.len() % size.max(1) != 0 => shuffle::unshuffle(bytes, size),
        2 => interleave!(u16),
        4 => interleave!(u32),
        8 => interleave!(u64),
        _ => shuffle::unshuffle(bytes, size),
    }
}
