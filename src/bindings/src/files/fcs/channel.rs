//! How one channel's values are stored, and how they become intensities.

use super::keywords::Keywords;
use crate::files::unreadable;
use vptsne_engine::Result;

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    /// The bits above the channel's range may hold flags, so they are masked off.
    Integer {
        mask: u64,
    },
    Float,
    Double,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Amplifier {
    /// intensity = value / gain
    Linear { gain: f64 },
    /// intensity = minimum · 10^(step · value)
    Logarithmic { minimum: f64, step: f64 },
}

pub struct Channel {
    /// Where the channel's bytes start within an event, and how many there are.
    offset: usize,
    pub bytes: usize,
    encoding: Encoding,
    is_big_endian: bool,
    pub amplifier: Amplifier,
    /// The highest intensity that the channel can record, or 0 if the file gives no range.
    pub top: f64,
}

impl Channel {
    /// Reads the description of channel `number`, which counts from 1 as in the `$Pn` keywords.
    pub fn new(keywords: &Keywords, number: u64, offset: usize) -> Result<Self> {
        let key = |suffix: &str| format!("$P{number}{suffix}");
        let invalid = |name: &str| match keywords.get(name) {
            Some(value) => unreadable(format!("its {name} is {value:.20}, which is not supported")),
            None => unreadable(format!("it lacks the keyword {name}")),
        };
        let range = keywords.number(&key("R")).filter(|&range| range > 0.0);
        let highest = range.map_or(u64::MAX, |range| (range.ceil() as u64).max(2) - 1);
        // From FCS 3.2 on, a channel may have a type of its own.
        let own_type = Some(key("DATATYPE")).filter(|name| keywords.get(name).is_some());
        let type_key = own_type.unwrap_or("$DATATYPE".into());
        let bits = keywords.whole(&key("B")).unwrap_or(0);
        let encoding = match (keywords.get(&type_key), bits) {
            (Some("I" | "i"), 8..=64) if bits % 8 == 0 => {
                Encoding::Integer { mask: u64::MAX >> highest.leading_zeros() }
            }
            (Some("F" | "f"), 32) => Encoding::Float,
            (Some("D" | "d"), 64) => Encoding::Double,
            (Some("I" | "i" | "F" | "f" | "D" | "d"), _) => return Err(invalid(&key("B"))),
            _ => return Err(invalid(&type_key)),
        };
        let order = numbers(keywords.get("$BYTEORD")).ok_or_else(|| invalid("$BYTEORD"))?;
        let is_big_endian = !order.is_sorted();
        if is_big_endian && !order.iter().rev().is_sorted() {
            return Err(invalid("$BYTEORD"));
        }

        let exponent = numbers(keywords.get(&key("E")).or(Some("0")));
        let amplifier = match exponent.ok_or_else(|| invalid(&key("E")))?[..] {
            [decades, ref rest @ ..] if decades > 0.0 => Amplifier::Logarithmic {
                // Older files write 0 for the 1 at which their scale starts.
                minimum: rest.first().copied().filter(|&minimum| minimum > 0.0).unwrap_or(1.0),
                step: decades / range.ok_or_else(|| invalid(&key("R")))?,
            },
            _ => {
                let gain = keywords.number(&key("G")).filter(|&gain| gain > 0.0);
                Amplifier::Linear { gain: gain.unwrap_or(1.0) }
            }
        };
        let mut top = [range.unwrap_or(0.0)];
        amplifier.scale(&mut top);
        Ok(Self {
            offset,
            bytes: bits as usize / 8,
            encoding,
            is_big_endian,
            amplifier,
            top: top[0],
        })
    }

    /// Whether a 32-bit float can hold each of the channel's stored values exactly.
    pub fn fits_a_float(&self) -> bool {
        match self.encoding {
            Encoding::Integer { mask } => mask < 1 << 24 || self.bytes <= 3,
            encoding => encoding == Encoding::Float,
        }
    }

    /// Writes to `out` the channel's stored value in each of the `events`, of `stride` bytes each.
    pub fn decode(&self, events: &[u8], stride: usize, out: &mut [f64]) {
        let fields = events.chunks_exact(stride).map(|event| &event[self.offset..]);
        match (self.encoding, self.bytes) {
            (Encoding::Float, _) => {
                self.fill::<4>(fields, out, |bits| f32::from_bits(bits as u32).into());
            }
            (Encoding::Double, _) => self.fill::<8>(fields, out, f64::from_bits),
            (Encoding::Integer { mask }, bytes) => {
                macro_rules! for_each_width {
                    ($($width:literal)*) => {
                        match bytes {
                            $($width => self.fill::<$width>(fields, out, |x| (x & mask) as f64),)*
                            _ => unreachable!("the width was checked"),
                        }
                    };
                }
                for_each_width!(1 2 3 4 5 6 7 8);
            }
        }
    }

    fn fill<'a, const BYTES: usize>(
        &self,
        fields: impl Iterator<Item = &'a [u8]>,
        out: &mut [f64],
        value: impl Fn(u64) -> f64,
    ) {
        for (x, field) in out.iter_mut().zip(fields) {
            let mut word = [0; 8];
            word[..BYTES].copy_from_slice(&field[..BYTES]);
            let big = u64::from_be_bytes(word) >> (64 - 8 * BYTES);
            *x = value(if self.is_big_endian { big } else { u64::from_le_bytes(word) });
        }
    }
}

impl Amplifier {
    /// Turns stored values into intensities.
    pub fn scale(self, values: &mut [f64]) {
        match self {
            Self::Linear { gain: 1.0 } => {}
            Self::Linear { gain } => values.iter_mut().for_each(|x| *x /= gain),
            Self::Logarithmic { minimum, step } => {
                let rate = step * std::f64::consts::LN_10;
                values.iter_mut().for_each(|x| *x = minimum * (rate * *x).exp());
            }
        }
    }
}

/// A keyword's value as a list of numbers, such as `4,0`.
fn numbers(value: Option<&str>) -> Option<Vec<f64>> {
    let number = |text: &str| text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    value?.split(',').map(number).collect()
}
