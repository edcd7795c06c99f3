use super::*;
use crate::RowMajor;
use crate::compute::backend::Cpu;
use crate::compute::simd::{self, conditional};
use crate::compute::{matrix, random};
use crate::graph::neighbours::Neighbours;
use crate::testing::{assert_close, blobs, check_gradient};

fn options(method: Method, kernel: Kernel, iterations: usize) -> LayoutOptions {
    LayoutOptions {
        method,
        kernel,
        iterations,
        theta: 0.5,
        early_exaggeration: 12.0,
        early_iterations: 20,
        late_exaggeration: 1.0,
        learning_rate: [100.0 / 12.0, 100.0],
    }
}

fn joint(x: &Matrix, k: usize) -> Joint {
    let (rng, progress) = (&mut random::seeded(1), &Progress::default());
    Joint::new(&Neighbours::among(&Cpu, x, k, 1.0, rng, progress).unwrap(), 5.0, progress).unwrap()
}

fn push_by<const D: usize>(y: &[[f32; D]], options: LayoutOptions) -> (Vec<f32>, f64) {
    let mut push = y.to_vec();
    let z = repulsion(y, &options, &mut Grid::default(), &mut push, &Progress::default());
    (push.into_flattened(), z.unwrap())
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
            Layout::at(y.clone()).advance(&joint(&x, n - 1), &options, &Progress::default());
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
                let y = Vec::from_iter(values.chunks(3).map(|y| [y[0], y[1], y[2]]));
                let ((push, z), mut pull) =
                    (push_by(&y, options(Method::Exact, kernel, 0)), y.clone());
                p.pull(&y, kernel, &mut pull);
                let forces = pull.as_flattened().iter().zip(push);
                (
                    p.divergence(&y, kernel, z),
                    forces.map(|(pull, push)| 4.0 * (pull - push / z as f32)).collect(),
                )
            },
        );
    }
}

/// The relative errors of the push and of Z, on clusters of this standard deviation.
fn errors<const D: usize>(method: Method, theta: f32, scale: f32) -> (f32, f64) {
    let points = blobs(3001, D, 7, 1);
    let y = Vec::from_iter(
        points.row_slices().map(|y| std::array::from_fn::<_, D, _>(|i| scale * y[i])),
    );
    let (exact, exact_z) = push_by(&y, options(Method::Exact, Kernel::Student, 0));
    let (found, z) = push_by(&y, LayoutOptions { theta, ..options(method, Kernel::Student, 0) });
    (
        (simd::squared_distance(&found, &exact) / simd::dot(&exact, &exact)).sqrt(),
        (z / exact_z - 1.0).abs(),
    )
}

#[test]
fn approximations_match_the_exact_push_at_every_scale() {
    for scale in [1e-4, 0.05, 1.0, 5.0] {
        for (name, (push, z), limit) in [
            ("tree", errors::<2>(Method::BarnesHut, 0.5, scale), 0.02),
            ("tree in 3-D", errors::<3>(Method::BarnesHut, 0.5, scale), 0.02),
            ("opened tree", errors::<3>(Method::BarnesHut, 0.0, scale), 1e-5),
            ("grid", errors::<2>(Method::Fft, 0.0, scale), 0.02),
        ] {
            assert!(push < limit && z < limit.into(), "{name} at {scale}: {push} and {z}");
        }
    }
}

#[test]
fn a_run_in_two_parts_is_the_same_run() {
    let (p, progress) = (joint(&blobs(300, 5, 3, 1), 15), &Progress::default());
    for (method, dims) in [(Method::Exact, 1), (Method::BarnesHut, 3), (Method::Fft, 2)] {
        let run = |layout: Layout, until| {
            layout.advance(&p, &options(method, Kernel::Student, until), progress).unwrap()
        };
        let start = run(Layout::at(matrix::normal(300, dims, &mut random::seeded(1))), 0);
        let whole = run(start.clone(), 60);
        assert!(whole.divergence < 0.6 * start.divergence);
        assert_eq!(run(run(start, 13), 60), whole);
    }
}
