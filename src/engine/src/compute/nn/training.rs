//! The training loop of every network: Adam or RMSProp, with gradient clipping and a learning-rate
//! schedule.

use crate::compute::backend::{
    Backend, Destination, Moments, ShardGradient, Update, threads_per_shard,
};
use crate::compute::simd;
use crate::compute::threads::with_helpers_awake;
use crate::{Error, Progress, Result};
use serde::Deserialize;
use std::ops::Range;

/// Losses stay on the device for this many steps, since reading them makes the host wait.
const LOG_STEPS: usize = 128;

/// A loss over minibatches. A minibatch is split into shards of consecutive rows, and each shard
/// goes through the whole network independently.
pub trait Objective<B: Backend> {
    fn shards(&self) -> usize;

    /// The ranges of parameters whose gradients are clipped separately. With `None`, the whole
    /// gradient is clipped as one vector.
    fn groups(&self) -> Option<Vec<Range<usize>>> {
        None
    }

    /// Draws a minibatch, and writes each shard's part of the mean loss and of its gradient.
    fn evaluate(
        &mut self,
        parameters: &B::Buffer,
        step: Step,
        parts: &mut [ShardGradient<B::Buffer>],
    );
}

#[derive(Clone, Copy)]
pub struct Step {
    pub number: usize,
    /// The share of training that is over, for terms that fade in or out.
    pub elapsed: f32,
}

impl Step {
    /// This step's entry in a [`ShardGradient`]'s `losses`, which is a ring buffer.
    pub fn loss_entry<Buffer>(self, losses: &mut Buffer) -> Destination<'_, Buffer> {
        Destination(losses, self.number % LOG_STEPS)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Decay {
    Constant,
    #[cfg_attr(test, default)]
    Linear,
    Cosine,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Optimiser {
    #[cfg_attr(test, default)]
    Adam,
    /// Adam without momentum.
    #[serde(rename = "rmsprop")]
    RmsProp,
}

#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    pub optimiser: Optimiser,
    pub steps: usize,
    pub learning_rate: f32,
    /// The share of steps over which the rate rises from zero.
    pub warmup: f32,
    pub decay: Decay,
    /// A gradient with a larger Euclidean norm is scaled down to this norm.
    pub clip_norm: f32,
    /// The decay of the running mean of squared gradients: Adam's β₂.
    pub variance_decay: f32,
}

pub struct Trained {
    pub parameters: Vec<f32>,
    /// The loss at each step.
    pub losses: Vec<f32>,
}

/// Adam's β₁.
const MOMENTUM_DECAY: f32 = 0.9;

impl Schedule {
    fn rate(&self, step: usize) -> f32 {
        let elapsed = step as f32 / self.steps as f32;
        let rise = ((step + 1) as f32 / (self.warmup * self.steps as f32)).min(1.0);
        let fall = match self.decay {
            Decay::Constant => 1.0,
            Decay::Linear => 1.0 - elapsed,
            Decay::Cosine => 0.5 + 0.5 * (std::f32::consts::PI * elapsed).cos(),
        };
        self.learning_rate * rise * fall
    }

    fn update(&self, step: usize, range: Range<usize>) -> Update {
        let unbias = |decay: f32| 1.0 / (1.0 - decay.powf((step + 1) as f32));
        let momentum_decay = if self.optimiser == Optimiser::Adam { MOMENTUM_DECAY } else { 0.0 };
        Update {
            range,
            clip_norm: self.clip_norm,
            momentum_decay,
            variance_decay: self.variance_decay,
            rate: self.rate(step) * unbias(momentum_decay),
            variance_scale: unbias(self.variance_decay),
        }
    }
}

/// Minimises `objective` from the `initial` parameters. `stage` names the work in progress reports
/// and errors.
pub fn train<B: Backend>(
    backend: &B,
    stage: &'static str,
    objective: &mut impl Objective<B>,
    mut initial: Vec<f32>,
    schedule: &Schedule,
    progress: &Progress,
) -> Result<Trained> {
    let zeros = || backend.zeros(initial.len());
    let mut parameters = backend.buffer_from(&initial);
    let mut moments = Moments { momentum: zeros(), variance: zeros(), scratch: zeros() };
    let part = |_| ShardGradient { gradient: zeros(), losses: backend.zeros(LOG_STEPS) };
    let mut parts: Vec<_> = (0..objective.shards()).map(part).collect();
    let groups = objective.groups().unwrap_or_else(|| Vec::from_iter(Some(0..initial.len())));
    let mut losses = vec![0.0; schedule.steps];

    progress.begin(stage, schedule.steps);
    let helpers = parts.len() * threads_per_shard::<B>(parts.len()) - 1;
    // Takes up to `LOG_STEPS` steps, and then reads their losses back from the device.
    let run_stretch = |(stretch, losses): (usize, &mut [f32])| {
        for number in (stretch * LOG_STEPS..).take(losses.len()) {
            let step = Step { number, elapsed: number as f32 / schedule.steps as f32 };
            objective.evaluate(&parameters, step, &mut parts);
            for group in &groups {
                let update = schedule.update(number, group.clone());
                backend.optimise(&update, &parts, &mut moments, &mut parameters);
            }
            progress.advance(1)?;
        }
        for part in &parts {
            let mut logged = [0.0; LOG_STEPS];
            backend.download(&part.losses, &mut logged)?;
            simd::add_scaled(losses, 1.0, &logged);
        }
        if losses.iter().all(|loss| loss.is_finite()) {
            Ok(())
        } else {
            Err(Error::Diverged(stage))
        }
    };
    with_helpers_awake(helpers, || {
        losses.chunks_mut(LOG_STEPS).enumerate().try_for_each(run_stretch)
    })?;

    backend.download(&parameters, &mut initial)?;
    if initial.iter().any(|value| value.is_nan() || value.abs() > RUNAWAY_WEIGHT) {
        return Err(Error::Diverged(stage));
    }
    Ok(Trained { parameters: initial, losses })
}

/// A weight beyond this size counts as divergence. Inputs have unit scale, so healthy weights stay
/// near 1, and Adam with clipping can drift far from there without ever overflowing.
const RUNAWAY_WEIGHT: f32 = 100.0;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::backend::Cpu;
    use crate::testing::{assert_close, schedule};

