//! A points file: id, east, north, up, fixed, a camera's attitude, and the sds of weighted points.

use crate::equation::Column;
use crate::equation::unit::Unit;
use crate::error::{Error, listed, quoted};
use crate::network::{COORDINATES, OMEGA, Point, Sight, Status, Survey, Type};
use crate::table::{Header, cell, each_field};

#[rustfmt::skip]
const NAMES: [&str; 14] = [
    "id", "east", "north", "up", "omega", "phi", "kappa",
    "fixed", "sd_east", "sd_north", "sd_up", "sd_omega", "sd_phi", "sd_kappa",
];
const FIXED: usize = 7;

/// What people call these columns. Passing over one would lose it without a word.
const ALIASES: [(usize, &[&str]); 6] = [
    (1, &["x", "y", "e", "n", "easting", "northing"]),
    (3, &["z", "h", "u", "height", "elevation", "elev", "level"]),
    (4, &["roll", "pitch", "yaw"]),
    (FIXED, &["fix", "fixity", "held"]),
    (FIXED + 1, &["sd", "sd_e", "sd_n", "sd_x", "sd_y", "stdev", "sigma"]),
    (FIXED + 3, &["sd_u", "sd_z", "sd_h", "sd_height"]),
];

struct Columns {
    delimiter: u8,
    /// For each field, its place among the names.
    fields: Vec<Option<usize>>,
}

pub(super) fn read(name: &str, bytes: &[u8], survey: &mut Survey) -> Result<(), Error> {
    let text = crate::text::decode(bytes).replace("\r\n", "\n");
    let (mut columns, source) = (None::<Columns>, survey.sources.len() as u32);
    survey.sources.push(name.into());
    for (text, line) in
        text.split(['\n', '\r']).zip(1..).filter(|(text, _)| !text.trim_start().starts_with("# "))
    {
        let at_line = |cause: String| Error::Model(format!("{name}:{line}: {cause}"));
        let may_be_header = columns.is_none() || text.to_ascii_lowercase().contains("id");
        if let Some(header) = may_be_header.then(|| Columns::of_header(text)).flatten() {
            columns = Some(header.map_err(at_line)?);
        } else if let Some(columns) = &columns {
            let added = columns
                .cells(text)
                .and_then(|cells| add(&cells, columns.delimiter != b',', (source, line), survey));
            added.or_else(
                |cause| if text.trim_start().starts_with('#') { Ok(()) } else { Err(at_line(cause)) },
            )?;
        }
    }
    columns.map(drop).ok_or_else(|| {
        Error::Model(format!("{name}: a points file needs a header line, such as id,east,north,up,fixed"))
    })
}

impl Columns {
    /// `None` if the line is no header.
    fn of_header(line: &str) -> Option<Result<Self, String>> {
        let header = Header::new(line.as_bytes());
        let place = |name: &&str| NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
        let fields = Vec::from_iter(header.names().iter().map(place));
        let has = |k: usize| fields.contains(&Some(k));
        let twice = (0..NAMES.len()).find(|&k| fields.iter().filter(|&&field| field == Some(k)).count() > 1);
        let is_named = |name: &&str| header.names().iter().any(|field| field.eq_ignore_ascii_case(name));
        let alias = ALIASES
            .iter()
            .filter(|(k, _)| !has(*k))
            .find_map(|(_, names)| names.iter().copied().find(is_named));
        has(0).then(|| match (twice, alias) {
            (Some(k), _) => Err(format!("there are two columns {}", quoted(NAMES[k]))),
            (_, Some(alias)) => Err(format!(
                "the column {} would not be read; the names are {}",
                quoted(alias),
                listed(NAMES)
            )),
            _ if has(1) != has(2) || (!has(1) && !has(3) && fields.contains(&None)) => Err(format!(
                "it has {}, but coordinates are called east, north and up",
                listed(header.names())
            )),
            _ => Ok(Self { delimiter: header.delimiter, fields: fields.clone() }),
        })
    }

    fn cells(&self, line: &str) -> Result<[Vec<u8>; NAMES.len()], String> {
        let (mut cells, mut fields) = (<[Vec<u8>; NAMES.len()]>::default(), self.fields.iter());
        each_field(line.as_bytes(), self.delimiter, |text| {
            match fields.next() {
                Some(&Some(k)) => cells[k] = text.into(),
                None if !text.is_empty() => {
                    return Err(format!("it has more than the header's {} fields", self.fields.len()));
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(cells)
    }
}

fn add(
    cells: &[Vec<u8>; NAMES.len()],
    decimal_comma: bool,
    (source, line): (u32, u32),
    survey: &mut Survey,
) -> Result<(), String> {
    if cells.iter().all(Vec::is_empty) {
        return Ok(());
    }
    let id = cell::label(&cells[0])?;
    if id.is_empty() || survey.points.contains_key(&*id) {
        return Err(if id.is_empty() {
            "its id is empty".into()
        } else {
            format!("point {} is listed twice", quoted(id))
        });
    }
    let column = |k: usize| match Column::exact(NAMES[k]) {
        column if survey.unit == Unit::Deg && k % FIXED > OMEGA => column.degrees(),
        column => column,
    };
    let number = |k: usize| match cell::number(&cells[k], &column(k), decimal_comma)? {
        Some(value) if value.is_nan() || value.abs() >= 1e12 => {
            Err(format!("column {}: {value:?} is no usable number", quoted(NAMES[k])))
        }
        value => Ok(value),
    };
    let letters = cell::label(&cells[FIXED])?.to_lowercase();
    if letters != "-" && letters.contains(|c: char| !"enuopk ".contains(c)) {
        return Err(format!(
            "column \"fixed\": {} must be letters out of e, n and u, and for a camera o, p and k",
            quoted(letters)
        ));
    }
    let (mut point, mut weighted) = (Point::default(), Vec::new());
    for (axis, name) in COORDINATES.into_iter().enumerate() {
        let (value, sd, is_fixed) =
            (number(1 + axis)?, number(FIXED + 1 + axis)?, letters.contains(&name[..1]));
        if value.is_none() && (is_fixed || sd.is_some()) {
            return Err(format!("point {} is fixed or weighted in {name}, which is empty", quoted(id)));
        }
        (point.given[axis], point.status[axis]) =
            (value, if is_fixed { Status::Fixed } else { Status::Free });
        if let Some(value) = value.filter(|_| sd.is_some() && !is_fixed) {
            let sight = Sight {
                sd,
                source,
                line,
                ..Sight::new(Type::Coordinate(axis as u8), &[survey.points.len()], value)
            };
            sight.fault().map_or(Ok(()), Err)?;
            weighted.push(sight);
        }
    }
    if point.given[0].is_some() != point.given[1].is_some() {
        return Err(format!("point {} needs both east and north, or neither", quoted(id)));
    }
    // A comment that happens to have no more fields than the header.
    if !id.starts_with('#') || point.given != [None; 6] {
        survey.constraints.append(&mut weighted);
        survey.points.insert(id.into(), point);
    }
    Ok(())
}
