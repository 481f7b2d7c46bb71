//! Places in plan. They grow from the given points. Where that ends, a frame of its own is grown from one
//! line, and is fitted onto the points that the two have in common.

use nalgebra::Complex;

use super::Found;
use super::frame::Frame;
use super::links::{AZIMUTHS, Links};
use super::loci::{Place, heading};

/// The length of the first line of a frame that has no distance, in metres.
const ANY_LENGTH: f64 = 100.0;

pub(super) fn locate(links: &Links, known: &mut [[Option<f64>; 3]], found: &mut [Found]) {
    let given =
        known.iter().enumerate().filter_map(|(point, place)| Some((point, Place::new(place[0]?, place[1]?))));
    let mut main = Frame::new(links, true, false);
    main.orientations.insert(AZIMUTHS, 0.0);
    main.add(&Vec::from_iter(given));
    main.grow();
    while join(links, &mut main, false) {}
    let sure = main.places.len();
    join(links, &mut main, true);
    main.doubtful.iter().for_each(|&point| found[point] = Found::Twice);
    for (k, (&point, place)) in main.places.iter().enumerate() {
        found[point] = if k < sure { Found::Surely } else { Found::Loosely };
        known[point][0].get_or_insert(place.x);
        known[point][1].get_or_insert(place.y);
    }
}

/// Tries a frame from each point that is still missing. Returns whether one was joined to `main`.
fn join(links: &Links, main: &mut Frame<'_>, may_guess: bool) -> bool {
    let (mut is_tried, before) = (vec![false; links.distances.len()], main.places.len());
    let mut missing = Vec::from_iter((0..is_tried.len()).filter(|point| !main.places.contains_key(point)));
    missing.sort_by_key(|&point| std::cmp::Reverse(links.neighbours(point).count()));
    for point in missing {
        if is_tried[point] || main.places.contains_key(&point) {
            continue;
        }
        let Some(own) = own_frame(links, point) else { continue };
        own.places.keys().for_each(|&point| is_tried[point] = true);
        // A point that hangs on one line is no network, and between two places there is no guessing.
        let has_two_places = own.places.keys().any(|point| main.doubtful.contains(point));
        let may_guess = may_guess && (own.places.len() > 2 || main.places.is_empty()) && !has_two_places;
        if let Some(carry) = transformation(&own, main, may_guess) {
            let new = own.places.iter().filter(|(point, _)| !main.places.contains_key(*point));
            main.add(&Vec::from_iter(new.map(|(&point, &place)| (point, carry(place)))));
            main.grow();
        }
    }
    main.places.len() > before
}

/// It begins with a line from `point`, if possible one with both a distance and a bearing.
fn own_frame(links: &Links, point: usize) -> Option<Frame<'_>> {
    let distance =
        |other: usize| links.distances[point].iter().find(|link| link.0 == other).map(|link| link.1);
    let bearing = |other: usize| links.bearings[point].iter().find(|bearing| bearing.other == other);
    let worth = |&other: &usize| {
        (
            bearing(other).is_some(),
            distance(other).is_some(),
            links.bearings[other].len() + links.distances[other].len(),
        )
    };
    let other = links.neighbours(point).max_by_key(worth)?;
    let end =
        heading(bearing(other).map_or(0.0, |bearing| bearing.angle)) * distance(other).unwrap_or(ANY_LENGTH);
    let mut frame = Frame::new(links, distance(other).is_some(), true);
    frame.add(&[(point, Place::zeros()), (other, end)]);
    frame.grow();
    Some(frame)
}

/// The similarity from `own` into `main`. With `may_guess`, what the common points leave open stays as it is.
fn transformation(
    own: &Frame<'_>,
    main: &Frame<'_>,
    may_guess: bool,
) -> Option<impl Fn(Place) -> Place + use<>> {
    // North is the real axis, so that an azimuth is an argument.
    let complex =
        |place: Place, is_mirrored: bool| Complex::new(place.y, if is_mirrored { -place.x } else { place.x });
    let common = Vec::from_iter(
        own.places.iter().filter_map(|(point, &place)| Some((place, *main.places.get(point)?))),
    );
    let count = common.len().max(1) as f64;
    let (from, to) = common
        .iter()
        .fold((Place::zeros(), Place::zeros()), |(a, b), pair| (a + pair.0 / count, b + pair.1 / count));
    let spread: f64 = common.iter().map(|pair| (pair.0 - from).norm_squared()).sum();
    let fit = |is_mirrored: bool| {
        let products = common
            .iter()
            .map(|pair| complex(pair.1 - to, false) * complex(pair.0 - from, is_mirrored).conj());
        products.sum::<Complex<f64>>() / spread
    };
    let turn = own.orientations.iter().find_map(|(bundle, turn)| Some(main.orientations.get(bundle)? - turn));
    let (factor, is_mirrored) = if spread > 0.0 {
        // The better a fit, the longer its factor.
        let lead = fit(true).norm() / fit(false).norm();
        if own.may_be_mirrored && (lead - 1.0).abs() < 1e-3 {
            return None;
        }
        let is_mirrored = own.may_be_mirrored && lead > 1.0;
        (fit(is_mirrored), is_mirrored)
    } else if may_guess || (turn.is_some() && own.has_scale && !own.may_be_mirrored && common.len() == 1) {
        (complex(heading(turn.unwrap_or(0.0)), false), false)
    } else {
        return None;
    };
    Some(move |place: Place| {
        let moved = factor * complex(place - from, is_mirrored);
        to + Place::new(moved.im, moved.re)
    })
}
