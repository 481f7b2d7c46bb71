//! Filters, branches and logged epochs in a version-2 checkpoint.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::monitors::SensorMonitorV2;
use super::rows::RowV2;
use super::values::{BytesV2, is_default};
use super::variables::{NominalStateV2, SlipTargetV2};
use super::{Checked, Inconsistency, Loader, Saver, count, require, small_count};
use crate::estimator::branch::{Branch, FilterState, ResidualSum};
use crate::estimator::log::{EpochLog, LoggedEpoch, Selection};
use crate::estimator::monitors::sensors::SensorMonitor;
use crate::estimator::scheduler::ControlInput;
use crate::estimator::step::{EpochFit, OneSidedMonitor, StartupRelinearization, Transition};
use crate::solver::filter::{DiffuseParts, Filter, FilterParts};

/// One line of estimates: the published one, a candidate for a reset, or a hypothesis of an alignment.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct BranchV2 {
    pub state: FilterStateV2,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub startup: Option<Box<StartupV2>>,
}

/// An estimate with its uncertainty, between two epochs. The fields follow [`FilterState`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct FilterStateV2 {
    pub nominal: NominalStateV2,
    /// The covariance is U D Uᵀ with a unit upper triangular U. These are its entries above the diagonal,
    /// column by column.
    pub u: Vec<f64>,
    /// The diagonal of D.
    pub d: Vec<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub diffuse: Option<DiffuseV2>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_estimate: Option<NominalStateV2>,
    pub residuals: ResidualSumV2,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pseudo_residuals: ResidualSumV2,
    #[serde(default, skip_serializing_if = "is_default")]
    pub one_sided_faults: OneSidedFaultsV2,
}

/// The part of the error that began without a prior. The fields are those of [`DiffuseParts`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct DiffuseV2 {
    pub directions: Vec<Vec<f64>>,
    pub magnitudes: Vec<Vec<f64>>,
    pub r: Vec<f64>,
    pub z: Vec<f64>,
    pub column_squares: Vec<f64>,
    pub updates_since_rank_gain: u32,
}

/// A weighted sum of squared residuals, with its degrees of freedom.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::persist) struct ResidualSumV2 {
    pub squares: f64,
    pub redundancy: u64,
}

/// How frequent one-sided faults have been. The fields are those of [`OneSidedMonitor`].
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::persist) struct OneSidedFaultsV2 {
    pub marginal_share: f64,
    pub epochs: u32,
}

/// The first epochs of a nonlinear model. The fields follow [`StartupRelinearization`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct StartupV2 {
    pub before: FilterStateV2,
    pub epochs: Vec<LoggedEpochV2>,
    pub value_count: usize,
    pub has_guessed: bool,
    pub epochs_since_guess: u32,
    pub is_static: bool,
    pub settled_epochs: u32,
}

/// The inputs of a past epoch, and the decisions about it. Its results are recomputed by running it again.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct LoggedEpochV2 {
    pub rows: Vec<RowV2>,
    /// The seconds since the previous epoch, or `None` for the first epoch of the stream.
    pub dt: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub control: Option<ControlInputV2>,
    /// Whether the epoch does not count towards the length of the slip window.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_minor: bool,
    /// What the sensors had done up to this epoch. It is left out if it follows from the previous epoch's and from
    /// this epoch's rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensors: Option<SensorMonitorV2>,
    #[serde(default, skip_serializing_if = "TransitionV2::is_continue")]
    pub transition: TransitionV2,
    #[serde(default, skip_serializing_if = "is_default")]
    pub selection: SelectionV2,
}

/// The control samples from one epoch to the next.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct ControlInputV2 {
    /// The list of the model's samples, as MessagePack.
    pub samples: BytesV2,
    /// The seconds that each sample covers.
    pub durations: Vec<f64>,
}

/// How a branch entered an epoch. The variants follow [`Transition`].
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::persist) enum TransitionV2 {
    #[default]
    Continue,
    Slip(Vec<SlipTargetV2>),
    Release {
        keys: Vec<Arc<str>>,
        rates: Vec<Arc<str>>,
    },
    Restart,
    Align(Option<u32>),
}

/// Which of an epoch's values are used when it is run again. The variants are those of [`Selection`].
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::persist) enum SelectionV2 {
    #[default]
    Tested,
    Reinstated,
    Cells(Vec<(usize, usize)>),
}

impl TransitionV2 {
    fn is_continue(&self) -> bool {
        matches!(self, Self::Continue)
    }