    /// ½ ‖w − target‖²
    struct Bowl([f32; 2], Option<Vec<Range<usize>>>);

    impl Objective<Cpu> for Bowl {
        fn shards(&self) -> usize {
            1
        }

        fn groups(&self) -> Option<Vec<Range<usize>>> {
            self.1.clone()
        }

        fn evaluate(&mut self, w: &Vec<f32>, step: Step, parts: &mut [ShardGradient<Vec<f32>>]) {
            parts[0].gradient = vec![w[0] - self.0[0], w[1] - self.0[1]];
            let Destination(losses, at) = step.loss_entry(&mut parts[0].losses);
            losses[at] = simd::squared_distance(w, &self.0) / 2.0;
        }
    }

    fn descend(schedule: Schedule, progress: &Progress) -> Result<Trained> {
        train(&Cpu, "bowl", &mut Bowl([3.0, -0.5], None), vec![0.0; 2], &schedule, progress)
    }

    #[test]
    fn follows_textbook_adam_with_clipping() {
        let plan =
            Schedule { warmup: 0.0, decay: Decay::Constant, clip_norm: 2.0, ..schedule(25, 0.1) };
        let (mut w, mut m, mut v) = ([0f64; 2], [0f64; 2], [0f64; 2]);
        for t in 1..=25 {
            let g = [w[0] - 3.0, w[1] + 0.5];
            let g = g.map(|part| part * (2.0 / g[0].hypot(g[1])).min(1.0));
            for i in 0..2 {
                m[i] = 0.9 * m[i] + 0.1 * g[i];
                v[i] = 0.99 * v[i] + 0.01 * g[i] * g[i];
                w[i] -=
                    0.1 * m[i] / (1.0 - 0.9f64.powi(t)) / (v[i] / (1.0 - 0.99f64.powi(t))).sqrt();
            }
        }
        let found = descend(plan, &Progress::default()).unwrap().parameters;
        assert_close(found[0], w[0], 1e-4);
        assert_close(found[1], w[1], 1e-4);
    }

    #[test]
    fn follows_textbook_rmsprop_with_each_group_clipped_alone() {
        let plan = Schedule {
            optimiser: Optimiser::RmsProp,
            warmup: 0.0,
            decay: Decay::Constant,
            ..schedule(25, 0.1)
        };
        let bowl = &mut Bowl([3.0, -0.5], Some(vec![0..1, 1..2]));
        let found = train(&Cpu, "bowl", bowl, vec![0.0; 2], &plan, &Progress::default()).unwrap();
        for (found, target) in found.parameters.into_iter().zip([3.0, -0.5]) {
            let (mut w, mut v) = (0f64, 0f64);
            for t in 1..=25 {
                let g = (w - target).clamp(-1.0, 1.0);
                v = 0.99 * v + 0.01 * g * g;
                w -= 0.1 * g / (v / (1.0 - 0.99f64.powi(t))).sqrt();
            }
            assert_close(found, w, 1e-4);
        }
    }

    #[test]
    fn rates_rise_then_fall() {
        let rate = |decay, step| Schedule { warmup: 0.1, decay, ..schedule(100, 2.0) }.rate(step);
        assert_close(rate(Decay::Constant, 4), 1.0, 1e-6);
        assert_close(rate(Decay::Constant, 99), 2.0, 1e-6);
        assert_close(rate(Decay::Linear, 75), 0.5, 1e-6);
        assert_close(rate(Decay::Cosine, 75), 1.0 - 0.5f64.sqrt(), 1e-6);
    }

    #[test]
    fn reports_divergence_and_cancellation() {
        let progress = Progress::default();
        assert_eq!(descend(schedule(5, 1e30), &progress).err(), Some(Error::Diverged("bowl")));
        progress.cancel();
        assert_eq!(descend(schedule(5, 0.1), &progress).err(), Some(Error::Cancelled));
    }
}
