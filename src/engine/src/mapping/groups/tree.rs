//! Hierarchical clustering of the neighbour graph, as in Paris (Bonald et al. 2018). The closest
//! two groups have the most link weight between them, relative to the product of their volumes.

use crate::mapping::FEWEST_CELLS;
use crate::mapping::profiles::{Weights, summed};
use crate::{Progress, Result};

/// A group of cells. A tree is a list of nodes: first the leaves, and then each parent after its
/// children.
#[derive(Clone, Copy, Default)]
pub struct Node {
    pub children: Option<[usize; 2]>,
    pub cells: usize,
    /// The total weight of the links at the group's cells.
    volume: f32,
    /// The part of `volume` from links that stay inside the group.
    inside: f32,
}

impl Node {
    /// The share of link weight that stays inside the group. It is near 1 for a well separated
    /// group, and near 0 for an arbitrary part of a larger one.
    pub fn cohesion(&self) -> f32 {
        if self.volume > 0.0 { self.inside / self.volume } else { 1.0 }
    }
}

pub struct Graph {
    groups: Vec<Node>,
    /// Each linked pair of groups once, the lower first, and the weight between them.
    links: Vec<((usize, usize), f32)>,
}

impl Graph {
    /// Starts with every cell as a group of its own.
    pub fn new(neighbours: &[Weights]) -> Self {
        let mut groups = vec![Node { cells: 1, ..Node::default() }; neighbours.len()];
        let mut links = vec![];
        for (cell, cell_links) in neighbours.iter().enumerate() {
            for &(other, weight) in cell_links.iter().filter(|link| link.0 != cell) {
                links.push(((cell.min(other), cell.max(other)), weight));
                groups[cell].volume += weight;
                groups[other].volume += weight;
            }
        }
        Self { groups, links: summed(links) }
    }

    /// Joins groups until they have `size` cells, and returns each cell's group. A smaller group of
    /// at least `FEWEST_CELLS` is left as it is if half or more of its link weight stays inside it,
    /// since it may be all there is of a rare type.
    pub fn coarsen(&mut self, size: usize, progress: &Progress) -> Result<Vec<usize>> {
        let mut of_cell = Vec::from_iter(0..self.groups.len());
        let is_small = |group: &Node| {
            group.cells < FEWEST_CELLS || (group.cells < size && group.cohesion() < 0.5)
        };
        loop {
            let mut pairs = self.closest();
            pairs.retain(|&(group, _)| is_small(&self.groups[group]));
            if pairs.is_empty() {
                return Ok(of_cell);
            }
            let joined = self.join(&pairs);
            of_cell.iter_mut().for_each(|group| *group = joined[*group]);
            progress.check()?;
        }
    }

    /// Builds the tree by joining groups that are each other's closest, round after round. The
    /// current groups become the leaves. Groups with no links between them stay apart, so there may
    /// be several roots.
    pub fn into_tree(mut self, progress: &Progress) -> Result<Vec<Node>> {
        let (mut tree, mut nodes) = (self.groups.clone(), Vec::from_iter(0..self.groups.len()));
        loop {
            let closest = self.closest();
            let chosen_by =
                |group| closest.binary_search_by_key(&group, |pair| pair.0).map(|at| closest[at].1);
            let pairs = Vec::from_iter(
                closest.iter().copied().filter(|&(a, b)| a < b && chosen_by(b) == Ok(a)),
            );
            if pairs.is_empty() {
                return Ok(tree);
            }
            let joined = self.join(&pairs);
            let mut next = vec![0; self.groups.len()];
            nodes.iter().zip(&joined).for_each(|(&node, &group)| next[group] = node);
            for (a, b) in pairs {
                next[joined[a]] = tree.len();
                tree.push(Node { children: Some([nodes[a], nodes[b]]), ..self.groups[joined[a]] });
            }
            nodes = next;
            progress.check()?;
        }
    }

    /// (group, its closest group) for each group that has a link, sorted by group.
    fn closest(&self) -> Vec<(usize, usize)> {
        let mut best = vec![(0.0, None); self.groups.len()];
        for &((a, b), weight) in &self.links {
            let closeness = weight / (self.groups[a].volume * self.groups[b].volume);
            for (group, other) in [(a, b), (b, a)] {
                if closeness > best[group].0 {
                    best[group] = (closeness, Some((group, other)));
                }
            }
        }
        best.into_iter().filter_map(|(_, pair)| pair).collect()
    }

    /// Makes one group of each pair, or chain of pairs. Returns each old group's new number.
    fn join(&mut self, pairs: &[(usize, usize)]) -> Vec<usize> {
        // Each group points to a lower one that it is joined with, or to itself.
        let mut joined = Vec::from_iter(0..self.groups.len());
        for &(a, b) in pairs {
            let [a, b] = [a, b].map(|mut group| {
                while joined[group] != group {
                    group = joined[group];
                }
                group
            });
            joined[a.max(b)] = a.min(b);
        }
        let mut groups: Vec<Node> = vec![];
        for (old, group) in self.groups.iter().enumerate() {
            joined[old] = if joined[old] == old { groups.len() } else { joined[joined[old]] };
            groups.resize(groups.len().max(joined[old] + 1), Node::default());
            let new = &mut groups[joined[old]];
            new.cells += group.cells;
            new.volume += group.volume;
            new.inside += group.inside;
        }
        self.links.retain_mut(|((a, b), weight)| {
            (*a, *b) = (joined[*a].min(joined[*b]), joined[*a].max(joined[*b]));
            if a == b {
                groups[*a].inside += 2.0 * *weight;
            }
            a != b
        });
        (self.groups, self.links) = (groups, summed(std::mem::take(&mut self.links)));
        joined
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mapping::profiles::evenly;
    use crate::testing::assert_close;

    /// Cliques of these sizes. The first cell of each also links to the first cell of the next.
    fn cliques(sizes: &[usize]) -> Vec<Weights> {
        let mut neighbours = vec![];
        for &size in sizes {
            let clique = Vec::from_iter(neighbours.len()..neighbours.len() + size);
            let next = (clique[0] + size) % sizes.iter().sum::<usize>();
            neighbours.push(evenly(&[&clique[..], &[next]].concat()));
            neighbours.extend(vec![evenly(&clique); size - 1]);
        }
        neighbours
    }

    #[test]
    fn each_clique_is_a_node_with_the_cohesion_that_its_links_give() {
        let tree = Graph::new(&cliques(&[6, 9, 14])).into_tree(&Progress::default()).unwrap();
        assert_eq!((tree.len(), tree[56].cells), (57, 29));
        assert_close(tree[56].cohesion(), 1.0, 1e-5);
        // The first cell has 5 links of 1/7 inside and one outside, and one of 1/15 comes in.
        let (inside, outside) = (2.0 * (5.0 / 7.0 + 25.0 / 6.0), 1.0 / 7.0 + 1.0 / 15.0);
        let best =
            tree.iter().filter(|node| node.cells == 6).map(Node::cohesion).fold(0.0, f32::max);
        assert_close(best, inside / (inside + outside), 1e-5);
    }

    #[test]
    fn a_small_group_that_stands_apart_is_not_coarsened_away() {
        let of_cell = Graph::new(&cliques(&[6, 40, 40])).coarsen(20, &Progress::default()).unwrap();
        // Cell 6 has a heavy link to the small clique, and may join either clique.
        assert!(of_cell[..6] == [0; 6] && !of_cell[7..].contains(&0));
    }
}
