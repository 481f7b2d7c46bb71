//! What an IMU has sensed lately, and whether that is steady.

use nalgebra::Vector3;

use super::Sample;
use crate::model::Lately;
use crate::persist::codec::stored;

/// Steadiness is judged on the means of so many blocks of so many seconds, in which vibration cancels.
const BLOCKS: usize = 4;
const BLOCK: f64 = 0.25;
/// How far those means scatter on a platform at rest, beyond their white noise: rad/s and m/s².
const SHAKE: [f64; 2] = [0.008, 0.06];
/// The memories of `now` and `earlier`, and so the seconds by which they lag. The first takes the vibration out.
pub(in crate::models::ins) const LAGS: [f64; 2] = [0.06, 0.2];
/// The memory of the mean while it is not steady. Seconds.
pub(in crate::models::ins) const MEMORY: f64 = 1.0;

#[derive(Debug, Default)]
pub(super) struct Recent {
    /// The largest scatter that is steady, squared.
    most_scatter: [f64; 2],
    lately: Lately,
    /// The newest first; then the integrals of the one that is being filled, and its seconds.
    blocks: [Sample; BLOCKS],
    filling: (Sample, f64),
    /// The mean of the blocks, if they are steady.
    steady: Option<Sample>,
}
stored!(Recent { most_scatter, lately, blocks, filling, steady });

impl Recent {
    /// `white` has the spectral densities of the noise.
    pub(super) fn new(white: &Sample) -> Self {
        let most_scatter = [0, 1].map(|k| SHAKE[k] * SHAKE[k] + 3.0 * white[k].sum() / BLOCK);
        Self { most_scatter, ..Self::default() }
    }

    /// After a gap.
    pub(super) fn forget(&mut self) {
        (self.lately, self.filling, self.steady) = Default::default();
    }

    /// Takes a sample that stands for `step` seconds.
    pub(super) fn take(&mut self, sample: &Sample, step: f64) {
        let Lately { now, earlier, mean, sensing, quiet } = &mut self.lately;
        *sensing += step;
        for (kept, memory) in [(&mut *now, LAGS[0]), (earlier, LAGS[1]), (mean, MEMORY)] {
            // An earlier force is turned into the axes of now.
            let (share, turn): (f64, Vector3<f64>) = (step / sensing.min(memory + step), sample[0] * step);
            let swing = turn.cross(&kept[1]);
            kept[1] += turn.cross(&swing) / 2.0 - swing;
            *kept = [0, 1].map(|k| kept[k] + (sample[k] - kept[k]) * share);
        }

        self.filling = ([0, 1].map(|k| self.filling.0[k] + sample[k] * step), self.filling.1 + step);
        if self.filling.1 >= BLOCK {
            let (sums, span) = std::mem::take(&mut self.filling);
            self.blocks.rotate_right(1);
            self.blocks[0] = sums.map(|sum| sum / span);
            let middle = [0, 1]
                .map(|k| self.blocks.iter().map(|block| block[k]).sum::<Vector3<f64>>() / BLOCKS as f64);
            let scatter = |k: usize| {
                self.blocks.iter().map(|block| (block[k] - middle[k]).norm_squared()).sum::<f64>()
                    / BLOCKS as f64
            };
            self.steady = (0..2).all(|k| scatter(k) <= self.most_scatter[k]).then_some(middle);
        }
        // A start must not wait for its block to fill.
        self.steady.take_if(|middle| (now[1] - middle[1]).norm_squared() > 16.0 * self.most_scatter[1]);
        *quiet = if self.steady.is_some() { *quiet + step } else { 0.0 };
    }

    pub(super) fn lately(&self) -> Lately {
        Lately { mean: self.steady.unwrap_or(self.lately.mean), ..self.lately }
    }
}
