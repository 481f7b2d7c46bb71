//! Simulated survey observations, and helpers that set up and adjust a network.

use seqadj::{Adjuster, Adjustment, Error, Record, Setup};

use crate::support::{Random, assert_near, read, table};

/// Loads a model file from a temporary folder in which `points` is the file `points.csv`.
pub fn with_points(model: &str, points: &str) -> Result<Setup, Error> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("points.csv"), points).unwrap();
    std::fs::write(folder.path().join("model.toml"), model).unwrap();
    Setup::from_file(folder.path().join("model.toml"))
}

/// Loads a model of `kind = "network"` from its other keys and its points file.
pub fn network(body: &str, points: &str) -> Setup {
    with_points(&format!("kind = 'network'\npoints = 'points.csv'\n{body}"), points).unwrap()
}

/// Returns an adjuster that holds the rows of the table `data`.
pub fn adjuster(setup: &Setup, data: &str) -> Adjuster {
    let mut adjuster = Adjuster::new(setup);
    for row in read(setup, data).0 {
        adjuster.push(row).unwrap();
    }
    adjuster
}

/// Adjusts the table `data`, and asserts that the iteration converged.
#[track_caller]
pub fn adjust(setup: &Setup, data: &str) -> Adjustment {
    let adjustment = adjuster(setup, data).solve().unwrap();
    assert!(adjustment.converged);
    adjustment
}

/// Asserts that each value and sd of a record equals that of the batch adjustment, within `share` times the
/// sd.
#[track_caller]
pub fn assert_equal_estimates(record: &Record, batch: &Adjustment, share: f64) {
    for estimate in record.estimates() {
        let found = batch.get(&estimate.name).unwrap();
        assert_near(estimate.value, found.value.unwrap(), share * found.sd.unwrap());
        assert_near(estimate.sd, found.sd.unwrap(), share * found.sd.unwrap());
    }
}

/// A survey site with known true coordinates. It simulates observations with an sd of 1 mm or 0.0003°.
pub struct Site {
    /// Each point's id and its true east, north and up, in metres.
    pub points: Vec<(String, [f64; 3])>,
    /// The observations so far, as lines of the table that [`Site::data`] returns.
    pub rows: Vec<String>,
    /// The time stamp, in seconds, that further observations get.
    pub time: usize,
    random: Random,
}

impl Site {
    pub fn new(points: &[(&str, [f64; 3])]) -> Self {
        let points = points.iter().map(|&(id, place)| (id.into(), place)).collect();
        Self { points, rows: Vec::new(), time: 0, random: Random::new(1) }
    }

    /// Returns a grid of k × k points, P0, P1, …, about 100 m apart. Each point observes its up to eight
    /// neighbours, with each of the observation `types`.
    pub fn grid(k: usize, types: &[&str]) -> Self {
        let mut site = Self::new(&[]);
        for at in 0..k * k {
            let place =
                [at / k, at % k, 0].map(|step| 100.0 * step as f64 + site.random.between(-15.0, 15.0));
            site.points.push((format!("P{at}"), place));
        }
        for at in 0..k * k {
            let near = (0..k * k)
                .filter(|&to| to != at && (to / k).abs_diff(at / k) < 2 && (to % k).abs_diff(at % k) < 2);
            site.observe(
                types,
                &format!("P{at}"),
                &Vec::from_iter(near.map(|to| format!("P{to}"))).join(" "),
            );
        }
        site
    }

    /// Returns a point's true coordinates, through which a test can move the point.
    pub fn place(&mut self, id: &str) -> &mut [f64; 3] {
        &mut self.points.iter_mut().find(|point| point.0 == id).unwrap().1
    }

    /// Observes each target from one station, with each of the `types`. `targets` is a list of ids separated
    /// by spaces. Directions get a new random orientation in each call.
    pub fn observe(&mut self, types: &[&str], from: &str, targets: &str) {
        let station = *self.place(from);
        let orientation = self.random.between(0.0, 360.0);
        for to in targets.split(' ') {
            let [east, north, up] = std::array::from_fn(|axis| self.place(to)[axis] - station[axis]);
            for &kind in types {
                let (value, sd) = match kind {
                    "height_difference" => (up, 1e-3),
                    "distance" => (east.hypot(north), 1e-3),
                    "slope_distance" => (east.hypot(north).hypot(up), 1e-3),
                    "zenith" => (east.hypot(north).atan2(up).to_degrees(), 3e-4),
                    "azimuth" => (east.atan2(north).to_degrees(), 3e-4),
                    _ => ((east.atan2(north).to_degrees() - orientation).rem_euclid(360.0), 3e-4),
                };
                self.rows.push(format!(
                    "{},{kind},{from},{to},{sd},{}",
                    self.time,
                    value + sd * self.random.normal()
                ));
            }
        }
    }

    /// Adds a blunder to the value of one row.
    pub fn add_blunder(&mut self, row: usize, by: f64) {
        let (rest, value) = self.rows[row].rsplit_once(',').unwrap();
        self.rows[row] = format!("{rest},{}", value.parse::<f64>().unwrap() + by);
    }

    /// Returns the observations as a table.
    pub fn data(&self) -> String {
        table("time,type,from,to,sd,value", self.rows.clone())
    }

    /// Returns a points file. `fixed` gives the ids of the fixed points, each with the letters of its fixed
    /// axes, such as "enu". The other points are listed up to 3 cm off if `with_others` is set, and are left
    /// out otherwise.
    pub fn listed(&self, fixed: &[(&str, &str)], with_others: bool) -> String {
        let row = |(k, (id, [east, north, up])): (usize, &(String, [f64; 3]))| {
            let letters = fixed.iter().find(|known| known.0 == id).map(|known| known.1);
            let off = if letters.is_some() { 0.0 } else { 0.03 * (k as f64).sin() };
            (with_others || letters.is_some()).then(|| {
                format!("{id},{},{},{},{}", east + off, north - off, up + off, letters.unwrap_or(""))
            })
        };
        table("id,east,north,up,fixed", self.points.iter().enumerate().filter_map(row))
    }

    /// Asserts that each adjusted coordinate is within five sds of the truth.
    #[track_caller]
    pub fn assert_found(&self, adjustment: &Adjustment) {
        for (id, place) in &self.points {
            for (axis, truth) in ["east", "north", "up"].into_iter().zip(place) {
                if let Some(found) = adjustment.get(&format!("{id}.{axis}")) {
                    assert_near(found.value, *truth, 5.0 * found.sd.unwrap());
                }
            }
        }
    }
}
