//! The `matrix` of a stage.

use super::grammar::{self, KeyName, MatrixKey};
use super::reader::{Fields, Reader, items};
use super::yaml::Node;
use crate::definition::matrix::{Cell, MAX_CELLS, SHARD_AXIS};
use crate::text::wording::{closest, shortened, suggest};
use crate::{Variables, names};

/// Before the exclusions.
const MAX_COMBINATIONS: usize = 16 * MAX_CELLS;

const MAX_VALUE_SIZE: usize = 1024;

/// A cell, and the further variables that `include` gives it. Those are no part of its name.
#[derive(Clone)]
pub struct Combination {
    pub cell: Cell,
    pub further: Variables,
}

/// An item that fits some of the axes' cells adds its other variables to those. Any other item is a new cell.
fn include(
    reader: &mut Reader,
    item: &Node,
    axes: &[&str],
    blank: &Cell,
    all: &mut Vec<Combination>,
    originals: usize,
) {
    let given = reader.variables(Some(item));
    if given.is_empty() || given.values().any(|value| value.len() > MAX_VALUE_SIZE) {
        return reader.report(&item.span, "an item of `include` has values of up to 1 KiB", "write `{ OS: alpine }`");
    }
    let on_axes = Vec::from_iter(axes.iter().filter_map(|axis| Some((axis.to_string(), given.get(*axis)?.clone()))));
    let further = Variables::from_iter(given.clone().into_iter().filter(|(name, _)| !axes.contains(&name.as_str())));
    let wanted = Cell { values: on_axes, ..blank.clone() };
    let mut has_fitted = false;
    for fitting in all[..originals].iter_mut().filter(|original| original.cell.agrees_with(&wanted)) {
        fitting.further.extend(further.clone());
        has_fitted = true;
    }
    if has_fitted {
        return;
    }
    if !axes.is_empty() && wanted.values.len() == axes.len() {
        all.push(Combination { cell: wanted, further });
    } else {
        let in_order = reader.entries(item, "variable", "").into_iter().map(|entry| entry.key.to_string());
        let values = in_order.filter_map(|name| Some((name.clone(), given.get(&name)?.clone()))).collect();
        all.push(Combination { cell: Cell { values, ..wanted }, further: Variables::new() });
    }
}

/// Each cell, or without a matrix the stage itself, once for each shard.
pub fn shard(reader: &mut Reader, node: &Node, group: &str, cells: Option<Vec<Combination>>) -> Vec<Combination> {
    let help = format!("give a whole number from 1 to {MAX_CELLS}");
    let in_range = |text: &str| text.parse().ok().filter(|count| (1..=MAX_CELLS).contains(count));
    let count = reader.parsed(Some(node), "a number of shards", &help, in_range).unwrap_or(0);
    let whole = Combination { cell: Cell { group: group.into(), ..Cell::default() }, further: Variables::new() };
    let cells = cells.unwrap_or(vec![whole]);
    if cells.len() * count > MAX_CELLS {
        reader.report(&node.span, format!("a stage has at most {MAX_CELLS} cells and shards"), "use fewer shards");
        return Vec::new();
    }
    let numbered = |(mut shard, number): (Combination, usize)| {
        shard.cell.values.push((SHARD_AXIS.into(), number.to_string()));
        shard.further.insert("PIPELINE_SHARDS".into(), count.to_string());
        shard
    };
    cells.iter().flat_map(|cell| (1..=count).map(|number| (cell.clone(), number))).map(numbered).collect()
}

