//! Elementary functions without branches or library calls, so that loops over them vectorise.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

/// eˣ, with a relative error under 1e-6. It saturates at e^±80, so that no result is infinite or
/// subnormal.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    exp_within(x, 80.0)
}

/// eˣ, saturating at e^±limit.
#[inline(always)]
pub fn exp_within(x: f32, limit: f32) -> f32 {
    // Adding 1.5 · 2²³ rounds to an integer and leaves it in the low bits.
    const ROUNDER: f32 = 12_582_912.0;
    // ln 2 in two parts, the first short enough for its multiples to be exact.
    const LN_2_HIGH: f32 = 355.0 / 512.0;
    const LN_2_LOW: f32 = (std::f64::consts::LN_2 - LN_2_HIGH as f64) as f32;

    let x = x.clamp(-limit, limit);
    let shifted = x * LOG2_E + ROUNDER;
    let power = shifted - ROUNDER;
    let r = x - power * LN_2_HIGH - power * LN_2_LOW;
    let r2 = r * r;
    let high = (1.0 / 24.0 + r * (1.0 / 120.0)) + r2 * (1.0 / 720.0);
    let series = (1.0 + r) + r2 * ((0.5 + r * (1.0 / 6.0)) + r2 * high);
    series * f32::from_bits((shifted.to_bits() << 23).wrapping_add(1f32.to_bits()))
}

/// ln x, for x that is positive, finite and not subnormal.
#[inline(always)]
pub fn ln(x: f32) -> f32 {
    // x = m · 2^power with m in [1/√2, √2), and ln m = 2 atanh((m − 1) / (m + 1)).
    let power = (x.to_bits() as i32).wrapping_sub(FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let m = f32::from_bits(x.to_bits().wrapping_sub((power << 23) as u32));
    let s = (m - 1.0) / (m + 1.0);
    let s2 = s * s;
    s * (2.0 + s2 * (2.0 / 3.0 + s2 * (2.0 / 5.0 + s2 * (2.0 / 7.0)))) + power as f32 * LN_2
}

/// sin x, to within 1e-7, for x within ±π/2.
#[inline(always)]
pub fn sin(x: f32) -> f32 {
    // The Taylor series, nested.
    let term = |divisor: f32, rest: f32| 1.0 - x * x * (1.0 / divisor) * rest;
    x * term(6.0, term(20.0, term(42.0, term(72.0, term(110.0, 1.0)))))
}

#[inline(always)]
pub fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

/// ln(1 + eˣ)
#[inline(always)]
pub fn softplus(x: f32) -> f32 {
    x.max(0.0) + ln(1.0 + exp(-x.abs()))
}

/// Turns log-weights into probabilities in place, and returns the log of the weights' sum.
#[inline(always)]
pub fn softmax(values: &mut [f32]) -> f32 {
    let mut largest = f32::MIN;
    for &value in values.iter() {
        largest = largest.max(value);
    }
    for value in values.iter_mut() {
        *value = exp(*value - largest);
    }
    let total = super::sum(values);
    super::scale(values, 1.0 / total);
    largest + total.ln()
}

/// The distance from `x` to the nearest whole number. It avoids `round`, which is a library call.
#[inline(always)]
pub fn off_whole(x: f64) -> f64 {
    // Every double from 2⁵² up is a whole number, so adding 2⁵² rounds to one.
    const WHOLE: f64 = (1u64 << 52) as f64;
    let size = if x.abs() < WHOLE { x.abs() } else { 0.0 };
    (size - (size + WHOLE - WHOLE)).abs()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn match_the_standard_library() {
        for x in (-7900..7900).map(|i| i as f32 / 100.0) {
            let exact = f64::from(x).exp();
            assert_close(f64::from(exp(x)) / exact, 1.0, 1e-6);
            assert_close(ln(exact as f32), x, 1e-6);
            assert_close(softplus(x), exact.ln_1p(), 1e-6);
            assert_close(sin(x / 51.0), (x / 51.0).sin(), 1e-6);
        }
    }

    #[test]
    fn exp_saturates_but_passes_nan_on() {
        assert!(exp(f32::MAX).is_finite() && exp(f32::MIN).is_normal());
        assert!(exp(f32::NAN).is_nan());
    }

    #[test]
    fn softmax_survives_large_logits() {
        let mut values = [1000.0, 1000.0 + 3f32.ln()];
        assert_close(softmax(&mut values), 1000.0 + 4f32.ln(), 1e-6);
        assert_close(values[0], 0.25, 1e-4);
    }
}
