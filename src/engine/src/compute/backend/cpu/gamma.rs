//! The negative binomial's combinatorial term, log Γ(x + θ) − log Γ(θ) − log x!.

/// Returns the count if it is a whole number up to 16. Most counts are, and then the term is the
/// log of a short product.
fn small(count: f32) -> Option<u8> {
    (count <= 16.0 && f32::from(count as u8) == count).then_some(count as u8)
}

/// The combinatorial term, for x = `count` and θ = `size`.
pub fn log_ways(count: f32, size: f32) -> f32 {
    let (x, size) = (f64::from(count), f64::from(size));
    (match small(count) {
        Some(count) => {
            (0..count).map(|i| (size + f64::from(i)) / f64::from(i + 1)).product::<f64>().ln()
        }
        None => libm::lgamma(x + size) - libm::lgamma(size) - libm::lgamma(x + 1.0),
    }) as f32
}

/// The derivative of [`log_ways`] with respect to log θ.
pub fn log_ways_slope(count: f32, size: f32) -> f32 {
    let Some(count) = small(count) else {
        let size = f64::from(size);
        return (size * (digamma(f64::from(count) + size) - digamma(size))) as f32;
    };
    (0..count).map(|i| size / (size + f32::from(i))).sum()
}

/// Steps up by ψ(x) = ψ(x + 1) − 1 / x to where the asymptotic series is accurate.
fn digamma(mut x: f64) -> f64 {
    let mut steps = 0.0;
    while x < 8.0 {
        steps += 1.0 / x;
        x += 1.0;
    }
    let r = 1.0 / (x * x);
    x.ln() - 0.5 / x - r * (1.0 / 12.0 - r * (1.0 / 120.0 - r / 252.0)) - steps
}
