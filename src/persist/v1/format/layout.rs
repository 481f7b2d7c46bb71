//! A model's declaration in version 1. It is hashed into the fingerprint, and a grown network stores it.

use std::sync::Arc;

use crate::persist::codec::stored;

/// The standard dynamics of one parameter. `noise` is the root of a spectral density; `tau` is in seconds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum DynamicsV1 {
    Constant,
    RandomWalk { noise: f64 },
    ConstantVelocity { noise: f64 },
    ConstantAcceleration { noise: f64 },
    GaussMarkov { sd: f64, tau: f64 },
}
stored! {
    enum DynamicsV1 { 0: Constant, 1: RandomWalk { noise }, 2: ConstantVelocity { noise }, 3:
    ConstantAcceleration { noise }, 4: GaussMarkov { sd, tau } }
}

/// One dimension of a slip.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum SlipPartV1 {
    /// A jump of the parameter with this index.
    Jump(usize),
    /// A lasting bias of the column with this index.
    Bias(usize),
}
stored!(enum SlipPartV1 { 0: Jump(index), 1: Bias(index) });

/// The role of one coordinate of a network's point.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum CoordinateStatusV1 {
    Free,
    Datum,
    Fixed,
    Unused,
}
stored!(enum CoordinateStatusV1 { 0: Free, 1: Datum, 2: Fixed, 3: Unused });

/// How one constraint of a network is evaluated.
#[derive(Debug, Clone)]
pub(in crate::persist) enum RelationV1 {
    /// The constraint with this index among those of the survey.
    Survey(usize),
    /// Σ factor · (x − origin) = 0. Each term is a parameter's index, its factor and its origin.
    Linear(Vec<(usize, f64, f64)>),
}
stored!(enum RelationV1 { 0: Survey(index), 1: Linear(terms) });

frozen! {
    /// A model's parameters and constraints.
    #[derive(Default)]
    struct LayoutV1 {
        /// Each declared parameter, with the index of its first entry in the state vector.
        parameters: Vec<(usize, ParameterV1)>,
        /// The entries of the state vector: each parameter, followed by the rates that its dynamics have.
        unknowns: Vec<UnknownV1>,
        constraints: Vec<ConstraintV1>,
    }

    /// A parameter as its model declared it.
    struct ParameterV1 {
        name: String,
        start: f64,
        /// The prior standard deviations of the value, its rate and its acceleration.
        sds: [Option<f64>; 3],
        dynamics: DynamicsV1,
        /// The name of the group with which it slips.
        group: Option<String>,
        /// The order of the lowest derivative that never jumps.
        steady_from: usize,
        keeps_prior: bool,
        drives_nothing: bool,
        is_reference: bool,
    }

    /// One entry of the state vector.
    struct UnknownV1 {
        name: Arc<str>,
        start: f64,
        prior_sd: Option<f64>,
        /// Whether it is a Gauss-Markov process, whose prior holds at all times.
        stationary: bool,
        /// Whether its prior still holds after a restart.
        keeps_prior: bool,
        /// Whether its effect on other parameters is ignored when its jump is compared with a sensor's bias.
        drives_nothing: bool,
        /// Whether it is a fixed coordinate of a network.
        is_reference: bool,
        /// Whether it never jumps.
        steady: bool,
        is_rate: bool,
        group: Option<Arc<str>>,
    }

    /// A relation among the parameters.
    struct ConstraintV1 {
        name: Arc<str>,
        /// The standard deviation, or `None` if the constraint holds exactly.
        sd: Option<f64>,
        parameters: Vec<usize>,
        /// Whether it is applied only once, and not again after its parameters have moved.
        holds_once: bool,
        /// Its covariances with earlier constraints, each with that constraint's index.
        covariances: Vec<(usize, f64)>,
    }

    /// The bounds on one reported quantity.
    struct LimitV1 {
        name: Arc<str>,
        min: Option<f64>,
        max: Option<f64>,
        displacement: Option<f64>,
        /// The number of epochs after which the baseline of the displacement is taken.
        baseline: Option<u32>,
    }

    /// A point of a network. Each array holds east, north, up, omega, phi and kappa.
    struct PointV1 {
        given: [Option<f64>; 6],
        status: [CoordinateStatusV1; 6],
    }

    /// A network model with the points that its rounds have added.
    struct NetworkGrowthV1 {
        /// The listed points and then the added ones, each with its id.
        points: Vec<(Arc<str>, PointV1)>,
        layout: LayoutV1,
        /// The approximate coordinates with which each point entered the state.
        start: Vec<[f64; 6]>,
        /// For each point, the index in the state vector of each coordinate that is estimated.
        indices: Vec<[Option<usize>; 6]>,
        /// One entry for each constraint of the layout.
        relations: Vec<RelationV1>,
        /// The coordinates in the output, each as the index of a point and an axis.
        reported: Vec<(usize, usize)>,
        max_parameters: usize,
    }
}