    fn save(transition: &Transition) -> Self {
        match transition {
            Transition::Continue => Self::Continue,
            // Only the confirmation of a slip measures its size, and that branch never outlives its epoch.
            Transition::Slip { targets, measured: _ } => Self::Slip(SlipTargetV2::save_all(targets)),
            Transition::Release { keys, rates } => Self::Release { keys: keys.clone(), rates: rates.clone() },
            Transition::Restart => Self::Restart,
            Transition::Align(hypothesis) => Self::Align(*hypothesis),
        }
    }
}

impl ControlInputV2 {
    pub(super) fn save(ControlInput { samples, durations }: &ControlInput) -> Self {
        Self { samples: BytesV2(samples.encode()), durations: durations.clone() }
    }
}

impl ResidualSumV2 {
    fn save(&ResidualSum { squares, redundancy }: &ResidualSum) -> Self {
        Self { squares, redundancy }
    }

    fn load(self) -> Checked<ResidualSum> {
        Ok(ResidualSum { squares: self.squares, redundancy: count(self.redundancy)? })
    }
}

impl Saver<'_> {
    pub(super) fn branch(&mut self, branch: &Branch) -> BranchV2 {
        BranchV2 {
            state: self.filter_state(&branch.state),
            startup: branch.startup.as_deref().map(|startup| Box::new(self.startup(startup))),
        }
    }

    pub(in crate::persist) fn filter_state(&mut self, state: &FilterState) -> FilterStateV2 {
        let FilterState { nominal, filter, first_estimate, residuals, pseudo_residuals, one_sided } = state;
        let FilterParts { u, d, diffuse } = filter.to_parts();
        FilterStateV2 {
            nominal: self.nominal_state(nominal),
            u,
            d,
            diffuse: diffuse.map(|parts| {
                let DiffuseParts { directions, magnitudes, r, z, column_squares, updates_since_rank_gain } =
                    parts;
                DiffuseV2 { directions, magnitudes, r, z, column_squares, updates_since_rank_gain }
            }),
            first_estimate: first_estimate.as_ref().map(|state| self.nominal_state(state)),
            residuals: ResidualSumV2::save(residuals),
            pseudo_residuals: ResidualSumV2::save(pseudo_residuals),
            one_sided_faults: OneSidedFaultsV2 {
                marginal_share: one_sided.marginal_share,
                epochs: one_sided.epochs,
            },
        }
    }

    fn startup(&mut self, startup: &StartupRelinearization) -> StartupV2 {
        let &StartupRelinearization {
            ref before,
            ref log,
            value_count,
            has_guessed,
            epochs_since_guess,
            is_static,
            settled_epochs,
        } = startup;
        StartupV2 {
            before: self.filter_state(before),
            epochs: self.logged_epochs(log),
            value_count,
            has_guessed,
            epochs_since_guess,
            is_static,
            settled_epochs,
        }
    }

    /// Converts the epochs of a log, without their snapshots and fits.
    pub(super) fn logged_epochs(&mut self, log: &EpochLog) -> Vec<LoggedEpochV2> {
        let mut expected: Option<SensorMonitor> = None;
        let save = |epoch: &LoggedEpoch| {
            let LoggedEpoch {
                rows,
                dt,
                control,
                is_major,
                sensors,
                transition,
                selection,
                before: _,
                fit: _,
            } = epoch;
            if let Some(expected) = &mut expected {
                expected.observe(rows);
            }
            let is_expected = expected.as_ref() == Some(sensors);
            if !is_expected {
                expected = Some(sensors.clone());
            }
            LoggedEpochV2 {
                rows: self.rows(rows),
                dt: *dt,
                control: control.as_ref().map(ControlInputV2::save),
                is_minor: !is_major,
                sensors: (!is_expected).then(|| SensorMonitorV2::save(sensors)),
                transition: TransitionV2::save(transition),
                selection: match selection {
                    Selection::Tested => SelectionV2::Tested,
                    Selection::Reinstated => SelectionV2::Reinstated,
                    Selection::Cells(cells) => SelectionV2::Cells(cells.clone()),
                },
            }
        };
        log.iter().map(save).collect()
    }
}

