//! The worked examples of Sneeuw, Krumm and Roth, *Adjustment Theory*, chapter 5, solved in batch and one
//! epoch at a time. `book.toml` holds their data.

use serde::Deserialize;

use crate::support::{Run, assert_near, formula};
use crate::survey::{adjust, assert_equal_estimates, with_points};

#[derive(Deserialize)]
struct Book {
    example: Vec<Example>,
}

#[derive(Deserialize)]
struct Example {
    about: String,
    model: String,
    points: Option<String>,
    data: String,
    /// The figures as the book prints them, by their path in the JSON form of the adjustment.
    printed: std::collections::BTreeMap<String, String>,
}

fn examples() -> Vec<Example> {
    toml::from_str::<Book>(include_str!("book.toml")).unwrap().example
}

#[test]
fn the_adjustment_reproduces_the_printed_figures() {
    for Example { about, model, points, data, printed } in examples() {
        let found =
            serde_json::to_value(adjust(&with_points(&model, &points.unwrap_or_default()).unwrap(), &data))
                .unwrap();
        for (path, text) in printed {
            let value = found.pointer(&format!("/{path}")).unwrap().as_f64().unwrap();
            let decimals = text.split(['.', 'e']).nth(1);
            let exponent: i32 = text.split_once('e').map_or(0, |parts| parts.1.parse().unwrap());
            let digit = 10f64.powi(exponent - decimals.map_or(0, str::len) as i32);
            // The book has the bearings of nearly round ellipses from an earlier iteration.
            let tolerance = if path.ends_with("bearing") { 0.001 } else { digit };
            assert!(
                (value - text.parse::<f64>().unwrap()).abs() <= tolerance,
                "{about}: {path} is {value}, not {text}"
            );
        }
    }
}

#[test]
fn the_recursive_estimate_equals_the_batch_adjustment() {
    for Example { model, points, data, .. } in examples() {
        let setup = with_points(&model, &points.unwrap_or_default()).unwrap().with_adaptation(false);
        let run = Run::verified(&setup, &data);
        let batch = adjust(&setup, &data);
        assert_equal_estimates(run.last(), &batch, 0.01);
        assert_eq!(run.summary().redundancy as usize, batch.redundancy);
        assert_near(run.summary().sum_of_squares, batch.weighted_ssr, 1e-6 * batch.weighted_ssr);
    }
}

/// Section 5.1.1 prints no result, but the angles of any plane triangle sum to 180° and obey the sine rule.
#[test]
fn a_free_triangle_is_adjusted_to_a_plane_triangle() {
    let setup = with_points(
        "kind = 'network'\npoints = 'points.csv'\ndatum = 'free'",
        "id,east,north\n1,0,0\n2,1,0\n3,0.5,0.866",
    );
    let data = "type,from,to,back,value,sd\ndistance,1,2,,1.01,0.01\ndistance,1,3,,1.02,0.02\ndistance,2,3,,0.97,0.01
        angle,1,2,3,60,0.000278\nangle,2,3,1,59.7,0.0167\nangle,3,1,2,60.2,0.0167";
    let found = adjust(&setup.unwrap(), data);
    let [c, b, a, alpha, beta, gamma] = std::array::from_fn(|k| found.observations[k].adjusted.unwrap());
    assert_eq!((found.defect, found.redundancy), (3, 3));
    assert_near(alpha + beta + gamma, 180.0, 1e-9);
    for (side, angle) in [(b, beta), (c, gamma)] {
        assert_near(side / angle.to_radians().sin(), a / alpha.to_radians().sin(), 1e-9);
    }
}

/// Section 5.1.7 only plots these fits. It says that each equals the fit with one coefficient eliminated.
#[test]
fn a_restricted_parabola_equals_one_with_fewer_coefficients() {
    let data = "x,y\n-1,1.3\n0,0.8\n1,0.9\n2,1.2\n3,2.0\n4,3.5\n5,4.1";
    for (constraint, reduced) in [
        ("a0 + 4 * a1 + 7 * a2 = 2", "2 + a1 * (x - 4) + a2 * (x^2 - 7)"),
        ("a0 + 1.5 * a1 + 2.25 * a2 = 2", "2 + a1 * (x - 1.5) + a2 * (x^2 - 2.25)"),
        ("a1 = 0", "a1 + a2 * x^2"),
    ] {
        let rest = "observed.y.sd = 1\n[parameters]\na1 = {}\na2 = {}";
        let bound = adjust(
            &formula(&format!(
                "equations = ['y = a0 + a1 * x + a2 * x^2']\nconstraints = ['{constraint}']\n{rest}\na0 = {{}}"
            )),
            data,
        );
        let fewer = adjust(&formula(&format!("equations = ['y = {reduced}']\n{rest}")), data);
        assert_near(bound.get("a2").unwrap().sd, fewer.get("a2").unwrap().sd.unwrap(), 1e-12);
        for (ours, theirs) in bound.observations.iter().zip(&fewer.observations) {
            assert_near(ours.w, theirs.w.unwrap(), 1e-10);
            assert_near(ours.bnr, theirs.bnr.unwrap(), 1e-10);
        }
    }
}
