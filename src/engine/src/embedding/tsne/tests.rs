//! Tests of non-parametric t-SNE: its loss, its approximate forces, and resumed and coarse runs.

use super::*;
use crate::RowMajor;
use crate::compute::backend::{Cpu, Layouts, PATCH, Patch};
use crate::compute::simd::{self, conditional};
use crate::compute::threads::with_threads;
use crate::compute::{matrix, random};
use crate::graph::neighbours::Neighbours;
use crate::testing::{assert_close, blobs, check_gradient};

fn options(method: Method, kernel: Kernel, iterations: usize) -> LayoutOptions {
    LayoutOptions {
        method,
        kernel,
        iterations,
        coarse_iterations: 0,
        theta: 0.5,
        ends: vec![20],
        exaggeration: vec![12.0, 1.0],
        learning_rate: vec![100.0 / 12.0, 100.0],
    }
}

fn joint(x: &Matrix, k: usize) -> Joint {
    let (rng, progress) = (&mut random::seeded(1), &Progress::default());
    Joint::new(&Neighbours::among(&Cpu, x, k, 1.0, rng, progress).unwrap(), 5.0, progress).unwrap()
}

fn forces_at(y: &[f32], affinities: &SparseAffinities, law: ForceLaw) -> Forces<Vec<f32>> {
    let mut out = Forces { pull: y.to_vec(), push: y.to_vec(), kernel_sum: vec![0.0] };
    let field = &mut Cpu.field(affinities, y.len() / affinities.points(), law);
    Cpu.forces(field, 0, &y.to_vec(), &mut out, &Progress::default()).unwrap();
    out
}

#[test]
fn the_divergence_is_the_textbook_s() {
    let (x, y, n) = (blobs(41, 4, 2, 1), matrix::normal(41, 2, &mut random::seeded(2)), 41);
    let distance = |x: &Matrix, i, j| simd::squared_distance(x.row_slice(i), x.row_slice(j));
    let others = |i| (0..n).filter(move |&j| j != i);
    let mut given = Matrix::zeros((n, n));
    for i in 0..n {
        let mut p = vec![0.0; n - 1];
        conditional(&mut Vec::from_iter(others(i).map(|j| distance(&x, i, j))), 5.0, &mut p);
        others(i).zip(p).for_each(|(j, p)| given[[i, j]] = p);
    }
    let kernels = [
        (Kernel::Student, (|d| 1.0 / (1.0 + d)) as fn(f64) -> f64),
        (Kernel::Gaussian, |d| (-d).exp()),
    ];
    for (kernel, formula) in kernels {
        let pairs = || (0..n).flat_map(|i| others(i).map(move |j| (i, j)));
        let k = |(i, j)| formula(distance(&y, i, j).into());
        let p = |(i, j): (usize, usize)| f64::from(given[[i, j]] + given[[j, i]]) / 82.0;
        let z: f64 = pairs().map(k).sum();
        let expected: f64 =
            pairs().filter(|&e| p(e) > 0.0).map(|e| p(e) * (p(e) * z / k(e)).ln()).sum();
        let options = options(Method::Exact, kernel, 0);
        let layout =
            Layout::at(y.clone()).advance(&Cpu, &joint(&x, n - 1), &options, &Progress::default());
        assert_close(layout.unwrap().divergence, expected, 1e-4);
    }
}

#[test]
fn the_exact_gradient_matches_finite_differences() {
    let p = joint(&blobs(37, 4, 2, 1), 12);
    for kernel in [Kernel::Student, Kernel::Gaussian] {
        check_gradient(
            &matrix::normal(37, 3, &mut random::seeded(2)).into_values(),
            2e-2,
            |values| {
                let law = ForceLaw { method: Method::Exact, kernel, theta: 0.0 };
                let Forces { pull, push, kernel_sum: z } = forces_at(values, &p.affinities, law);
                let gradient = pull.iter().zip(push).map(|(pull, push)| 4.0 * (pull - push / z[0]));
                (p.divergence(values, kernel, z[0].into()), gradient.collect())
            },
        );
    }
}

