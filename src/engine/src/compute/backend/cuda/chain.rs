//! Consecutive dense layers, which share a launch. `kernels/dense.cu` has the twin types.

use super::launch::{Argument, Grid, TILE};
use super::{Buffer, Cuda};
use crate::compute::backend::Stack;
use crate::compute::nn::{Activation, Dense, Layer};
use std::ops::Range;

const MAX_LINKS: usize = 8;
/// The 64-bit words of a `Link`.
const LINK: usize = 7;
const THIN_ROWS: usize = 16;
/// A wider layer goes alone, so that its columns can be shared among blocks.
const MAX_WIDTH: usize = 256;
/// The multiprocessors of a modest GPU. Tiles are thin where square ones would be fewer.
const ENOUGH_BLOCKS: usize = 40;

/// Splits layers into chains and single others.
pub fn runs(layers: &[Layer]) -> Vec<Range<usize>> {
    let narrow = |layer: &Layer| matches!(layer, Layer::Dense(own) if own.inputs.max(own.outputs) <= MAX_WIDTH);
    let runs = layers.chunk_by(|a, b| narrow(a) && narrow(b)).flat_map(|run| run.chunks(MAX_LINKS));
    let place =
        |end: &mut usize, run: &[Layer]| Some(std::mem::replace(end, *end + run.len())..*end);
    runs.scan(0, place).collect()
}

/// Those of a pass. Going forward there are no deltas, and may be no slopes.
pub struct Buffers<'a> {
    pub values: &'a [Buffer],
    pub slopes: &'a [Buffer],
    pub deltas: &'a [Buffer],
    pub through_input: bool,
}

impl Buffers<'_> {
    /// A layer's x, y, slope, dx and dy, or null for those that it has no use for.
    pub fn of(&self, stack: &Stack<Buffer>, index: usize) -> [Argument; 5] {
        let layer = &stack.layers[index];
        let activated = layer.weights().is_some_and(|own| own.activation != Activation::Identity);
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
    /// Where their parameters lie.
    own: Range<usize>,
    record: Vec<u64>,
}

impl<'a> Chain<'a> {
    pub fn new(stack: &'a Stack<Buffer>, run: Range<usize>, buffers: &Buffers) -> Self {
        let layers =
            Vec::from_iter(stack.layers[run.clone()].iter().filter_map(Layer::weights).copied());
        let (mut own, mut record) = (layers[0].offset..layers[0].offset, vec![]);
        for (index, layer) in run.zip(&layers) {
            assert_eq!(layer.offset, own.end, "a network's parameters have no gaps");
            record.extend(buffers.of(stack, index).map(Argument::bits));
            let sizes = [[own.len(), layer.activation as usize], [layer.inputs, layer.outputs]];
            record.extend(sizes.map(|[low, high]| low as u64 | (high as u64) << 32));
            own.end = layer.parameters().end;
        }
        record.resize(MAX_LINKS * LINK, 0);
        Self { stack, layers, own, record }
    }

    pub fn forward(&self, cuda: &Cuda) {
        self.run_through(cuda, ["dense_forward", "thin_forward"], self.layers[0].outputs);
    }

    pub fn backward(&self, cuda: &Cuda, gradient: &Buffer) {
        self.run_through(cuda, ["dense_backward", "thin_backward"], self.layers[0].inputs);
        let (rows, len) = (self.stack.rows, self.own.len());
        let tiles = self.layers.iter().map(|own| Grid::tiles(own.inputs + 1, own.outputs).blocks());
        cuda.in_slices(rows, len, gradient.part(self.own.clone()), |count, slice_rows, slices| {
            let rest = [slice_rows.into(), len.into(), slices];
            self.launch(cuda, "dense_gradient", Grid(tiles.sum(), 1, count), &rest);
        });
    }

    /// `cols` is what a lone layer writes.
    fn run_through(&self, cuda: &Cuda, [square, thin]: [&str; 2], cols: usize) {
        let (rows, cols) = (self.stack.rows, if self.layers.len() == 1 { cols } else { TILE });
        let (kernel, grid) = match Grid::tiles(rows, cols) {
            grid if grid.blocks() >= ENOUGH_BLOCKS => (square, grid),
            Grid(_, across, _) => (thin, Grid(rows.div_ceil(THIN_ROWS), across, 1)),
        };
        self.launch(cuda, kernel, grid, &[self.stack.parameters.part(self.own.clone())]);
    }

    fn launch(&self, cuda: &Cuda, kernel: &str, grid: Grid, rest: &[Argument]) {
        let sizes = [self.layers.len(), self.stack.rows].map(Argument::from);
        cuda.launch(kernel, grid, &self.record, &[&sizes, rest].concat());
    }
}
