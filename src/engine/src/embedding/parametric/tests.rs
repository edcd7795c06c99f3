//! Tests of the parametric map's losses, against their textbook formulas and finite differences.

use super::*;
use crate::RowMajor;
use crate::compute::backend::{Cpu, ShardGradient};
use crate::compute::matrix;
use crate::compute::nn::Step;
use crate::compute::simd::conditional;
use crate::testing::{assert_close, blobs, check_gradient, evaluate};

fn map_options() -> MapOptions {
    with_loss(Loss::Tsne)
}

fn with_loss(loss: Loss) -> MapOptions {
    let network = NetworkOptions {
        hidden: vec![6, 5],
        dof: 1.0,
        output_scale: 20.0,
        umap_curve: [1.5, 0.9],
        ..Default::default()
    };
    let training = TrainingOptions {
        steps: vec![300],
        learning_rate: vec![1e-2],
        exaggeration: vec![4.0],
        affinity_layer: vec![0],
        input_noise: 0.5,
        gravity: 0.05,
        exaggeration_span: 0.3,
        negative_samples: 3,
        clip_loss: f32::INFINITY,
        // Large enough for more than one shard, with the last shard only partly full.
        batch_size: 140,
        ..Default::default()
    };
    MapOptions { n_components: 2, perplexity: 8.0, loss: vec![loss], network, training }
}

/// Calls `body` with a function that rebuilds the same objective, and with initial parameters.
fn with_objective(
    options: &MapOptions,
    body: impl for<'a> FnOnce(&'a dyn Fn() -> Training<'a, Cpu>, &[f32]),
) {
    let (points, rng, progress) =
        (&blobs(150, 3, 3, 1), &mut random::seeded(1), &Progress::default());
    let neighbours =
        Some(&neighbours_for(&Cpu, points, options.perplexity, 1.0, rng, progress).unwrap());
    let data = MapData { features: points, inputs: points, vae: None, neighbours };
    let sampler = Sampler::new(&Cpu, data, options, rng, progress).unwrap();
    let map = ParametricMap::untrained(3, options, rng);
    let (network, stage) = (map.network(), &options.stages().next().unwrap());
    let guide =
        Guide { targets: &blobs(150, options.n_components, 3, 2), hidden: None, neighbours };
    let training = || {
        Training::new(&sampler, &network, options, stage, guide, &mut random::seeded(2), progress)
    };
    body(&|| training().unwrap(), &map.parameters);
}

/// The inputs and coordinates of the objective's first minibatch.
fn first_minibatch(mut objective: Training<Cpu>, parameters: &[f32]) -> (Matrix, Matrix) {
    let (part, mut captured) =
        (|| ShardGradient { gradient: parameters.to_vec(), losses: vec![0.0] }, None);
    let step = Step { number: 0, elapsed: 1.0 };
    objective.minibatch.evaluate(
        &parameters.to_vec(),
        step,
        &mut [part(), part()],
        1.0,
        |mapped| {
            captured = Some(
                [mapped.inputs, mapped.y]
                    .map(|x| matrix::from_values(x.rows, x.dims, x.values.clone())),
            );
        },
    );
    captured.unwrap().into()
}

#[test]
fn the_other_losses_gradients_match_finite_differences() {
    for loss in [Loss::Umap, Loss::MinibatchUmap, Loss::LargeVis, Loss::Layout] {
        with_objective(&with_loss(loss), |objective, parameters| {
            check_gradient(parameters, 5e-4, |moved| evaluate(objective(), moved, 1.0));
        });
    }
}

#[test]
fn the_edge_loss_is_the_textbook_cross_entropy() {
    with_objective(&with_loss(Loss::Umap), |objective, parameters| {
        let y = first_minibatch(objective(), parameters).1;
        let k = |i, j| {
            1.0 / (1.0
                + 1.5
                    * f64::from(simd::squared_distance(y.row_slice(i), y.row_slice(j)) + 1e-3)
                        .powf(0.9))
        };
        let cost = |i| {
            -k(i, i ^ 1).ln()
                - [2, 4, 6].map(|on| (1.0 - k(i, (i + on) % 140)).ln()).iter().sum::<f64>()
        };
        assert_close(
            evaluate(objective(), parameters, 1.0).0,
            (0..140).map(cost).sum::<f64>() / 140.0,
            1e-4,
        );
    });
}

