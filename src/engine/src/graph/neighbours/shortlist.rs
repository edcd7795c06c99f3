//! Keeps the k nearest of a stream of candidate neighbours.

use pulp::{Arch, Simd, WithSimd};

/// Candidates are appended unsorted, and culled when there are too many. That is cheaper than a
/// heap.
pub struct Shortlist {
    k: usize,
    /// The bits of squared distances, which sort as the distances do. The first `len` are in use.
    distances: Vec<u32>,
    indices: Vec<u32>,
    len: usize,
    /// The bits of a squared distance beyond which no candidate can be among the k nearest.
    bound: u32,
}

/// The lanes in the widest SIMD vector. Candidates are fastest to offer in multiples of this.
pub const MAX_LANES: usize = 16;

impl Shortlist {
    pub fn new(k: usize) -> Self {
        let list = || vec![0; (3 * k).next_multiple_of(MAX_LANES) + MAX_LANES];
        Self { k, distances: list(), indices: list(), len: 0, bound: u32::MAX }
    }

    pub fn offer(&mut self, squared_distances: &[f32], indices: &[u32]) {
        Arch::new().dispatch(Offer(self, bytemuck::cast_slice(squared_distances), indices));
    }

    /// Replaces the distances below `limit` with `exact(index)`.
    pub fn make_exact(&mut self, limit: f32, exact: impl Fn(usize) -> f32) {
        for (distance, &at) in self.distances[..self.len].iter_mut().zip(&self.indices) {
            if *distance < limit.to_bits() {
                *distance = exact(at as usize).to_bits();
            }
        }
    }

    /// Drops most of the candidates beyond the k nearest, and tightens the bound.
    pub fn cull(&mut self) {
        if self.len > self.k + self.k / 8 {
            Arch::new().dispatch(Cull(self));
        }
    }

    /// Returns the k nearest as `(index, squared distance)`, nearest first.
    pub fn into_sorted(mut self) -> impl Iterator<Item = (u32, f32)> {
        self.cull();
        self.nearest().map(|(at, bits)| (at, f32::from_bits(bits)))
    }

    fn nearest(&self) -> impl Iterator<Item = (u32, u32)> + use<> {
        let key = |(&distance, &at): (&u32, &u32)| u64::from(distance) << 32 | u64::from(at);
        let mut keys =
            Vec::from_iter(self.distances[..self.len].iter().zip(&self.indices).map(key));
        keys.sort_unstable();
        keys.into_iter().take(self.k).map(|key| (key as u32, (key >> 32) as u32))
    }

    /// Appends a candidate if it is within the bound. It is written either way, to avoid a branch.
    #[inline(always)]
    fn push(&mut self, distance: u32, index: u32) {
        (self.distances[self.len], self.indices[self.len]) = (distance, index);
        self.len += usize::from(distance <= self.bound);
    }
}

struct Offer<'a>(&'a mut Shortlist, &'a [u32], &'a [u32]);

impl WithSimd for Offer<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(list, distances, indices) = self;
        if list.bound == u32::MAX && distances.len() > list.k {
            list.bound = bound_of(simd, distances, list.k);
        }
        let (vectors, rest) = S::as_simd_u32s(distances);
        // Nearly every candidate is beyond the bound. So they are compared 64 at a time, and only
        // those within it are visited.
        for (first, vectors) in (0..).step_by(64).zip(vectors.chunks(64 / S::U32_LANES)) {
            let mut winners = 0;
            for (at, &vector) in vectors.iter().enumerate() {
                winners |= lanes_within(simd, vector, list.bound) << (at * S::U32_LANES);
            }
            while winners != 0 {
                let at = first + winners.trailing_zeros() as usize;
                list.push(distances[at], indices[at]);
                winners &= winners - 1;
                if list.len >= 3 * list.k {
                    list.cull();
                }
            }
        }
        for (&distance, &at) in rest.iter().zip(&indices[distances.len() - rest.len()..]) {
            list.push(distance, at);
        }
        if list.len >= 3 * list.k {
            list.cull();
        }
    }
}

struct Cull<'a>(&'a mut Shortlist);

impl WithSimd for Cull<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (len, list) = (self.0.len, self.0);
        let whole = len.next_multiple_of(S::U32_LANES).min(list.distances.len());
        list.distances[len..whole].fill(list.bound);
        (list.bound, list.len) = (bound_of(simd, &list.distances[..whole], list.k), 0);
        (0..len).for_each(|at| list.push(list.distances[at], list.indices[at]));
        if list.len > 2 * list.k {
            // This many are left only if distances are tied. The lower indices are kept.
            let nearest = list.nearest();
            list.len = 0;
            nearest.for_each(|(at, distance)| list.push(distance, at));
        }
    }
}

/// Returns a mask with a bit set for each lane that is at most `bound`.
#[inline(always)]
fn lanes_within<S: Simd>(simd: S, values: S::u32s, bound: u32) -> u64 {
    let mask = simd.less_than_or_equal_u32s(values, simd.splat_u32s(bound));
    // AVX-512's masks are bits already. Others have a word for each lane.
    if let &[low, high] = bytemuck::bytes_of(&mask) {
        return u16::from_le_bytes([low, high]).into();
    }
    let lanes = bytemuck::bytes_of(&mask).iter().step_by(4).enumerate();
    lanes.fold(0, |all, (lane, &byte)| all | u64::from(byte & 1) << lane)
}

/// Returns a bound with at least `k` of the `values` at or below it, and not many more unless they
/// are tied. Bisection counts with SIMD, where a selection algorithm would mispredict a branch for
/// each value.
#[inline(always)]
fn bound_of<S: Simd>(simd: S, values: &[u32], k: usize) -> u32 {
    let range = |(low, high): (u32, u32), &x: &u32| (low.min(x), high.max(x));
    let ((mut low, mut high), (vectors, rest)) =
        (values.iter().fold((u32::MAX, 0), range), S::as_simd_u32s(values));
    while low < high {
        let middle = low + (high - low) / 2;
        let mut count = rest.iter().filter(|&&x| x <= middle).count();
        for &vector in vectors {
            count += lanes_within(simd, vector, middle).count_ones() as usize;
        }
        if (k..=k + k / 8).contains(&count) {
            return middle;
        }
        (low, high) = if count < k { (middle + 1, high) } else { (low, middle) };
    }
    high
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use rand::RngExt;

    #[test]
    fn finds_what_sorting_does_with_any_ties_and_pages() {
        let rng = &mut random::seeded(1);
        for case in 0..300 {
            let (k, count, levels) =
                (rng.random_range(1..50), rng.random_range(1..900), [2, 30, 1 << 20][case % 3]);
            let distances = Vec::from_iter((0..count).map(|_| rng.random_range(0..levels) as f32));
            let indices =
                Vec::from_iter(random::choose(rng, count, count).into_iter().map(|at| at as u32));
            let (mut list, page) = (Shortlist::new(k), rng.random_range(1..300));
            for (distances, indices) in distances.chunks(page).zip(indices.chunks(page)) {
                let offer = Offer(&mut list, bytemuck::cast_slice(distances), indices);
                [Arch::new(), Arch::Scalar][case % 2].dispatch(offer);
            }
            let mut all = Vec::from_iter(indices.into_iter().zip(distances));
            all.sort_by_key(|&(at, distance)| (distance.to_bits(), at));
            assert_eq!(Vec::from_iter(list.into_sorted()), all[..k.min(count)]);
        }
    }
}
