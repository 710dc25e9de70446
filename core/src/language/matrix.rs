//! The `matrix` of a stage.

use super::grammar::{self, MatrixKey};
use super::reader::{Fields, Reader, items};
use super::yaml::Node;
use crate::definition::matrix::{Cell, MAX_CELLS};
use crate::names;
use crate::text::wording::{closest, shortened, suggest};

/// Before the exclusions.
const MAX_COMBINATIONS: usize = 16 * MAX_CELLS;

/// A faulty matrix has no cells.
pub fn cells(reader: &mut Reader, node: &Node, group: &str) -> Vec<Cell> {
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

    let mut cells = vec![Cell { group: group.into(), max_parallel, fails_fast, ..Cell::default() }];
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
        if &*axis.key == "include" {
            reader.report(&axis.key_span, "a matrix has no `include`", "add another stage that `extends` this one");
        } else if let Some(option) = closest(&axis.key, &option_names).filter(|_| axis.key.len() > 6) {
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
        if cells.len() * values.len() > MAX_COMBINATIONS || values.iter().any(|value| value.len() > 1024) {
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
    if cells.len() > MAX_CELLS {
        too_many(reader);
    } else if (cells.is_empty() || known.is_empty()) && reader.problems.len() == problems {
        reader.report(
            &node.span,
            "this matrix has no cells",
            "give it an axis, as in `OS: [debian, fedora]`, and exclude less than all",
        );
    }
    if reader.problems.len() == problems { cells } else { Vec::new() }
}