#[test]
fn the_minibatch_umap_loss_is_the_textbook_cross_entropy() {
    let mut options = with_loss(Loss::MinibatchUmap);
    options.training.input_noise = 0.0;
    with_objective(&options, |objective, parameters| {
        let (x, y) = first_minibatch(objective(), parameters);
        let distance =
            |x: &Matrix, i, j| f64::from(simd::squared_distance(x.row_slice(i), x.row_slice(j)));
        let others = |i| (0..140).filter(move |&j| j != i);
        let given = Vec::from_iter((0..140).map(|i| {
            let mut near = Vec::from_iter(others(i).map(|j| distance(&x, i, j).sqrt()));
            near.sort_by(f64::total_cmp);
            let v = |d: f64, sigma: f64| f64::from(d <= near[6]) * ((near[0] - d) / sigma).exp();
            let sigma = (1..60).fold(1.0, |sigma, halvings| {
                let over = near.iter().map(|&d| v(d, sigma)).sum::<f64>() > 3.0;
                sigma * (if over { -16.0 } else { 16.0 } * 0.5f64.powi(halvings)).exp2()
            });
            Vec::from_iter((0..140).map(|j| v(distance(&x, i, j).sqrt(), sigma)))
        }));
        let cost = |i: usize, j: usize| {
            let v = 1.0 - (1.0 - given[i][j]) * (1.0 - given[j][i]);
            let w = 1.0 / (1.0 + 1.5 * (distance(&y, i, j) + 1e-3).powf(0.9));
            -v * w.ln() - (1.0 - v) * (1.0 - w).ln()
        };
        let total: f64 = (0..140).map(|i| others(i).map(|j| cost(i, j)).sum::<f64>()).sum();
        assert_close(evaluate(objective(), parameters, 1.0).0, total / 140.0, 1e-4);
    });
}

#[test]
fn clipping_the_loss_bounds_each_point_s_gradient() {
    let mut options = with_loss(Loss::Layout);
    options.training.clip_loss = 1e-3;
    with_objective(&options, |objective, parameters| {
        // The output bias's gradient is a sum over the minibatch. Without clipping, it would be far
        // above this bound for these targets.
        let gradient = evaluate(objective(), parameters, 1.0).1;
        assert!(gradient.iter().rev().take(2).all(|g| *g != 0.0 && g.abs() <= 1.001e-3 * 20.0));
    });
}

#[test]
fn gradients_match_finite_differences() {
    for affinities in [Affinities::Graph, Affinities::Minibatch] {
        for (components, dof) in [(1, 1.0), (2, 1.0), (2, 0.5), (3, 2.0), (5, 4.0)] {
            let mut options = MapOptions { n_components: components, ..map_options() };
            (options.training.affinities, options.training.gravity) = (affinities, 0.3);
            options.network.dof = dof;
            with_objective(&options, |objective, parameters| {
                check_gradient(parameters, 5e-4, |moved| evaluate(objective(), moved, 1.0));
            });
        }
    }
}

#[test]
fn the_minibatch_loss_is_the_textbook_divergence() {
    let mut options = map_options();
    (options.training.affinities, options.training.gravity) = (Affinities::Minibatch, 0.0);
    options.network.dof = 2.0;
    with_objective(&options, |objective, parameters| {
        let (loss, n) = (evaluate(objective(), parameters, 1.0).0, options.training.batch_size);
        let (inputs, y) = first_minibatch(objective(), parameters);
        let distance = |x: &Matrix, i, j| simd::squared_distance(x.row_slice(i), x.row_slice(j));
        let kernel = |i, j| f64::from(1.0 + distance(&y, i, j) / 2.0).powf(-1.5);
        let others = |i| (0..n).filter(move |&j| j != i);
        let z: f64 = (0..n).flat_map(|i| others(i).map(move |j| kernel(i, j))).sum();

        let mut cross_entropy = 0.0;
        for i in 0..n {
            let mut distances: Vec<_> = others(i).map(|j| distance(&inputs, i, j)).collect();
            let mut p = vec![0.0; n - 1];
            conditional(&mut distances, options.perplexity, &mut p);
            let terms = others(i).zip(p).map(|(j, p)| f64::from(p) * (kernel(i, j) / z).ln());
            cross_entropy -= terms.sum::<f64>() / n as f64;
        }
        assert_close(loss, cross_entropy - ((n * (n - 1)) as f64).ln(), 1e-4);
    });
}

#[test]
fn exaggeration_fades_to_one() {
    with_objective(&map_options(), |objective, _| {
        assert_eq!(
            [0.0, 0.15, 0.3, 0.9].map(|at| objective().exaggeration(at)),
            [4.0, 2.5, 1.0, 1.0]
        );
    });
}
