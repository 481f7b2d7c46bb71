//! Survey plans as text, which a test can change and then study again with a `Designer`.

use seqadj::{Design, Designer, Error, Proposal, ProposalKind, Setup};

use crate::support::assert_near;

/// The noncentrality parameter (z(0.9995) + z(0.8))², for the default alpha of 0.001 and power of 0.8.
pub const LAMBDA: f64 = 17.074_647;

/// The three files of a planned network: the model, the points and the observations.
#[derive(Clone)]
pub struct Plan {
    /// The keys of the model file, except `kind`, `points` and `constraints`.
    pub model: String,
    /// Each constraint as an inline TOML table.
    pub constraints: Vec<String>,
    /// The points file.
    pub points: String,
    /// The table of planned observations.
    pub rows: String,
}

/// Returns a designer that holds the rows of a plan.
pub fn designer(setup: &Setup, rows: &str) -> Result<Designer, Error> {
    let mut designer = Designer::new(setup);
    let mut decoder = seqadj::Decoder::new("plan", setup).of_plan();
    let mut inputs = Vec::new();
    decoder.push(rows.as_bytes(), &mut inputs).and_then(|()| decoder.finish(&mut inputs))?;
    for input in inputs {
        if let seqadj::Input::Row(row) = input {
            designer.push(row)?;
        }
    }
    Ok(designer)
}

impl Plan {
    pub fn new(model: &str, points: &str, rows: &str) -> Self {
        Self { model: model.into(), constraints: Vec::new(), points: points.into(), rows: rows.into() }
    }

    /// Returns the example plan of a plane network for a bridge.
    pub fn bridge() -> Self {
        Self::new(
            "angles = 'gon'\nsd = { distance = '1 mm + 1.5 ppm', direction = '0.5 mgon' }",
            include_str!("../../examples/design/bridge-points.csv"),
            include_str!("../../examples/design/bridge.csv"),
        )
    }

    /// Returns the example plan of a block of aerial images.
    pub fn block() -> Self {
        let model = include_str!("../../examples/design/block.toml");
        Self::new(
            &model[model.find("[camera]").unwrap()..],
            include_str!("../../examples/design/block-points.csv"),
            include_str!("../../examples/design/block.csv"),
        )
    }

    /// Adds a constraint. `points` is a list of ids separated by spaces, and `more_keys` holds further TOML
    /// keys, each after a comma.
    pub fn constrained(mut self, kind: &str, points: &str, more_keys: &str) -> Self {
        let points = Vec::from_iter(points.split(' '));
        self.constraints.push(format!("{{ type = '{kind}', points = {points:?}{more_keys} }}"));
        self
    }

    pub fn setup(&self) -> Result<Setup, Error> {
        let folder = tempfile::tempdir().unwrap();
        let constraints = self.constraints.join(", ");
        let model =
            format!("kind = 'network'\npoints = 'points.csv'\nconstraints = [{constraints}]\n{}", self.model);
        std::fs::write(folder.path().join("points.csv"), &self.points).unwrap();
        std::fs::write(folder.path().join("model.toml"), model).unwrap();
        Setup::from_file_for_design(folder.path().join("model.toml"))
    }

    pub fn designer(&self) -> Result<Designer, Error> {
        designer(&self.setup()?, &self.rows)
    }

    #[track_caller]
    pub fn design(&self) -> Design {
        self.designer().unwrap().solve().unwrap()
    }

    /// Returns the message of the error with which this plan must be refused.
    #[track_caller]
    pub fn error(&self) -> String {
        self.designer().and_then(|designer| designer.solve()).unwrap_err().to_string()
    }

    /// Returns the redundancy number of each planned observation.
    pub fn redundancies(&self) -> Vec<f64> {
        self.design().observations.iter().map(|it| it.redundancy.unwrap()).collect()
    }

    /// Moves a point by some metres along one axis. `coordinate` is a name such as `P1.east`.
    pub fn moved(mut self, coordinate: &str, by: f64) -> Self {
        let (id, axis) = coordinate.split_once('.').unwrap();
        let mut table =
            Vec::from_iter(self.points.lines().map(|line| Vec::from_iter(line.split(',').map(String::from))));
        let column = table[0].iter().position(|name| name == axis).unwrap();
        let cell = &mut table.iter_mut().find(|row| row[0] == id).unwrap()[column];
        *cell = (cell.parse::<f64>().unwrap() + by).to_string();
        self.points = table.iter().map(|row| row.join(",") + "\n").collect();
        self
    }

    /// Carries out a proposal. The columns of the plan must begin with `type,from,to`, and the model must
    /// give every sd.
    pub fn with_proposal(mut self, proposal: &Proposal) -> Self {
        let padding = ",".repeat(self.rows.lines().next().unwrap().matches(',').count() - 2);
        for it in &proposal.add {
            match proposal.kind {
                ProposalKind::Constraint => self = self.constrained(&it.of, &it.points.join(" "), ""),
                _ => {
                    self.rows += &format!(
                        "{},{},{}{padding}\n",
                        it.of,
                        it.points[0],
                        it.points.get(1).map_or("", |to| to)
                    )
                }
            }
        }
        proposal.shift.iter().fold(self, |plan, (coordinate, by)| plan.moved(coordinate, *by))
    }

    /// Asserts that the derivatives of the redundancy numbers with respect to a point's coordinates equal
    /// central differences, with and without the constraints.
    #[track_caller]
    pub fn assert_sensitivity(&self, point: &str, axes: usize) {
        let design = self.designer().unwrap().with_sensitivity(point).solve().unwrap();
        assert_eq!(design.observations[0].redundancy_gradient.len(), axes);
        let mut plans = vec![(self.clone(), false)];
        if !self.constraints.is_empty() {
            plans.push((Self { constraints: Vec::new(), ..self.clone() }, true));
        }
        for (plan, is_unconstrained) in plans {
            let mut largest: f64 = 0.0;
            for (k, (coordinate, _)) in design.observations[0].redundancy_gradient.iter().enumerate() {
                let [ahead, behind] =
                    [1e-3, -1e-3].map(|step| plan.clone().moved(coordinate, step).redundancies());
                for (i, it) in design.observations.iter().enumerate() {
                    let gradient = if is_unconstrained {
                        &it.redundancy_gradient_unconstrained
                    } else {
                        &it.redundancy_gradient
                    };
                    let found = gradient[k].1;
                    assert_near(found, (ahead[i] - behind[i]) / 2e-3, 2e-8);
                    largest = largest.max(found.abs());
                }
            }
            assert!(largest > 1e-5, "{largest}");
        }
    }
}
