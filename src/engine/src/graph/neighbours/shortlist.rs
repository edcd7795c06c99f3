//! The k nearest of a stream of candidates.

/// Candidates gather unsorted and are culled when twice too many, which is cheaper than a heap.
pub struct Shortlist {
    k: usize,
    /// Distance bits above the index: non-negative floats sort like their bits.
    keys: Vec<u64>,
    /// No key from here up can be among the k nearest.
    bound: u64,
}

impl Shortlist {
    pub fn new(k: usize) -> Self {
        Self { k, keys: Vec::with_capacity(2 * k), bound: u64::MAX }
    }

    #[inline(always)]
    pub fn offer(&mut self, squared_distances: &[f32], indices: &[u32]) {
        // Nearly every candidate loses, so test 32 at once and visit only the winners.
        for (distances, indices) in squared_distances.chunks(32).zip(indices.chunks(32)) {
            let limit = (self.bound >> 32) as u32;
            let mut winners = 0u32;
            for (lane, distance) in distances.iter().enumerate() {
                winners |= u32::from(distance.to_bits() <= limit) << lane;
            }
            while winners != 0 {
                let lane = winners.trailing_zeros() as usize;
                self.push(u64::from(distances[lane].to_bits()) << 32 | u64::from(indices[lane]));
                winners &= winners - 1;
            }
        }
    }

    #[inline(always)]
    fn push(&mut self, key: u64) {
        if key < self.bound {
            self.keys.push(key);
            if self.keys.len() == 2 * self.k {
                self.bound = *self.keys.select_nth_unstable(self.k - 1).1;
                self.keys.truncate(self.k);
            }
        }
    }

    /// `(index, squared distance)`, nearest first.
    pub fn into_sorted(mut self) -> impl Iterator<Item = (u32, f32)> {
        self.keys.sort_unstable();
        self.keys
            .into_iter()
            .take(self.k)
            .map(|key| (key as u32, f32::from_bits((key >> 32) as u32)))
    }
}
