//! Compiles the `derivative` and `next` formulas of a model file, and divides the variables into blocks.

use std::collections::{BTreeMap, BTreeSet};

use toml::Spanned;

use super::{Block, EquationsOfMotion, Method};
use crate::base::disjoint_sets::DisjointSets;
use crate::base::error::{Error, quoted};
use crate::base::unit::radians_per_unit;
use crate::model::{Dynamics, is_usable_sd};
use crate::models::file::ModelFile;
use crate::models::formula::build::{FormulaBuilder, error_at};
use crate::models::formula::names::FormulaUse;
use crate::models::formula::tables::ParameterTable;
use crate::models::formula::tape::{BinaryOp, Tape, TapeNode};

/// The most variables in a block, constants included. The cost of a step grows with the cube of their number, and a
/// nonlinear block takes many steps of a system that is three times its size.
const MAX_BLOCK_VARIABLES: usize = 200;
const MAX_NONLINEAR_BLOCK_VARIABLES: usize = 60;

/// How one variable moves.
struct VariableMotion<'a> {
    /// The entry of `[parameters]` that declares the variable.
    name: &'a Spanned<String>,
    dynamics: Dynamics,
    /// The derivative or the next value, in the variable's own unit.
    formula: Tape,
    /// The spectral density of the noise, or the variance of one discrete step.
    noise: f64,
    is_discrete: bool,
}

/// Returns the derivative and the spectral density of the noise of the variable `index`, which is one of those that
/// begin at `first` and follow the built-in `dynamics`.
fn built_in_derivative(dynamics: Dynamics, first: usize, index: usize) -> (Tape, f64) {
    let variable = |index: usize| Tape::of(TapeNode::Variable { index, to_radians: 1.0 });
    match dynamics {
        _ if index + 1 < first + dynamics.order() => (variable(index + 1), 0.0),
        Dynamics::GaussMarkov { sd, tau } => (
            variable(index).combined(BinaryOp::Divide, &Tape::of(TapeNode::Constant(-tau))),
            2.0 * sd * sd / tau,
        ),
        Dynamics::RandomWalk { noise }
        | Dynamics::ConstantVelocity { noise }
        | Dynamics::ConstantAcceleration { noise } => (Tape::of(TapeNode::Constant(0.0)), noise * noise),
        _ => (Tape::of(TapeNode::Constant(0.0)), 0.0),
    }
}

impl<'a> FormulaBuilder<'a> {
    /// Builds the equations of motion. `file` is the source of the tables, and locates errors.
    pub(in crate::models::formula) fn build_motion(
        &mut self,
        file: &ModelFile,
    ) -> Result<EquationsOfMotion, Error> {
        let mut moving = BTreeMap::new();
        for (name, table) in &self.tables.parameters {
            moving.extend(self.motions_of(name, table).map_err(|cause| error_at(file, name, cause))?);
        }
        let sample_seconds = self.sample_seconds(file, &moving)?;
        let mut sets = DisjointSets::new(self.schema.variable_count());
        for (&index, own) in &moving {
            for other in own.formula.variables() {
                let Some(read) = moving.get(&other) else { continue };
                if read.is_discrete != own.is_discrete {
                    return Err(error_at(file, own.name, mixed_time_message(read)));
                }
                sets.join(index, other);
            }
        }
        let mut members = BTreeMap::<usize, Vec<usize>>::new();
        for &index in moving.keys() {
            members.entry(sets.root(index)).or_default().push(index);
        }

        let mut equations = EquationsOfMotion { sample_seconds, ..EquationsOfMotion::default() };
        for (first, indices) in members {
            let leader = &moving[&first];
            if indices.iter().any(|index| moving[index].dynamics == Dynamics::Custom) {
                let block = block_of(indices, &moving, sample_seconds.filter(|_| leader.is_discrete));
                equations.blocks.push(block.map_err(|cause| error_at(file, leader.name, cause))?);
            } else {
                equations.separate.push((first, leader.dynamics));
            }
        }
        let formulas = equations.blocks.iter().flat_map(|block| &block.formulas);
        equations.inputs = BTreeSet::from_iter(formulas.flat_map(Tape::inputs)).into_iter().collect();
        Ok(equations)
    }

