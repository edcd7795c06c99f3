//! Tests of the layers and their gradients, on the CPU.

use super::*;
use crate::compute::backend::{Cpu, Memory};
use crate::compute::threads::with_threads;
use crate::compute::{matrix, random};
use crate::testing::{assert_close, check_gradient};
use crate::{Progress, RowMajor};

const ACTIVATIONS: [Activation; 3] = [Activation::Relu, Activation::LeakyRelu, Activation::Silu];

fn run(network: &Network, parameters: &[f32], x: &[f32]) -> Tape<Cpu> {
    let rows = x.len() / network.inputs;
    let mut tape = network.training_tape(&Cpu, rows);
    Cpu.upload(x, tape.input());
    network.forward(&Cpu, &parameters.to_vec(), rows, &mut tape);
    tape
}

#[test]
fn activations_match_their_definitions() {
    let expected =
        [[0.0, 2.0], [-0.03, 2.0], [-3.0 / (1.0 + 3f64.exp()), 2.0 / (1.0 + (-2f64).exp())]];
    for (activation, expected) in ACTIVATIONS.into_iter().zip(expected) {
        let tape =
            run(&Network::dense(1, &[1], 1, activation, 0), &[1.0, 0.0, 1.0, 0.0], &[-3.0, 2.0]);
        tape.output()
            .iter()
            .zip(expected)
            .for_each(|(&y, expected)| assert_close(y, expected, 1e-6));
    }
}

fn convolutional(hidden: &[usize], activation: Activation) -> Network {
    Network::convolutional(
        &Convolutions { height: 3, width: 5, filters: vec![2, 3] },
        hidden,
        2,
        activation,
    )
}

#[test]
fn gradients_of_parameters_and_inputs_match_finite_differences() {
    let dense = |activation| Network::dense(3, &[5, 4], 2, activation, 0);
    // More rows than batch normalisation takes at a time.
    let others =
        [(convolutional(&[3], Activation::Silu), 2), (dense(Activation::Silu).normalised(), 150)];
    for (network, rows) in
        ACTIVATIONS.map(|activation| (dense(activation), 4)).into_iter().chain(others)
    {
        // The inputs follow the parameters, so that one check covers both.
        let len = network.end() + rows * network.inputs;
        check_gradient(
            &matrix::normal(1, len, &mut random::seeded(1)).into_values(),
            1e-3,
            |variables| {
                let (parameters, x) = variables.split_at(network.end());
                let mut tape = run(&network, parameters, x);
                let (y, delta) = tape.output_and_delta();
                delta.copy_from_slice(y);
                let loss = y.iter().map(|&y| f64::from(y).powi(2) / 2.0).sum();
                let mut gradient = vec![0.0; parameters.len()];
                network.backward(&Cpu, &parameters.to_vec(), rows, &mut tape, &mut gradient, true);
                (loss, [&gradient[..], tape.input_delta()].concat())
            },
        );
    }
}

#[test]
fn convolution_and_pooling_match_a_worked_example() {
    let image = Image { height: 2, width: 3, channels: 1 };
    let filter =
        Dense { inputs: PATCH_PIXELS, outputs: 1, activation: Activation::Identity, offset: 0 };
    let apply = |layers| {
        // The pixel to the right, plus ten times the one above, plus a half.
        let parameters = [0.0, 10.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.5];
        run(&Network { inputs: 6, layers }, &parameters, &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0])
            .output()
            .clone()
    };
    assert_eq!(apply(vec![Layer::Convolution(image, filter)]), [2.5, 3.5, 0.5, 15.5, 26.5, 30.5]);
    assert_eq!(apply(vec![Layer::Pool(image)]), [5.0, 6.0]);
}

#[test]
fn absorbed_normalisation_gives_what_the_minibatch_gave() {
    let (network, rng) = (convolutional(&[6, 4], Activation::Relu), &mut random::seeded(1));
    let (x, mut parameters) =
        (matrix::normal(100, 15, rng), matrix::normal(1, network.end(), rng).into_values());
    let expected = run(&network.normalised(), &parameters, x.values());
    network.absorb_normalisation(&Cpu, &mut parameters, &x, &Progress::default()).unwrap();
    let found = run(&network, &parameters, x.values());
    found.output().iter().zip(expected.output()).for_each(|(&a, &b)| assert_close(a, b, 1e-4));
}

#[test]
fn carried_inputs_come_out_unchanged() {
    for (activation, hidden) in ACTIVATIONS.into_iter().zip([&[][..], &[4], &[7, 5]]) {
        let network = Network::dense(3, hidden, 4, activation, 0);
        let mut parameters = vec![0.0; network.end()];
        network.initialise(&mut parameters, 0.1, &mut random::seeded(1));
        network.set_linear_map(&mut parameters, &matrix::identity(3, 3), &matrix::identity(4, 3));
        let tape = run(&network, &parameters, &[-1.5, 0.5, 3.0]);
        assert_close(tape.output()[0], -1.5, 0.011);
        assert_close(tape.output()[1], 0.5, 0.011);
    }
}

#[test]
fn threads_that_share_a_shard_change_no_bit() {
    let dense = Network::dense(3, &[70, 5], 2, Activation::Silu, 4);
    for network in [dense.normalised(), dense, convolutional(&[3], Activation::Relu)] {
        let pass = || {
            let (rng, rows) = (&mut random::seeded(1), 101);
            let parameters = matrix::normal(1, network.end(), rng).into_values();
            let mut tape = network.training_tape(&Cpu, rows).in_minibatch(rows);
            Cpu.upload(matrix::normal(rows, network.inputs, rng).values(), tape.input());
            network.forward(&Cpu, &parameters, rows, &mut tape);
            let (y, delta) = tape.output_and_delta();
            delta.copy_from_slice(y);
            let mut gradient = vec![0.0; parameters.len()];
            network.backward(&Cpu, &parameters, rows, &mut tape, &mut gradient, true);
            [tape.output().clone(), tape.input_delta().clone(), gradient]
        };
        let [alone, two, four] = [1, 2, 9].map(|threads| with_threads(threads, pass).unwrap());
        assert!(alone == two && alone == four);
    }
}
