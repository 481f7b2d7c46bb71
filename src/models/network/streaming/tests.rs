//! Tests of the streaming network's derivatives, growth and stored state. Observed values are
//! worked out by hand from the coordinates in [`POINTS`], or are deliberately a little off.

use super::*;
use crate::base::time::Time;
use crate::model::{ColumnId, JacobianChecker};
use crate::models::file::ModelFile;
use crate::models::network::{Pose, SurveyPoint, read};

/// A listed point: its id, its pose, and whether its position is fixed.
type ListedPoint = (&'static str, Pose, bool);

/// Four ground points, and a camera `K` above them whose attitude is in degrees.
const POINTS: [ListedPoint; 5] = [
    ("A", [0.0, 0.0, 10.0, 0.0, 0.0, 0.0], true),
    ("B", [100.0, 0.0, 12.0, 0.0, 0.0, 0.0], true),
    ("C", [30.0, 40.0, 15.0, 0.0, 0.0, 0.0], false),
    ("D", [70.0, 85.0, 19.0, 0.0, 0.0, 0.0], false),
    ("K", [50.0, 45.0, 90.0, 4.0, -7.0, 25.0], false),
];

fn network(tables: &str, points: &[ListedPoint]) -> StreamingNetwork {
    let text = format!("points = \"points.csv\"\n{tables}\n[camera]\nfocal_length = 50.0\n");
    let file = ModelFile { name: "model.toml".into(), text, is_plan: false };
    let list_points = |_: &ModelFile, _: &_, survey: &mut Survey| {
        for &(id, pose, is_fixed) in points {
            let mut point = SurveyPoint { given: pose.map(Some), ..SurveyPoint::default() };
            if is_fixed {
                point.status[..OMEGA].fill(CoordinateStatus::Fixed);
            }
            survey.points.insert(id.into(), point);
        }
        Ok(())
    };
    read(&file, list_points).unwrap()
}

fn column(network: &StreamingNetwork, name: &str) -> ColumnId {
    ColumnId::at(network.schema().columns().iter().position(|it| it.name() == name).unwrap())
}

/// Returns a row from text such as "angle A C B": the type, followed by `from`, `to` and `back`.
fn row(network: &StreamingNetwork, words: &str, numbers: &[(&str, f64)]) -> Row {
    let mut row = network.schema().row(Time::from_seconds(0.0)).with_number(column(network, "sd"), 0.01);
    for (name, text) in ["type", "from", "to", "back"].into_iter().zip(words.split(' ')) {
        row = row.with_text(column(network, name), text);
    }
    numbers.iter().fold(row, |row, &(name, number)| row.with_number(column(network, name), number))
}

/// Returns a baseline from `A` to each of `targets`. Those that are not listed lie at (5, 6, 17).
fn baselines(network: &StreamingNetwork, targets: &[&str]) -> Vec<Row> {
    let baseline = |id: &&str| {
        let pose = POINTS.iter().find(|it| it.0 == *id).map_or([5.0, 6.0, 17.0, 0.0, 0.0, 0.0], |it| it.1);
        row(
            network,
            &format!("baseline A {id}"),
            &[("d_east", pose[0]), ("d_north", pose[1]), ("d_up", pose[2] - 10.0)],
        )
    };
    targets.iter().map(baseline).collect()
}

fn keys(variables: &Variables) -> Vec<&str> {
    variables.iter().map(|(_, key)| key).collect()
}

#[test]
fn every_observation_type_has_the_right_derivatives() {
    let network = network("", &POINTS);
    let heights = [("instrument_height", 1.5), ("target_height", 0.2)];
    // Each case gives the row, its value, and the number of fixed coordinates that it needs.
    let cases = [
        ("height_difference A C", 5.0, 1),
        ("distance A C", 50.0, 2),
        ("slope_distance A C", 50.1, 3),
        ("zenith A C", 85.8, 3),
        ("zenith A C", 274.2, 3),
        ("azimuth A C", 36.9, 2),
        ("angle C D A", 184.8, 2),
        ("east C", 30.0, 0),
        ("north C", 40.0, 0),
        ("up C", 15.0, 0),
        ("omega K", 4.0, 0),
        ("phi K", -7.0, 0),
        ("kappa K", 25.0, 0),
        ("image_u K C", -20.0, 0),
        ("image_v K C", 2.0, 0),
    ];
    for (words, value, fixed_count) in cases {
        let rows = [row(&network, words, &[("value", value), heights[0], heights[1]])];
        let checked = JacobianChecker::new(&network, &rows).check_observations(&rows, 0);
        assert_eq!(checked, Ok(1 + fixed_count), "{words}");
    }
    let rows = baselines(&network, &["C"]);
    assert_eq!(JacobianChecker::new(&network, &rows).check_observations(&rows, 0), Ok(3 + 3));
}

/// A network whose directions are linearised at an orientation of 20°. The network itself derives each set's
/// orientation from the coordinates, so differences of its residuals would include that change.
struct WithKnownOrientation(StreamingNetwork);

impl System for WithKnownOrientation {
    type State = NetworkState;
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        self.0.schema()
    }

    fn initialize(&self, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) -> NetworkState {
        let mut state = self.0.initialize(variables, epoch);
        self.0.restructure(&mut state, variables, epoch);
        state
    }

    fn linearize(
        &self,
        state: &NetworkState,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    ) {
        let (structure, mut sets) = (state.structure(), DirectionSets::default());
        equations.for_each_row(epoch, |row, equations| {
            let (directions, _) = self.0.read_row(structure, variables, row, &mut sets).unwrap();
            let equation =
                structure.model.linearize(self.0.survey(), &directions[0], variables.values(), 20.0);
            equations.observe(VALUE, equation.residual, 0.01, &equation.gradient);
        });
    }
}