    /// Returns the motion of each variable of an entry of `[parameters]` by its index, unless the entry is a constant.
    fn motions_of(
        &mut self,
        name: &'a Spanned<String>,
        table: &ParameterTable,
    ) -> Result<Vec<(usize, VariableMotion<'a>)>, String> {
        let dynamics = table.dynamics()?;
        let Some(variable) = self.schema.find(name.get_ref()).filter(|_| dynamics != Dynamics::Constant)
        else {
            return Ok(Vec::new());
        };
        let (first, is_discrete) = (variable.index(), table.next.is_some());
        let motion =
            |(formula, noise): (Tape, f64)| VariableMotion { name, dynamics, formula, noise, is_discrete };
        let Some(text) = table.derivative.as_ref().or(table.next.as_ref()) else {
            let indices = first..first + dynamics.order();
            return Ok(indices
                .map(|index| (index, motion(built_in_derivative(dynamics, first, index))))
                .collect());
        };
        let key = if is_discrete { "next" } else { "derivative" };
        let mut formula =
            self.compile(&text.0, FormulaUse::Motion).map_err(|cause| format!("`{key}`: {cause}"))?;
        if table.unit.is_some() {
            formula = formula
                .combined(BinaryOp::Divide, &Tape::of(TapeNode::Constant(radians_per_unit(table.unit))));
        }
        if !formula.has_finite_constants() {
            return Err(format!("`{key}`: a part of the formula has no finite value; is a divisor zero?"));
        }
        let noise = table.noise.or(table.step_noise).unwrap_or(0.0);
        if noise != 0.0 && !is_usable_sd(noise) {
            return Err("noise must be zero or a positive number".into());
        }
        Ok(vec![(first, motion((formula, noise * noise)))])
    }

    /// Returns the file's `sample_time`, which must be given if and only if a parameter has a `next` formula.
    fn sample_seconds(
        &self,
        file: &ModelFile,
        moving: &BTreeMap<usize, VariableMotion<'_>>,
    ) -> Result<Option<f64>, Error> {
        match (&self.tables.sample_time, moving.values().find(|motion| motion.is_discrete)) {
            (None, None) => Ok(None),
            (None, Some(discrete)) => {
                let cause = "`next` needs the time that one step covers; write sample_time = \"100ms\", or the like, above the first table";
                Err(error_at(file, discrete.name, cause.into()))
            }
            (Some(time), None) => {
                Err(file.error(time.span(), "`sample_time` is for parameters with `next`, and there is none"))
            }
            (Some(time), Some(_)) if is_usable_sd(time.get_ref().0) => Ok(Some(time.get_ref().0)),
            (Some(time), Some(_)) => Err(file.error(time.span(), "`sample_time` must be positive")),
        }
    }
}

/// Returns the error message for a formula that reads a variable whose motion, `read`, is of the other form.
fn mixed_time_message(read: &VariableMotion<'_>) -> String {
    let name = quoted(read.name.get_ref());
    match read.is_discrete {
        true => format!(
            "a `derivative` cannot use {name}, which moves in discrete steps; give both a `derivative`"
        ),
        false => format!(
            "a `next` formula cannot use {name}, which moves in continuous time; give both a `next` formula"
        ),
    }
}

/// Forms the block of the moving variables with these `indices`. A discrete block has `sample_seconds`.
fn block_of(
    indices: Vec<usize>,
    moving: &BTreeMap<usize, VariableMotion<'_>>,
    sample_seconds: Option<f64>,
) -> Result<Block, String> {
    let motions = Vec::from_iter(indices.iter().map(|index| &moving[index]));
    let formulas = || motions.iter().map(|motion| &motion.formula);
    let method = match sample_seconds {
        Some(sample_seconds) => Method::Discrete { sample_seconds },
        None if formulas().all(|formula| formula.is_linear() && !formula.uses_time()) => {
            Method::Linear { has_fixed_coefficients: formulas().all(Tape::has_fixed_gradient) }
        }
        None => Method::Nonlinear,
    };
    let constants = formulas().flat_map(Tape::variables).filter(|index| !moving.contains_key(index));
    let variables = Vec::from_iter(indices.iter().copied().chain(BTreeSet::from_iter(constants)));
    let (limit, kind) = match method {
        Method::Nonlinear => (MAX_NONLINEAR_BLOCK_VARIABLES, "nonlinear or time-dependent derivatives"),
        _ => (MAX_BLOCK_VARIABLES, "equations of motion"),
    };
    if variables.len() > limit {
        return Err(format!(
            "its motion is coupled with {} other parameters, but {kind} can couple at most {limit}",
            variables.len() - 1
        ));
    }
    let position = |index: usize| variables.iter().position(|&other| other == index).unwrap_or_default();
    let formulas = formulas().map(|formula| formula.renumbered(position)).collect();
    Ok(Block { formulas, noises: motions.iter().map(|motion| motion.noise).collect(), variables, method })
}
