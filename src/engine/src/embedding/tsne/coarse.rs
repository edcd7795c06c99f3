//! A layout's first iterations only arrange its clusters. Small groups of neighbours can then move
//! as one, for a fraction of the work.

use super::joint::add_up;
use crate::compute::backend::{PATCH, Patch, Springs};
use crate::compute::parallel;
use crate::{Progress, Result};

/// Groups twice as large begin to lose the arrangement of clusters.
const SIZE: usize = 12;
const SMOOTHING_ROUNDS: usize = 3;

pub struct Groups {
    /// Between the groups, on the scale of a layout of that many points.
    pub springs: Springs,
    /// For each group, the member that is exactly where the group is.
    leaders: Vec<usize>,
    /// Each point's group.
    group_of: Vec<u32>,
}

impl Groups {
    pub fn new(fine: &Springs, progress: &Progress) -> Result<Self> {
        let members = gather(fine, progress)?;
        let mut group_of = vec![0; fine.points()];
        for (group, members) in (0..).zip(&members) {
            members.iter().for_each(|&point| group_of[point] = group);
        }
        // A group feels the mean of its members' pulls.
        let usual_size = fine.points() as f32 / members.len() as f32;
        let row = |members: &Vec<usize>, places: &mut [u32]| {
            let (own, share) = (group_of[members[0]], usual_size / members.len() as f32);
            let edges = members.iter().flat_map(|&point| fine.edges(point));
            let edges = edges.map(|(to, p)| (group_of[to as usize], share * p));
            let mut row = Vec::from_iter(edges.filter(|&(to, _)| to != own));
            add_up(&mut row, places);
            row
        };
        let patch = |places: &mut Vec<u32>, groups: &[Vec<usize>]| {
            let rows = Vec::from_iter(groups.iter().map(|members| row(members, places)));
            progress.check().map(|()| Patch::new(&rows))
        };
        let patches =
            parallel::try_map_with(members.chunks(PATCH), || vec![0; members.len()], patch);
        let springs = Springs { patches: patches?, copies: vec![] };
        Ok(Self { springs, leaders: members.iter().map(|members| members[0]).collect(), group_of })
    }

    /// From [points, dims] to [groups, dims].
    pub fn of_leaders(&self, values: &[f32], dims: usize) -> Vec<f32> {
        self.leaders.iter().flat_map(|&point| &values[point * dims..][..dims]).copied().collect()
    }

    /// The other way.
    pub fn for_members(&self, values: &[f32], dims: usize) -> Vec<f32> {
        let own = |&group: &u32| &values[group as usize * dims..][..dims];
        self.group_of.iter().flat_map(own).copied().collect()
    }

    /// A picture of a run that is still coarse. Leaders stay where they are, and so do their
    /// copies, so that the run can go on from it.
    pub fn loosened(&self, fine: &Springs, y: &[f32], dims: usize) -> Vec<f32> {
        let mut loose = smoothed(fine, y, dims);
        for &point in self.leaders.iter().chain(fine.copies.iter().flatten()) {
            loose[point * dims..][..dims].copy_from_slice(&y[point * dims..][..dims]);
        }
        loose
    }
}

/// Takes each point to the mean of its neighbours, a few times over. That frees one that a rough
/// start has put in the wrong cluster, which t-SNE's own pull is too short to do.
pub fn smoothed(springs: &Springs, y: &[f32], dims: usize) -> Vec<f32> {
    let round = |y: Vec<f32>, _| {
        let mut means = y.clone();
        parallel::each(means.chunks_mut(dims).enumerate(), |(point, own)| {
            let (mut total, mut sums) = (f32::MIN_POSITIVE, [0.0; 3]);
            for (to, p) in springs.edges(point) {
                total += p;
                let offsets = y[to as usize * dims..].iter().zip(&*own).map(|(to, own)| to - own);
                sums.iter_mut().zip(offsets).for_each(|(sum, offset)| *sum += p * offset);
            }
            own.iter_mut().zip(sums).for_each(|(own, sum)| *own += sum / total);
        });
        means
    };
    (0..SMOOTHING_ROUNDS).fold(y.to_vec(), round)
}

/// Each group's members, leader first. A leader takes its strongest free neighbours, and a point
/// with too few of those joins the strongest that is taken. Copies stay together.
fn gather(fine: &Springs, progress: &Progress) -> Result<Vec<Vec<usize>>> {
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
        let free =
            Vec::from_iter(nearest.clone().filter(|&to| group_of[to].is_none()).take(SIZE - 1));
        match nearest.filter_map(|to| group_of[to]).next().filter(|_| free.len() < SIZE / 2) {
            Some(group) => {
                groups[group].push(point);
                group_of[point] = Some(group);
            }
            None => {
                let members = [&[point][..], &free].concat();
                members.iter().for_each(|&point| group_of[point] = Some(groups.len()));
                groups.push(members);
            }
        }
        progress.check()?;
    }
    Ok(groups)
}
