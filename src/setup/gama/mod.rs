//! The input files of GNU Gama's `gama-local`.

mod sights;
mod xml;

use std::collections::HashSet;

use crate::base::error::{Error, Reason, quoted};
use crate::base::unit::AngleUnit;
use crate::io::format::decompress;
use crate::models::network::{
    CoordinateStatus, EAST, ErrorBudget, NORTH, ObservationType, Survey, SurveyPoint, UP, UserAxis,
};
use sights::{Cluster, Defaults};
use xml::{Handler, Tag};

/// Bytes, unpacked. A file is held whole, and 300,000 unknowns take about 40 MB.
pub(crate) const LARGEST: usize = 256 << 20;

/// Whether an input that begins with these bytes is XML.
#[cfg(feature = "cli")]
pub(crate) fn recognises(bytes: &[u8]) -> bool {
    const HEAD: usize = 1024;
    let bytes = decompress(bytes, HEAD).unwrap_or_default();
    let head = crate::base::text::decode_file(&bytes[..bytes.len().min(HEAD)]);
    head.trim_start_matches(['ï', '»', '¿']).trim_start().starts_with('<')
}

struct Reader {
    survey: Survey,
    /// Our axis for each of x, y and z.
    axes: [usize; 3],
    is_anticlockwise: bool,
    /// The sd of a levelled kilometre, in mm.
    sigma: f64,
    defaults: Defaults,
    cluster: Cluster,
    /// The first angle sets the unit of the results.
    has_angle: bool,
    networks: usize,
    warnings: Vec<String>,
    unknown: HashSet<String>,
}

/// The network, and the warnings.
pub(crate) fn read(name: &str, bytes: &[u8]) -> Result<(Survey, Vec<String>), Error> {
    let bytes = decompress(bytes, LARGEST).map_err(|cause| Error::Input(Reason::of(name, cause)))?;
    if bytes.len() > LARGEST {
        return Err(Error::Input(Reason::of(
            name,
            format!("a GNU Gama file has at most {} MiB", LARGEST >> 20),
        )));
    }
    let survey = Survey {
        unlisted: SurveyPoint { status: [CoordinateStatus::Unused; 6], ..SurveyPoint::default() },
        drops_single_target_sets: true,
        sources: vec![name.into()],
        ..Survey::new(AngleUnit::Gon)
    };
    let (axes, is_anticlockwise, defaults, cluster, has_angle, networks, warnings, unknown) =
        Default::default();
    let mut reader = Reader {
        survey,
        axes,
        is_anticlockwise,
        sigma: 10.0,
        defaults,
        cluster,
        has_angle,
        networks,
        warnings,
        unknown,
    };
    let at_line = |(line, cause): (u32, String)| Error::Input(Reason::at(name, line.into(), cause));
    xml::read(&xml::decode(&bytes), &mut reader).map_err(at_line)?;
    let Reader { mut survey, sigma, mut warnings, .. } = reader;
    survey.accuracy.budgets[ObservationType::HeightDifference.index()] =
        Some(ErrorBudget { per_root_km: sigma / 1e3, ..ErrorBudget::default() });
    for (id, point) in &mut survey.points {
        let lacking =
            Vec::from_iter((0..3).filter(|&axis| {
                point.status[axis] == CoordinateStatus::Fixed && point.given[axis].is_none()
            }));
        lacking.iter().for_each(|&axis| point.status[axis] = CoordinateStatus::Unused);
        warnings.extend(
            lacking
                .first()
                .map(|_| format!("{name}: point {} is fixed in a coordinate that it lacks", quoted(&**id))),
        );
    }
    Ok((survey, warnings))
}

impl Handler for Reader {
    fn open(&mut self, parent: &str, tag: &mut Tag<'_>, line: u32) -> Result<(), String> {
        match (parent, tag.name) {
            ("obs", "direction" | "distance" | "angle" | "s-distance" | "z-angle" | "azimuth" | "dh")
            | ("height-differences", "dh") => self.sight(tag, line)?,
            ("vectors", "vec") => self.vector(tag, line)?,
            ("coordinates", "point") => self.observed_point(tag, line)?,
            ("points-observations", "point") => _ = self.point(tag, line)?,
            ("points-observations", "obs" | "height-differences" | "vectors" | "coordinates") => {
                self.begin_cluster(tag)?
            }
            ("obs" | "height-differences" | "vectors" | "coordinates", "cov-mat") => {
                self.begin_covariances(tag)?
            }
            ("network", "points-observations") => self.defaults = Defaults::read(tag)?,
            ("network", "parameters") => self.parameters(tag)?,
            ("network", "description") => {}
            ("gama-local" | "gama-xml", "network") => self.network(tag)?,
            ("", "gama-local" | "gama-xml") => tag.attributes.retain(|known| {
                known.0 != "version" && !known.0.starts_with("xmlns") && !known.0.starts_with("xsi:")
            }),
            ("", name) => {
                return Err(format!(
                    "it begins with {}, and so is no input file of gama-local",
                    quoted(name)
                ));
            }
            (parent, name) => return Err(format!("the tag {} has no place within <{parent}>", quoted(name))),
        }
        tag.ignore(&["extern"]);
        for (name, _) in &tag.attributes {
            let what = format!("the attribute {} of <{}> is not known", quoted(name), tag.name);
            if self.unknown.len() < 100 && self.unknown.insert(what.clone()) {
                self.warnings.push(format!("{}:{line}: {what}; it is ignored", self.survey.sources[0]));
            }
        }
        Ok(())
    }