#[test]
fn directions_have_the_right_derivatives() {
    let system = WithKnownOrientation(network("", &POINTS));
    let rows = [("direction C D", 21.6), ("direction C K", 56.0)]
        .map(|(words, value)| row(&system.0, words, &[("value", value)]));
    assert_eq!(JacobianChecker::new(&system, &rows).check_observations(&rows, 0), Ok(2));
}

#[test]
fn a_direction_in_a_set_has_the_gradient_of_an_azimuth() {
    let network = network("", &POINTS);
    let rows = [("direction A B", 70.0), ("direction A C", 16.97), ("direction A D", 19.37)]
        .map(|(words, value)| row(&network, words, &[("value", value)]));
    let checker = JacobianChecker::new(&network, &rows);
    let mut equations = Equations::default();
    network.linearize(&checker.state, &checker.variables, &Epoch::new(&rows, 0.0), &mut equations);
    assert_eq!(equations.len(), 3);

    // The azimuth of (30, 40) changes by (40, −30)/50² radians for each metre of its target.
    let gradient = equations.gradient(1);
    let expected = [("A.east", -40.0), ("A.north", 30.0), ("C.east", 40.0), ("C.north", -30.0)];
    assert_eq!(gradient.len(), expected.len());
    for (&(index, partial), (key, numerator)) in gradient.iter().zip(expected) {
        assert_eq!(checker.variables.find(key), Some(Variable::at(index)));
        assert!((partial - f64::to_degrees(numerator / 2500.0)).abs() < 1e-12, "{key}: {partial}");
    }
}

#[test]
fn every_constraint_type_has_the_right_derivatives() {
    // The points miss every shape by metres, which also tests the derivative of the scale factor.
    let cases = [
        (r#"type = "distance", points = ["C", "D"], value = 60.0"#, 1),
        (r#"type = "angle", points = ["C", "D", "B"], value = 280.0, sd = 0.1"#, 1),
        (r#"type = "up", points = ["C"], value = 15.1, sd = 0.1"#, 1),
        (r#"type = "collinear", points = ["A", "C", "D"]"#, 1),
        (r#"type = "collinear_3d", points = ["A", "C", "D"], sd = 0.1"#, 2),
        (r#"type = "coplanar", points = ["A", "B", "C", "D"]"#, 1),
    ];
    for (constraint, equation_count) in cases {
        let network = network(&format!("constraints = [{{ {constraint} }}]"), &POINTS);
        let rows = baselines(&network, &["B", "C", "D"]);
        let checked = JacobianChecker::new(&network, &rows).check_observations(&rows, 0);
        assert_eq!(checked, Ok(9 + 6 + equation_count), "{constraint}");
    }
}

#[test]
fn a_free_datum_and_rate_priors_have_the_right_derivatives() {
    let tables = "datum = \"free\"\n[[motion]]\npoints = [\"D\"]\ndynamics = \"constant-velocity\"\nnoise = 0.1\nrate_sd = 0.5";
    let network = network(tables, &POINTS.map(|(id, pose, _)| (id, pose, false))[..4]);
    let rows = [
        ("distance A B", 100.0),
        ("distance A C", 50.0),
        ("distance B C", 80.6),
        ("distance B D", 90.1),
        ("distance C D", 60.2),
    ]
    .map(|(words, value)| row(&network, words, &[("value", value)]));
    let checker = JacobianChecker::new(&network, &rows);
    // Distances leave two shifts and a rotation free, and D has two rates.
    assert_eq!(checker.check_observations(&rows, 0), Ok(5 + 3 + 2));
    assert_eq!(checker.check_outputs(), Ok(8 + 2));
    assert_eq!(checker.check_transition(&Epoch::new(&rows, 3.0), &[]), Ok(8 + 2));
}

#[test]
fn a_point_joins_in_the_round_that_first_observes_it() {
    let network = network("", &POINTS[..4]);
    let mut stream = JacobianChecker::new(&network, &baselines(&network, &["C"]));
    assert_eq!(keys(&stream.variables), ["A.east", "A.north", "A.up", "C.east", "C.north", "C.up"]);

    stream.advance(&Epoch::new(&baselines(&network, &["C", "new"]), 1.0));
    assert_eq!(keys(&stream.variables)[6..], ["new.east", "new.north", "new.up"]);
    for (value, expected) in stream.variables.values()[6..].iter().zip([5.0, 6.0, 17.0]) {
        assert!((value - expected).abs() < 1e-9, "{value} is not {expected}");
    }
}

#[test]
fn a_round_without_new_points_shares_the_structure() {
    let network = network("", &POINTS);
    let rows = baselines(&network, &["C"]);
    let mut stream = JacobianChecker::new(&network, &rows);
    let before = stream.state.clone();
    stream.advance(&Epoch::new(&rows, 1.0));
    assert!(std::ptr::eq(before.structure(), stream.state.structure()));
}

#[test]
fn a_stored_state_with_an_unknown_point_is_refused() {
    let network = network("", &POINTS);
    let stream = JacobianChecker::new(&network, &baselines(&network, &["C", "new"]));
    let mut stored = serde_json::to_value(&stream.state).unwrap();
    let restored: NetworkState = serde_json::from_value(stored.clone()).unwrap();
    assert!(network.is_consistent(&restored, &stream.variables));

    stored["reported"][0]["point"] = 6.into();
    assert!(serde_json::from_value::<NetworkState>(stored).is_err());
}

#[test]
fn a_state_is_inconsistent_with_other_variables() {
    let network = network("", &POINTS);
    let first = JacobianChecker::new(&network, &baselines(&network, &["C"]));
    let second = JacobianChecker::new(&network, &baselines(&network, &["D"]));
    assert!(!network.is_consistent(&first.state, &second.variables));
}
