use super::*;
use crate::Matrix;
use crate::RowMajor;
use crate::compute::{matrix, random};
use crate::testing::assert_close;
use rand::RngExt;

fn matches_plain_loops<T: Term>(term: fn(f64, f64) -> f64) {
    let rng = &mut random::seeded(1);
    for case in 0..120 {
        let [m, k, n] = [20, 300, 140].map(|limit| rng.random_range(1..limit));
        let (a, b) = (matrix::normal(m, k, rng), matrix::normal(k, n, rng));
        let (a_t, b_t) = (a.transposed(), b.transposed());
        let a_view = if case & 1 == 0 { a.view() } else { a_t.t() };
        let b_view = if case & 2 == 0 { b.view() } else { b_t.t() };
        let (start, base) =
            [(Start::Zero, 0.0), (Start::Output, 1.0), (Start::Row(&[2.0; 140]), 2.0)][case % 3];
        for arch in [Arch::new(), Arch::Scalar] {
            let mut out = vec![1.0; m * n];
            Kernel::<T>::new(a_view, b_view, &mut out, start).run(arch);
            for (at, &value) in out.iter().enumerate() {
                let pairs = a.row_slice(at / n).iter().zip(b_t.row_slice(at % n));
                let sum: f64 = pairs.map(|(&a, &b)| term(a.into(), b.into())).sum();
                assert_close(value, sum + base, 1e-4);
            }
        }
    }
}

#[test]
fn products_match_plain_loops() {
    matches_plain_loops::<Multiply>(|a, b| a * b);
}

#[test]
fn distances_match_plain_loops() {
    matches_plain_loops::<SquaredDifference>(|a, b| (a - b).powi(2));
}

#[test]
fn a_lower_product_is_the_whole_one() {
    let rng = &mut random::seeded(3);
    for size in [1, 7, 50, 131] {
        let (mut a, b) = (matrix::normal(size, size, rng), matrix::normal(size, 70, rng));
        a.indexed_iter_mut().for_each(|((row, col), x)| *x *= f32::from(col <= row));
        let (mut whole, mut lower) = (vec![1.0; size * 70], vec![2.0; size * 70]);
        product(a.view(), b.view(), &mut whole);
        lower_product(a.view(), b.view(), &mut lower);
        assert_eq!(lower, whole);
    }
}

#[test]
fn a_row_alone_gives_the_same_bits() {
    let rng = &mut random::seeded(2);
    let (a, b) = (matrix::normal(13, 200, rng), matrix::normal(200, 21, rng));
    let (mut all, mut one) = (Matrix::zeros((13, 21)), [0.0; 21]);
    product(a.view(), b.view(), all.values_mut());
    for row in 0..13 {
        product(matrix::view(a.row_slice(row), 1, 200), b.view(), &mut one);
        assert_eq!(one, all.row_slice(row));
    }
}