/// The relative errors of the repulsion and of Z, on clusters whose standard deviation is `scale`.
fn errors<const D: usize>(method: Method, theta: f32, scale: f32) -> (f32, f32) {
    let y = (blobs(3001, D, 7, 1) * scale).into_values();
    let patches = vec![vec![]; 3001].chunks(PATCH).map(Patch::new).collect();
    let affinities = SparseAffinities { patches, copies: vec![] };
    let [exact, found] = [Method::Exact, method].map(|method| {
        forces_at(&y, &affinities, ForceLaw { method, kernel: Kernel::Student, theta })
    });
    let error = simd::squared_distance(&found.push, &exact.push);
    let z = found.kernel_sum[0] / exact.kernel_sum[0];
    ((error / simd::dot(&exact.push, &exact.push)).sqrt(), (z - 1.0).abs())
}

#[test]
fn approximations_match_the_exact_push_at_every_scale() {
    for scale in [1e-4, 0.05, 0.3, 1.0, 5.0, 20.0] {
        for (name, (push, z), limit) in [
            ("tree", errors::<2>(Method::BarnesHut, 0.5, scale), 0.02),
            ("tree in 3-D", errors::<3>(Method::BarnesHut, 0.5, scale), 0.02),
            ("opened tree", errors::<3>(Method::BarnesHut, 0.0, scale), 1e-5),
            // An isolated point's true repulsion is so small that the splines' interpolation error
            // shows beside it.
            ("grid", errors::<2>(Method::Grid, 0.0, scale), if scale > 5.0 { 0.05 } else { 0.02 }),
        ] {
            assert!(push < limit && z < limit, "{name} at {scale}: {push} and {z}");
        }
    }
}

/// Three clusters, in which every tenth point is a duplicate of point 0 or point 1.
fn with_copies(rows: usize) -> Matrix {
    let rows = Vec::from_iter((0..rows).map(|row| if row % 10 == 9 { row % 20 / 10 } else { row }));
    blobs(rows.len(), 5, 3, 1).select_rows(&rows)
}

#[test]
fn a_run_is_the_same_in_parts_and_on_any_threads() {
    let (p, progress) = (joint(&with_copies(700), 45), &Progress::default());
    let cases = [(Method::Exact, 1), (Method::BarnesHut, 3), (Method::Grid, 2)];
    for ((method, dims), coarse_iterations) in cases.into_iter().flat_map(|c| [(c, 0), (c, 30)]) {
        let run = |layout: Layout, until, threads| {
            let options =
                LayoutOptions { coarse_iterations, ..options(method, Kernel::Student, until) };
            with_threads(threads, || layout.advance(&Cpu, &p, &options, progress)).unwrap().unwrap()
        };
        let start = run(Layout::at(matrix::normal(700, dims, &mut random::seeded(1))), 0, 1);
        let whole = run(start.clone(), 60, 1);
        assert!(whole.divergence < 0.8 * start.divergence);
        assert_eq!(whole.coordinates.row(19), whole.coordinates.row(1));
        let parts = [(13, 2), (30, 5), (41, 3), (60, 2)].into_iter();
        assert_eq!(
            parts.fold(start, |layout, (until, threads)| run(layout, until, threads)),
            whole
        );
    }
}

#[test]
fn a_coarse_start_ends_as_well_as_a_plain_one() {
    let (p, progress) = (joint(&blobs(2000, 5, 8, 1), 15), &Progress::default());
    let divergence = |coarse_iterations, iterations| {
        let start = Layout::at(matrix::normal(2000, 2, &mut random::seeded(1)) * 1e-4);
        let options = LayoutOptions {
            coarse_iterations,
            ends: vec![100],
            learning_rate: vec![2000.0 / 12.0, 2000.0],
            ..options(Method::Grid, Kernel::Student, iterations)
        };
        start.advance(&Cpu, &p, &options, progress).unwrap().divergence
    };
    let (coarse, plain, as_brief) = (divergence(200, 320), divergence(0, 320), divergence(0, 120));
    assert!(coarse < 1.15 * plain && coarse < 0.7 * as_brief, "{coarse}, {plain}, {as_brief}");
    assert!(p.groups(progress).unwrap().affinities.points() < 2000 / 6);
}