/// A faulty matrix has no cells.
pub fn cells(reader: &mut Reader, node: &Node, group: &str) -> Vec<Combination> {
    let problems = reader.problems.len();
    let option_names = grammar::names(grammar::MATRIX);
    let (options, axes): (Vec<_>, Vec<_>) = reader
        .entries(node, "axis", "matrix: { OS: [debian, fedora] }")
        .into_iter()
        .partition(|entry| option_names.contains(&&*entry.key));
    let options = Fields::<MatrixKey>::of(options);
    let max_parallel = reader.parsed(
        options.get(MatrixKey::MaxParallel),
        "a number of cells",
        "give a whole number from 1 on",
        |text| text.parse().ok().filter(|most| *most > 0),
    );
    let fails_fast = reader.flag(options.get(MatrixKey::FailFast));
    let too_many = |reader: &mut Reader| {
        reader.report(
            &node.span,
            format!("a matrix has at most {MAX_CELLS} cells"),
            "take values out, or split the stage",
        )
    };

    let blank = Cell { group: group.into(), max_parallel, fails_fast, ..Cell::default() };
    let mut cells = vec![blank.clone()];
    let mut known = Vec::new();
    for axis in axes {
        let values: Vec<String> = reader
            .texts(Some(&axis.value), "a value")
            .into_iter()
            .map(|word| {
                reader.check(&word.span, names::check_value("this value", &word.text));
                word.text
            })
            .collect();
        // Version 0.1.0 took an axis such as `INCLUDES`, and had no `include`.
        let slips = Vec::from_iter(option_names.iter().copied().filter(|name| *name != MatrixKey::Include.name()));
        if let Some(option) = closest(&axis.key, &slips).filter(|_| axis.key.len() > 6) {
            reader.report(
                &axis.key_span,
                format!("unknown key `{}`", shortened(&axis.key)),
                format!("did you mean `{option}`?"),
            );
        } else if items(Some(&axis.value)).is_empty() {
            reader.report(&axis.key_span, "this axis has no values", "give a list, such as `[debian, fedora]`");
        } else {
            reader.check(&axis.key_span, names::check_variable_name(&axis.key));
        }
        if cells.len() * values.len() > MAX_COMBINATIONS || values.iter().any(|value| value.len() > MAX_VALUE_SIZE) {
            reader.report(
                &axis.key_span,
                format!("a matrix has at most {MAX_CELLS} cells, and values of 1 KiB"),
                "take values out, or split the stage",
            );
            return Vec::new();
        }
        let with = |cell: &Cell, value: &String| Cell {
            values: [&cell.values[..], &[(axis.key.to_string(), value.clone())]].concat(),
            ..cell.clone()
        };
        cells = cells.iter().flat_map(|cell| values.iter().map(move |value| with(cell, value))).collect();
        known.push((&*axis.key, values));
    }
    for item in items(options.get(MatrixKey::Exclude)) {
        let values: Vec<_> = reader.variables(Some(item)).into_iter().collect();
        for (axis, value) in &values {
            let (typed, help) = match known.iter().find(|(name, _)| name == axis) {
                Some((_, all)) if all.contains(value) => continue,
                Some((_, all)) => (value, suggest(value, "values", all.iter().map(String::as_str))),
                None => (axis, suggest(axis, "axes", known.iter().map(|(name, _)| *name))),
            };
            reader.report(&item.span, format!("the matrix has no `{}`", shortened(typed)), help);
        }
        let excluded = Cell { values, ..Cell::default() };
        cells.retain(|cell| !cell.agrees_with(&excluded));
    }
    let original = |cell| Combination { cell, further: Variables::new() };
    let mut cells = Vec::from_iter(cells.into_iter().filter(|_| !known.is_empty()).map(original));
    let originals = cells.len();
    let axes = Vec::from_iter(known.iter().map(|(axis, _)| *axis));
    let included = items(options.get(MatrixKey::Include));
    for item in included.iter().take(MAX_COMBINATIONS) {
        include(reader, item, &axes, &blank, &mut cells, originals);
    }
    if cells.len() > MAX_CELLS || included.len() > MAX_COMBINATIONS {
        too_many(reader);
    } else if cells.is_empty() && reader.problems.len() == problems {
        reader.report(
            &node.span,
            "this matrix has no cells",
            "give it an axis, as in `OS: [debian, fedora]`, and exclude less than all",
        );
    }
    if reader.problems.len() == problems { cells } else { Vec::new() }
}
