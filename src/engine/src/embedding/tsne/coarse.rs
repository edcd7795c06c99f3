//! The coarse phase of t-SNE. A layout's first iterations only arrange its clusters, so each small
//! group of neighbours can move as one point, for a fraction of the work.

use super::joint::add_up;
use crate::compute::backend::{PATCH, Patch, SparseAffinities};
use crate::compute::parallel;
use crate::{Progress, Result};

/// The target number of points per group. Groups twice as large begin to lose the arrangement of
/// clusters.
const SIZE: usize = 12;
const SMOOTHING_ROUNDS: usize = 3;

pub struct Groups {
    /// The affinities between groups, scaled as for a layout with one point per group.
    pub affinities: SparseAffinities,
    /// Each group's leader: the member whose coordinates stand for the group.
    leaders: Vec<usize>,
    /// Each point's group.
    group_of: Vec<u32>,
}

impl Groups {
    pub fn new(fine: &SparseAffinities, progress: &Progress) -> Result<Self> {
        let members = gather(fine, progress)?;
        let mut group_of = vec![0; fine.points()];
        for (group, members) in (0..).zip(&members) {
            members.iter().for_each(|&point| group_of[point] = group);
        }
        // Edges are rescaled by group size, so that the attraction on a group is the mean of the
        // attractions on its members.
        let usual_size = fine.points() as f32 / members.len() as f32;
        let row = |members: &Vec<usize>, positions: &mut [u32]| {
            let (group, share) = (group_of[members[0]], usual_size / members.len() as f32);
            let edges = members.iter().flat_map(|&point| fine.edges(point));
            let edges = edges.map(|(to, p)| (group_of[to as usize], share * p));
            let mut row = Vec::from_iter(edges.filter(|&(to, _)| to != group));
            add_up(&mut row, positions);
            row
        };
        let patch = |positions: &mut Vec<u32>, groups: &[Vec<usize>]| {
            let rows = Vec::from_iter(groups.iter().map(|members| row(members, positions)));
            progress.check().map(|()| Patch::new(&rows))
        };
        let patches =
            parallel::try_map_with(members.chunks(PATCH), || vec![0; members.len()], patch);
        let affinities = SparseAffinities { patches: patches?, copies: vec![] };
        Ok(Self {
            affinities,
            leaders: members.iter().map(|members| members[0]).collect(),
            group_of,
        })
    }

    /// Selects the leaders' rows of values[points, dims], and returns [groups, dims].
    pub fn of_leaders(&self, values: &[f32], dims: usize) -> Vec<f32> {
        self.leaders.iter().flat_map(|&point| &values[point * dims..][..dims]).copied().collect()
    }

    /// Copies each group's row of values[groups, dims] to its members, and returns [points, dims].
    pub fn for_members(&self, values: &[f32], dims: usize) -> Vec<f32> {
        let row = |&group: &u32| &values[group as usize * dims..][..dims];
        self.group_of.iter().flat_map(row).copied().collect()
    }

    /// Coordinates to show for a run that stops in its coarse phase. Members are spread out by
    /// [`smoothed`], but leaders and duplicate points do not move, so that the run can resume
    /// exactly.
    pub fn loosened(&self, fine: &SparseAffinities, y: &[f32], dims: usize) -> Vec<f32> {
        let mut loose = smoothed(fine, y, dims);
        for &point in self.leaders.iter().chain(fine.copies.iter().flatten()) {
            loose[point * dims..][..dims].copy_from_slice(&y[point * dims..][..dims]);
        }
        loose
    }
}

/// Moves each point to the affinity-weighted mean of its neighbours, a few times over. This frees a
/// point that a rough start has put in the wrong cluster, which t-SNE's attraction is too
/// short-ranged to do.
pub fn smoothed(affinities: &SparseAffinities, y: &[f32], dims: usize) -> Vec<f32> {
    let round = |y: Vec<f32>, _| {
        let mut means = y.clone();
        parallel::each(means.chunks_mut(dims).enumerate(), |(point, y_i)| {
            let (mut total, mut sums) = (f32::MIN_POSITIVE, [0.0; 3]);
            for (to, p) in affinities.edges(point) {
                total += p;
                let offsets = y[to as usize * dims..].iter().zip(&*y_i).map(|(to, y_i)| to - y_i);
                sums.iter_mut().zip(offsets).for_each(|(sum, offset)| *sum += p * offset);
            }
            y_i.iter_mut().zip(sums).for_each(|(y_i, sum)| *y_i += sum / total);
        });
        means
    };
    (0..SMOOTHING_ROUNDS).fold(y.to_vec(), round)
}

/// Forms the groups, and returns each group's members with the leader first. A leader takes the
/// ungrouped neighbours with which it has the highest affinity. A point with too few ungrouped
/// neighbours joins the group of its strongest grouped neighbour instead. Duplicate points stay
/// together.
fn gather(fine: &SparseAffinities, progress: &Progress) -> Result<Vec<Vec<usize>>> {
    let (mut groups, mut group_of) = (fine.copies.clone(), vec![None; fine.points()]);
    for (group, members) in groups.iter().enumerate() {
        members.iter().for_each(|&point| group_of[point] = Some(group));
    }
    for point in 0..fine.points() {
        if group_of[point].is_some() {
            continue;
        }
        let mut nearest = Vec::from_iter(fine.edges(point).map(|(to, p)| (to as usize, p)));
        nearest.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        let nearest = nearest.iter().take(3 * SIZE).map(|&(to, _)| to);
        let ungrouped =
            Vec::from_iter(nearest.clone().filter(|&to| group_of[to].is_none()).take(SIZE - 1));
        match nearest.filter_map(|to| group_of[to]).next().filter(|_| ungrouped.len() < SIZE / 2) {
            Some(group) => {
                groups[group].push(point);
                group_of[point] = Some(group);
            }
            None => {
                let members = [&[point][..], &ungrouped].concat();
                members.iter().for_each(|&point| group_of[point] = Some(groups.len()));
                groups.push(members);
            }
        }
        progress.check()?;
    }
    Ok(groups)
}