impl Loader<'_> {
    pub(super) fn branch(&self, stored: BranchV2) -> Checked<Branch> {
        let mut branch = Branch::at(self.filter_state(stored.state)?);
        branch.startup = stored.startup.map(|startup| self.startup(*startup).map(Box::new)).transpose()?;
        Ok(branch)
    }

    pub(super) fn filter_state(&self, stored: FilterStateV2) -> Checked<FilterState> {
        let nominal = self.nominal_state(stored.nominal)?;
        require(stored.d.len() == nominal.variables.len(), "covariance")?;
        let diffuse = stored.diffuse.map(|stored| {
            let DiffuseV2 { directions, magnitudes, r, z, column_squares, updates_since_rank_gain } = stored;
            DiffuseParts { directions, magnitudes, r, z, column_squares, updates_since_rank_gain }
        });
        let filter = Filter::from_parts(FilterParts { u: stored.u, d: stored.d, diffuse });
        let first_estimate = stored.first_estimate.map(|state| self.nominal_state(state)).transpose()?;
        if let Some(first_estimate) = &first_estimate {
            require(
                first_estimate.variables.table().has_same_structure(nominal.variables.table()),
                "variables",
            )?;
        }
        require(stored.pseudo_residuals.redundancy <= stored.residuals.redundancy, "counters")?;
        let OneSidedFaultsV2 { marginal_share, epochs } = stored.one_sided_faults;
        require((0.0..=1.0).contains(&marginal_share), "share of one-sided faults")?;
        Ok(FilterState {
            nominal,
            filter: filter.ok_or(Inconsistency("covariance"))?,
            first_estimate,
            residuals: stored.residuals.load()?,
            pseudo_residuals: stored.pseudo_residuals.load()?,
            one_sided: OneSidedMonitor { marginal_share, epochs },
        })
    }

    fn startup(&self, stored: StartupV2) -> Checked<StartupRelinearization> {
        require(stored.epochs.iter().skip(1).all(|epoch| epoch.dt.is_some()), "epochs")?;
        Ok(StartupRelinearization {
            before: self.filter_state(stored.before)?,
            log: self.logged_epochs(stored.epochs)?.into_iter().collect(),
            value_count: small_count(stored.value_count)?,
            has_guessed: stored.has_guessed,
            epochs_since_guess: small_count(stored.epochs_since_guess)?,
            is_static: stored.is_static,
            settled_epochs: small_count(stored.settled_epochs)?,
        })
    }

    pub(super) fn logged_epochs(&self, stored: Vec<LoggedEpochV2>) -> Checked<Vec<LoggedEpoch>> {
        let mut epochs: Vec<LoggedEpoch> = Vec::new();
        for epoch in stored {
            epochs.push(self.logged_epoch(epoch, epochs.last())?);
        }
        Ok(epochs)
    }

    fn logged_epoch(&self, stored: LoggedEpochV2, previous: Option<&LoggedEpoch>) -> Checked<LoggedEpoch> {
        let rows = self.epoch_rows(stored.rows)?;
        let sensors = match stored.sensors {
            Some(sensors) => sensors.load(self.schema())?,
            None => {
                let mut sensors = previous.ok_or(Inconsistency("sensors"))?.sensors.clone();
                sensors.observe(&rows);
                sensors
            }
        };
        let selection = match stored.selection {
            SelectionV2::Tested => Selection::Tested,
            SelectionV2::Reinstated => Selection::Reinstated,
            SelectionV2::Cells(cells) => {
                require(cells.iter().all(|&(row, _)| row < rows.len()), "epochs")?;
                Selection::Cells(cells)
            }
        };
        let transition = match stored.transition {
            TransitionV2::Continue => Transition::Continue,
            TransitionV2::Slip(targets) => {
                Transition::Slip { targets: SlipTargetV2::load_all(targets, self.schema())?, measured: 0 }
            }
            TransitionV2::Release { keys, rates } => Transition::Release { keys, rates },
            TransitionV2::Restart => Transition::Restart,
            TransitionV2::Align(hypothesis) => Transition::Align(hypothesis),
        };
        Ok(LoggedEpoch {
            rows,
            dt: stored.dt,
            control: stored.control.map(|control| self.control_input(control)).transpose()?,
            is_major: !stored.is_minor,
            sensors,
            transition,
            selection,
            before: None,
            fit: EpochFit::default(),
        })
    }

    pub(super) fn control_input(&self, stored: ControlInputV2) -> Checked<ControlInput> {
        let decode = || {
            let control = self.system().control()?;
            let samples = control.decode_samples(&stored.samples.0)?;
            (control.sample_count(&samples) == stored.durations.len()).then_some(samples)
        };
        let samples = decode().ok_or(Inconsistency("control samples"))?;
        Ok(ControlInput { samples, durations: stored.durations })
    }
}
