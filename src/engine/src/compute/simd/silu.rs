//! The SiLU activation, x · sigmoid(x), in which the sigmoid is called the gate. SiLU runs on every
//! hidden value, so it is written with explicit vectors and fused multiply-adds.

use pulp::{Arch, Simd, WithSimd};
use std::f32::consts::{LN_2, LOG2_E};

/// The gate's input is clamped to ±this, so that an inactive unit does not produce subnormal
/// numbers, which are slow.
const LIMIT: f32 = 20.0;
/// The coefficients of a polynomial for 2ʳ, highest power first. Its relative error is 3e-7 for r
/// within ±½.
const POWER_OF_TWO: [f32; 6] = [0.001_327_647, 0.009_675_541, 0.055_507_13, 0.240_221_2, LN_2, 1.0];
/// The number of values handled at a time. Each chunk takes two short loops, which the processor
/// pipelines better than one long loop.
const CHUNK: usize = 256;

/// Applies SiLU in place, and writes its derivative to `slopes` if that is given.
pub fn silu(values: &mut [f32], slopes: Option<&mut [f32]>) {
    Arch::new().dispatch(Silu { values, slopes });
}

struct Silu<'a> {
    values: &'a mut [f32],
    slopes: Option<&'a mut [f32]>,
}

impl WithSimd for Silu<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let mut inverses = [0.0; CHUNK];
        for (index, values) in self.values.chunks_mut(CHUNK).enumerate() {
            let ((whole, rest), out) =
                (S::as_simd_f32s(values), S::as_mut_simd_f32s(&mut inverses).0);
            for (out, &x) in out.iter_mut().zip(whole) {
                *out = inverse_gate(simd, x);
            }
            if !rest.is_empty() {
                out[whole.len()] = inverse_gate(simd, simd.partial_load_f32s(rest));
            }
            let gates = inverses.iter().map(|inverse| 1.0 / inverse);
            if let Some(slopes) = &mut self.slopes {
                for ((y, slope), gate) in
                    values.iter_mut().zip(&mut slopes[index * CHUNK..]).zip(gates)
                {
                    *y *= gate;
                    *slope = gate + *y * (1.0 - gate);
                }
            } else {
                values.iter_mut().zip(gates).for_each(|(y, gate)| *y *= gate);
            }
        }
    }
}

/// 1 + e⁻ˣ
#[inline(always)]
fn inverse_gate<S: Simd>(simd: S, x: S::f32s) -> S::f32s {
    // Adding 1.5 · 2²³ rounds to an integer and leaves it in the low bits. The 127 adds the bias of
    // a float's exponent.
    let (rounder, factor) = (simd.splat_f32s(12_582_912.0 + 127.0), simd.splat_f32s(-LOG2_E));
    let x = simd.min_f32s(simd.max_f32s(x, simd.splat_f32s(-LIMIT)), simd.splat_f32s(LIMIT));
    let rounded = simd.mul_add_e_f32s(x, factor, rounder);
    let rest = simd.mul_add_e_f32s(x, factor, simd.sub_f32s(rounder, rounded));
    let mut series = simd.splat_f32s(POWER_OF_TWO[0]);
    for &coefficient in &POWER_OF_TWO[1..] {
        series = simd.mul_add_e_f32s(series, rest, simd.splat_f32s(coefficient));
    }
    let power = simd.wrapping_dyn_shl_u32s(simd.transmute_u32s_f32s(rounded), simd.splat_u32s(23));
    simd.mul_add_e_f32s(series, simd.transmute_f32s_u32s(power), simd.splat_f32s(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn matches_the_formula_on_every_instruction_set() {
        let x = Vec::from_iter((-2500..=2500).map(|i| i as f32 / 100.0));
        for arch in [Arch::new(), Arch::Scalar] {
            let (mut y, mut slopes) = (x.clone(), x.clone());
            arch.dispatch(Silu { values: &mut y, slopes: Some(&mut slopes) });
            for ((&x, y), slope) in x.iter().zip(y).zip(slopes) {
                let (x, gate) = (f64::from(x), 1.0 / (1.0 + f64::from(-x).exp()));
                assert_close(y, x * gate, 5e-7);
                assert_close(slope, gate + x * gate * (1.0 - gate), 3e-6);
            }
        }
        let mut lost = [f32::NAN];
        silu(&mut lost, None);
        assert!(lost[0].is_nan());
    }
}
