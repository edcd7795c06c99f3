//! The derivative of each cell's coordinates with respect to each input feature, by backpropagation
//! through the map, the VAE, batch correction and preprocessing.

use crate::cell_model::vae::{Tap, Vae};
use crate::cell_model::{CellModel, Query};
use crate::compute::backend::{Cpu, Likelihood, Memory};
use crate::compute::matrix::{self, BLOCK_ROWS, Blocks};
use crate::compute::nn::{Network, Tape};
use crate::compute::simd;
use crate::embedding::Embedder;
use crate::embedding::parametric::ParametricMap;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Serialize;

#[derive(Serialize)]
pub struct Axes {
    /// [cells, components · wanted], with all the wanted features of one component together.
    /// Derivatives are with respect to the transformed values, such as log-normalised counts.
    pub derivatives: Matrix,
    /// The standard deviation of each wanted feature's transformed values, among these cells.
    pub spreads: Vec<f64>,
}

/// `wanted` holds indices into the features that the model selected.
pub fn feature_axes(
    model: &CellModel,
    Embedder { map, prototypes, .. }: &Embedder,
    query: &Query,
    wanted: &[usize],
    progress: &Progress,
) -> Result<Axes> {
    let (preprocessor, reader) = (&model.preprocessor, &query.reader);
    let (unaligned, features) =
        (preprocessor.apply(reader, progress)?, model.prepare(query, progress)?.features);
    let shape = (features.nrows(), map.components * wanted.len());
    let derivatives = Blocks::HOST.fill(
        shape,
        progress,
        |_| Link::chain(model.vae(), map, prototypes.is_none()),
        |chain, block, out| {
            let (cells, rows) = (Vec::from_iter(block.clone()), block.len());
            let ends = chain
                .iter_mut()
                .fold(features.block(block).to_vec(), |x, link| link.forward(rows, &x));
            // `by_x` is a coordinate's derivative with respect to x. `ends` are the outputs of the
            // chain: the prototypes' inputs, or else the coordinates themselves.
            let by_ends = match prototypes {
                Some(prototypes) => prototypes
                    .derivatives(&matrix::from_values(rows, map.inputs, ends), progress)?,
                None => Vec::from_iter((0..map.components).map(|component| {
                    Matrix::from_shape_fn((rows, map.components), |(_, col)| {
                        f32::from(col == component)
                    })
                })),
            };
            let mut by_input = Matrix::zeros((rows, reader.width()));
            let slopes = preprocessor.slopes(reader, &cells);
            for (component, by_end) in by_ends.into_iter().enumerate() {
                let mut by_feature = chain
                    .iter_mut()
                    .rev()
                    .fold(by_end.into_values(), |dy, link| link.backward(rows, &dy));
                for (&cell, gradient) in cells.iter().zip(by_feature.chunks_mut(features.ncols())) {
                    if let Some(batches) = query.batches {
                        model.alignment.shifts[batches[cell]]
                            .remove_backward(unaligned.row_slice(cell), gradient);
                    }
                }
                match &preprocessor.rotation {
                    Some(rotation) => simd::product(
                        matrix::view(&by_feature, rows, features.ncols()),
                        rotation.t(),
                        by_input.values_mut(),
                    ),
                    None => by_input.values_mut().copy_from_slice(&by_feature),
                }
                for (row, out) in out.chunks_exact_mut(shape.1).enumerate() {
                    for (out, &slot) in out[component * wanted.len()..].iter_mut().zip(wanted) {
                        *out = by_input[[row, slot]] * slopes[[row, slot]];
                    }
                }
            }
            Ok(())
        },
    )?;
    let variances = reader.moments(&Vec::from_iter(0..features.nrows()), progress)?.variance;
    Ok(Axes { derivatives, spreads: wanted.iter().map(|&slot| variances[slot].sqrt()).collect() })
}

/// One network in the chain from the features to the coordinates.
struct Link<'a> {
    network: Network,
    parameters: &'a Vec<f32>,
    /// The number of leading outputs that are passed on. The encoder passes on only its means.
    kept: usize,
    /// Outputs are converted to this likelihood's means before they are passed on. `Gaussian`
    /// leaves them unchanged.
    likelihood: Likelihood,
    tape: Tape<Cpu>,
    /// Receives the parameters' gradient, which the backward pass always writes.
    unused_gradient: Vec<f32>,
}

impl<'a> Link<'a> {
    /// The VAE's encoder and decoder, if there is a VAE, and then the map's network if
    /// `is_placing`. The map's network is left out when prototypes place the cells.
    fn chain(vae: Option<&'a Vae>, map: &'a ParametricMap, is_placing: bool) -> Vec<Self> {
        let link = |network: Network, parameters: &'a Vec<f32>, kept, likelihood| {
            let (tape, unused_gradient) =
                (network.training_tape(&Cpu, BLOCK_ROWS), parameters.clone());
            Self { network, parameters, kept, likelihood, tape, unused_gradient }
        };
        let denoising = vae.into_iter().flat_map(|vae| {
            let emits =
                if map.tap == Tap::Reconstruction { vae.likelihood } else { Likelihood::Gaussian };
            [
                link(vae.encoder(), &vae.parameters, vae.latent, Likelihood::Gaussian),
                link(vae.decoder_to(map.tap), &vae.parameters, map.inputs, emits),
            ]
        });
        let placing = || link(map.network(), &map.parameters, map.components, Likelihood::Gaussian);
        denoising.chain(is_placing.then(placing)).collect()
    }

    fn forward(&mut self, rows: usize, x: &[f32]) -> Vec<f32> {
        Cpu.upload(x, self.tape.input());
        self.network.forward(&Cpu, self.parameters, rows, &mut self.tape);
        let outputs = self.tape.output().chunks(self.network.outputs()).take(rows);
        let y = outputs.flat_map(|row| &row[..self.kept]);
        y.map(|&y| self.likelihood.mean_and_slope(y).0).collect()
    }

    fn backward(&mut self, rows: usize, dy: &[f32]) -> Vec<f32> {
        let (width, likelihood) = (self.network.outputs(), self.likelihood);
        let (y, delta) = self.tape.output_and_delta();
        delta.fill(0.0);
        for ((delta, y), dy) in
            delta.chunks_mut(width).zip(y.chunks(width)).zip(dy.chunks(self.kept))
        {
            (0..self.kept).for_each(|i| delta[i] = dy[i] * likelihood.mean_and_slope(y[i]).1);
        }
        self.network.backward(
            &Cpu,
            self.parameters,
            rows,
            &mut self.tape,
            &mut self.unused_gradient,
            true,
        );
        self.tape.input_delta()[..rows * self.network.inputs].to_vec()
    }
}
