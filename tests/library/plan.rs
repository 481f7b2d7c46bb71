//! Plans as text, which a test can change and study again.

use seqadj::{Design, Designer, Error, Proposal, ProposalKind, Setup};

use crate::support::assert_near;

/// (z(0.9995) + z(0.8))², for the default alpha and power.
pub const LAMBDA: f64 = 17.074_647;

#[derive(Clone)]
pub struct Plan {
    /// The model's keys, but for `kind` and `constraints`.
    pub model: String,
    pub constraints: Vec<String>,
    pub points: String,
    pub rows: String,
}

pub fn designer(setup: &Setup, rows: &str) -> Result<Designer, Error> {
    let (mut designer, mut decoder) = (Designer::new(setup), seqadj::Decoder::new("plan", setup).of_plan());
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

    pub fn bridge() -> Self {
        Self::new(
            "angles = 'gon'\nsd = { distance = '1 mm + 1.5 ppm', direction = '0.5 mgon' }",
            include_str!("../../examples/design/bridge-points.csv"),
            include_str!("../../examples/design/bridge.csv"),
        )
    }

    pub fn block() -> Self {
        let model = include_str!("../../examples/design/block.toml");
        Self::new(
            &model[model.find("[camera]").unwrap()..],
            include_str!("../../examples/design/block-points.csv"),
            include_str!("../../examples/design/block.csv"),
        )
    }

    /// The `points` have blanks between them, and `rest` is more keys, each after a comma.
    pub fn held(mut self, of: &str, points: &str, rest: &str) -> Self {
        let points = Vec::from_iter(points.split(' '));
        self.constraints.push(format!("{{ type = '{of}', points = {points:?}{rest} }}"));
        self
    }

    pub fn setup(&self) -> Result<Setup, Error> {
        let (folder, constraints) = (tempfile::tempdir().unwrap(), self.constraints.join(", "));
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

    #[track_caller]
    pub fn error(&self) -> String {
        self.designer().and_then(|designer| designer.solve()).unwrap_err().to_string()
    }

    pub fn redundancies(&self) -> Vec<f64> {
        self.design().observations.iter().map(|it| it.redundancy.unwrap()).collect()
    }

    /// `coordinate` is a name such as `P1.east`.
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

    /// The rows must begin with `type,from,to`, and the model give every sd.
    pub fn with(mut self, proposal: &Proposal) -> Self {
        let padding = ",".repeat(self.rows.lines().next().unwrap().matches(',').count() - 2);
        for it in &proposal.add {
            match proposal.kind {
                ProposalKind::Constraint => self = self.held(&it.of, &it.points.join(" "), ""),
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

    /// Against central differences, with and without the constraints.
    #[track_caller]
    pub fn assert_sensitivity(&self, point: &str, axes: usize) {
        let design = self.designer().unwrap().with_sensitivity(point).solve().unwrap();
        assert_eq!(design.observations[0].redundancy_gradient.len(), axes);
        let plans = [self.clone(), Self { constraints: Vec::new(), ..self.clone() }];
        for (is_bare, plan) in plans.iter().enumerate().take(if self.constraints.is_empty() { 1 } else { 2 })
        {
            let mut largest: f64 = 0.0;
            for (k, (coordinate, _)) in design.observations[0].redundancy_gradient.iter().enumerate() {
                let [ahead, behind] =
                    [1e-3, -1e-3].map(|step| plan.clone().moved(coordinate, step).redundancies());
                for (i, it) in design.observations.iter().enumerate() {
                    let found =
                        [&it.redundancy_gradient, &it.redundancy_gradient_unconstrained][is_bare][k].1;
                    assert_near(found, (ahead[i] - behind[i]) / 2e-3, 2e-8);
                    largest = largest.max(found.abs());
                }
            }
            assert!(largest > 1e-5, "{largest}");
        }
    }
}