    fn text(&mut self, parent: &str, text: &str) -> Result<(), String> {
        match parent {
            "description" => Ok(()),
            "cov-mat" => text
                .split_whitespace()
                .try_for_each(|word| xml::number(word).map(|entry| self.cluster.entries.push(entry))),
            _ => Err(format!("the text {} has no place here", quoted(text.trim()))),
        }
    }

    fn close(&mut self, name: &str) -> Result<(), String> {
        match name {
            "obs" | "height-differences" | "vectors" | "coordinates" => self.end_cluster(),
            _ => Ok(()),
        }
    }
}

impl Reader {
    fn network(&mut self, tag: &mut Tag<'_>) -> Result<(), String> {
        self.networks += 1;
        if self.networks > 1 {
            return Err("a file has only one <network>".into());
        }
        let axes = tag.text("axes-xy").unwrap_or("ne".into());
        if !["ne", "sw", "es", "wn", "en", "nw", "se", "ws"].contains(&&*axes) {
            return Err(format!("axes-xy: {} is none of ne, sw, es, wn, en, nw, se and ws", quoted(&*axes)));
        }
        for (k, (letter, name)) in axes.chars().zip(["x", "y"]).enumerate() {
            self.axes[k] = if "ew".contains(letter) { EAST } else { NORTH };
            self.survey.axes[self.axes[k]] = UserAxis { name, is_reversed: "ws".contains(letter) };
        }
        (self.axes[2], self.survey.axes[UP]) = (UP, UserAxis { name: "z", is_reversed: false });
        self.is_anticlockwise = match tag.text("angles").as_deref() {
            None | Some("left-handed") => false,
            Some("right-handed") => true,
            Some(other) => {
                return Err(format!("angles: {} is neither left-handed nor right-handed", quoted(other)));
            }
        };
        tag.ignore(&["epoch"]);
        Ok(())
    }

    fn parameters(&mut self, tag: &mut Tag<'_>) -> Result<(), String> {
        self.sigma = tag.number("sigma-apr")?.unwrap_or(self.sigma);
        // These steer Gama's own listing and its search for blunders.
        tag.ignore(&[
            "conf-pr",
            "tol-abs",
            "sigma-act",
            "algorithm",
            "cov-band",
            "language",
            "encoding",
            "angles",
            "angular",
        ]);
        tag.ignore(&["update-constrained-coordinates"]);
        (self.sigma > 0.0).then_some(()).ok_or_else(|| "sigma-apr must be positive".into())
    }

    /// Returns the point, and the x, y and z that this tag gives it.
    fn point(&mut self, tag: &mut Tag<'_>, line: u32) -> Result<(usize, [Option<f64>; 3]), String> {
        let index = self.survey.find_or_add_point(&tag.text("id").ok_or_else(|| tag.lacks("id"))?);
        let values = [tag.number("x")?, tag.number("y")?, tag.number("z")?];
        if values[0].is_some() != values[1].is_some() {
            return Err(tag.lacks(if values[0].is_some() { "y" } else { "x" }));
        }
        let (adjusted, fixed) =
            (tag.text("adj").unwrap_or_default(), tag.text("fix").unwrap_or_default().to_ascii_lowercase());
        if let Some(letters) =
            [&*adjusted, &fixed].into_iter().find(|letters| letters.contains(|c: char| !"xyzXYZ".contains(c)))
        {
            return Err(format!("{} has letters other than x, y and z", quoted(letters)));
        }
        let mut is_moved = false;
        for (k, letters) in ["xy", "xy", "z"].into_iter().enumerate() {
            let (axis, has) =
                (self.axes[k], |text: &str, letters: &str| text.contains(|c| letters.contains(c)));
            let value = values[k].map(|value| self.survey.apply_axis_sign(axis, value));
            let point = &mut self.survey.points[index];
            let is_fixed = point.status[axis] == CoordinateStatus::Fixed || has(&fixed, letters);
            is_moved |= is_fixed && value.zip(point.given[axis]).is_some_and(|(new, old)| new != old);
            point.given[axis] = value.or(point.given[axis]);
            point.status[axis] = match point.status[axis] {
                _ if is_fixed => CoordinateStatus::Fixed,
                _ if has(&adjusted, if k < 2 { "XY" } else { "Z" }) => CoordinateStatus::Datum,
                _ if has(&adjusted, letters) => CoordinateStatus::Free,
                known => known,
            };
        }
        if is_moved {
            let (name, id) = (&self.survey.sources[0], quoted(self.survey.id(index)));
            self.warnings.push(format!(
                "{name}:{line}: the fixed point {id} has had other coordinates; these replace them"
            ));
        }
        Ok((index, values))
    }
}
