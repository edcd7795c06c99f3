//! Cuts a sample's tree into clusters, and gives each cluster a novelty score.

use crate::compute::simd;
use crate::mapping::FEWEST_CELLS;
use crate::mapping::groups::tree::Node;
use crate::{Matrix, RowMajor};

/// novelty = evidence · cohesion^(`cohesion` · ln cells) / (1 + `noise` / √cells)
///
/// Above 1 a cluster is novel. The power grows with size because any large part of a graph keeps
/// most of its links inside.
pub struct Rule {
    pub cohesion: f32,
    pub noise: f32,
    /// The minimum novelty of any cluster. It does not apply to a sample of under `FEWEST_CELLS`.
    pub min_novelty: f32,
}

pub struct Cluster {
    pub metacells: Vec<usize>,
    pub novelty: f32,
}

/// Returns the cut that maximises Σ cells · (novelty − 1)² over its novel clusters. So a parent
/// replaces its children unless they differ enough to score more apart. Where nothing is novel the
/// cut maximises modularity, weighted by novelty² so that a nearly novel cluster stays separate.
///
/// `evidence` has a row for each leaf, and a node's evidence is the Euclidean norm of its cells'
/// mean row. A parent whose children are cut into just two clusters, both novel, replaces them only
/// if they `are_same`. With three or more clusters, the scores alone decide.
pub fn cut(
    tree: &[Node],
    evidence: &Matrix,
    rule: &Rule,
    are_same: impl Fn([&Cluster; 2]) -> bool,
) -> Vec<Cluster> {
    let total: f32 = tree[..evidence.nrows()].iter().map(|leaf| leaf.cells as f32).sum();
    let mut means = Matrix::zeros((tree.len(), evidence.ncols()));
    // For each node, its best cut and that cut's [novelty score, modularity score]. Scores are
    // compared in that order, so modularity decides only between equal novelty scores.
    let mut cuts: Vec<(Vec<Cluster>, [f32; 2])> = vec![];
    for (at, node) in tree.iter().enumerate() {
        let (cells, mut parts, mut split_score) = (node.cells as f32, vec![], [0.0; 2]);
        for child in node.children.into_iter().flatten() {
            let part = &means.row(child) * (tree[child].cells as f32 / cells);
            means.row_mut(at).scaled_add(1.0, &part);
            parts.append(&mut cuts[child].0);
            split_score = [0, 1].map(|i| split_score[i] + cuts[child].1[i]);
        }
        if node.children.is_none() {
            means.row_mut(at).assign(&evidence.row(at));
        }
        let strength = simd::dot(means.row_slice(at), means.row_slice(at)).sqrt();
        let separation = node.cohesion().powf(rule.cohesion * cells.ln());
        let novelty = strength * separation / (1.0 + rule.noise / cells.sqrt());
        let novelty = if node.cells < FEWEST_CELLS { novelty.min(1.0) } else { novelty };
        let modularity = node.cohesion() - cells / total;
        let whole_score =
            [(novelty - 1.0).max(0.0).powi(2), modularity * novelty.powi(2)].map(|x| cells * x);
        let are_distinct = |parts: &[Cluster]| matches!(parts, [a, b] if a.novelty.min(b.novelty) > 1.0 && !are_same([a, b]));
        cuts.push(match node.children {
            None => (vec![Cluster { metacells: vec![at], novelty }], whole_score),
            Some(_) if whole_score < split_score || are_distinct(&parts) => (parts, split_score),
            Some(_) => {
                let metacells = parts.into_iter().flat_map(|part| part.metacells).collect();
                (vec![Cluster { metacells, novelty }], whole_score)
            }
        });
    }
    let min_novelty = if total < FEWEST_CELLS as f32 { 0.0 } else { rule.min_novelty };
    let raised =
        |cluster: Cluster| Cluster { novelty: cluster.novelty.max(min_novelty), ..cluster };
    cuts.into_iter().flat_map(|cut| cut.0).map(raised).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Progress;
    use crate::compute::matrix;
    use crate::mapping::groups::tree::Graph;
    use crate::mapping::profiles::evenly;

    /// Cells 0 to 99 are a ring of one type, where each is linked to its 20 nearest. Cells 100 to
    /// 109 and 110 to 119 are cliques, with one link between them. Returns the novel clusters'
    /// cells.
    fn novel(evidence: impl Fn(usize) -> f32, are_same: bool) -> Vec<Vec<usize>> {
        let neighbours = |cell: usize| match cell {
            0..100 => Vec::from_iter((90..=110).map(|step| (cell + step) % 100)),
            100 => Vec::from_iter(100..111),
            _ => Vec::from_iter(cell / 10 * 10..cell / 10 * 10 + 10),
        };
        let graph = Graph::new(&Vec::from_iter((0..120).map(|cell| evenly(&neighbours(cell)))));
        let evidence = matrix::from_values(120, 1, (0..120).map(evidence).collect());
        let rule = Rule { cohesion: 0.4, noise: 0.0, min_novelty: 0.0 };
        let mut clusters =
            cut(&graph.into_tree(&Progress::default()).unwrap(), &evidence, &rule, |_| are_same);
        assert_eq!(clusters.iter().map(|cluster| cluster.metacells.len()).sum::<usize>(), 120);
        clusters.retain(|cluster| cluster.novelty > 1.0);
        clusters.iter_mut().for_each(|cluster| cluster.metacells.sort_unstable());
        clusters.into_iter().map(|cluster| cluster.metacells).collect()
    }

    #[test]
    fn a_group_that_stands_apart_is_novel_and_a_tail_with_the_same_evidence_is_not() {
        let evidence = |cell| if (40..50).contains(&cell) || cell >= 110 { 1.5 } else { 0.2 };
        assert_eq!(novel(evidence, true), [Vec::from_iter(110..120)]);
    }

    #[test]
    fn novel_groups_are_joined_only_if_they_are_the_same() {
        let evidence = |cell| if cell >= 100 { 1.5 } else { 0.2 };
        assert_eq!((novel(evidence, true).len(), novel(evidence, false).len()), (1, 2));
    }
}
