//! Runs a *chain* of consecutive dense layers in one kernel launch. `kernels/dense.cu` defines the
//! `Chain` and `Link` structs that are packed here.

use super::launch::{Argument, Grid, TILE};
use super::{Buffer, Cuda};
use crate::compute::backend::Stack;
use crate::compute::nn::{Activation, Dense, Layer};
use std::ops::Range;

/// The most layers in a chain, as in `kernels/dense.cu`.
const MAX_LINKS: usize = 8;
/// The size in 64-bit words of the kernel's `Link`, which describes one layer.
const LINK: usize = 7;
/// The rows in a thin tile. A square tile has [`TILE`] rows.
const THIN_ROWS: usize = 16;
/// A layer with more inputs or outputs than this is launched alone, so that its columns can be
/// shared among blocks.
const MAX_WIDTH: usize = 256;
/// The number of multiprocessors in a modest GPU. Thin tiles are used if square ones would make
/// fewer blocks than this.
const ENOUGH_BLOCKS: usize = 40;

/// Splits the layers into index ranges that run together: a chain of dense layers, or any one
/// layer.
pub fn runs(layers: &[Layer]) -> Vec<Range<usize>> {
    let narrow = |layer: &Layer| match layer {
        Layer::Dense(dense) => dense.inputs.max(dense.outputs) <= MAX_WIDTH,
        _ => false,
    };
    let runs = layers.chunk_by(|a, b| narrow(a) && narrow(b)).flat_map(|run| run.chunks(MAX_LINKS));
    let place =
        |end: &mut usize, run: &[Layer]| Some(std::mem::replace(end, *end + run.len())..*end);
    runs.scan(0, place).collect()
}

/// The buffers of a pass. In a forward pass `deltas` is empty, and `slopes` may be.
pub struct Buffers<'a> {
    pub values: &'a [Buffer],
    pub slopes: &'a [Buffer],
    pub deltas: &'a [Buffer],
    pub through_input: bool,
}

impl Buffers<'_> {
    /// Pointers to a layer's x, y, slope, dx and dy. Any that the layer does not need is null.
    pub fn of(&self, stack: &Stack<Buffer>, index: usize) -> [Argument; 5] {
        let layer = &stack.layers[index];
        let activated =
            layer.weights().is_some_and(|dense| dense.activation != Activation::Identity);
        [
            (self.values.get(index), layer.inputs()),
            (self.values.get(index + 1), layer.outputs()),
            (self.slopes.get(index).filter(|_| activated), layer.outputs()),
            (self.deltas.get(index).filter(|_| index > 0 || self.through_input), layer.inputs()),
            (self.deltas.get(index + 1), layer.outputs()),
        ]
        .map(|(buffer, width)| buffer.map(|buffer| buffer.head(stack.rows * width)).into())
    }
}

pub struct Chain<'a> {
    stack: &'a Stack<'a, Buffer>,
    layers: Vec<Dense>,
    /// The range of the network's parameters that belongs to these layers.
    span: Range<usize>,
    /// The kernel's `Chain` argument, packed into words.
    record: Vec<u64>,
}

impl<'a> Chain<'a> {
    pub fn new(stack: &'a Stack<Buffer>, run: Range<usize>, buffers: &Buffers) -> Self {
        let layers =
            Vec::from_iter(stack.layers[run.clone()].iter().filter_map(Layer::weights).copied());
        let (mut span, mut record) = (layers[0].offset..layers[0].offset, vec![]);
        for (index, layer) in run.zip(&layers) {
            assert_eq!(layer.offset, span.end, "a network's parameters have no gaps");
            record.extend(buffers.of(stack, index).map(Argument::bits));
            let sizes = [[span.len(), layer.activation as usize], [layer.inputs, layer.outputs]];
            record.extend(sizes.map(|[low, high]| low as u64 | (high as u64) << 32));
            span.end = layer.parameters().end;
        }
        record.resize(MAX_LINKS * LINK, 0);
        Self { stack, layers, span, record }
    }

    pub fn forward(&self, cuda: &Cuda) {
        self.run_through(cuda, ["dense_forward", "thin_forward"], self.layers[0].outputs);
    }

    pub fn backward(&self, cuda: &Cuda, gradient: &Buffer) {
        self.run_through(cuda, ["dense_backward", "thin_backward"], self.layers[0].inputs);
        let (rows, len) = (self.stack.rows, self.span.len());
        let tiles =
            self.layers.iter().map(|layer| Grid::tiles(layer.inputs + 1, layer.outputs).blocks());
        cuda.in_slices(rows, len, gradient.part(self.span.clone()), |count, slice_rows, slices| {
            let rest = [slice_rows.into(), len.into(), slices];
            self.launch(cuda, "dense_gradient", Grid(tiles.sum(), 1, count), &rest);
        });
    }

    /// Launches the `square` or the `thin` kernel. `cols` is the width of the result, and matters
    /// only for a chain of one layer, whose columns are shared among blocks.
    fn run_through(&self, cuda: &Cuda, [square, thin]: [&str; 2], cols: usize) {
        let (rows, cols) = (self.stack.rows, if self.layers.len() == 1 { cols } else { TILE });
        let (kernel, grid) = match Grid::tiles(rows, cols) {
            grid if grid.blocks() >= ENOUGH_BLOCKS => (square, grid),
            Grid(_, across, _) => (thin, Grid(rows.div_ceil(THIN_ROWS), across, 1)),
        };
        self.launch(cuda, kernel, grid, &[self.stack.parameters.part(self.span.clone())]);
    }

    fn launch(&self, cuda: &Cuda, kernel: &str, grid: Grid, rest: &[Argument]) {
        let sizes = [self.layers.len(), self.stack.rows].map(Argument::from);
        cuda.launch(kernel, grid, &self.record, &[&sizes, rest].concat());
    }
}
