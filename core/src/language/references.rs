//! Turns the names in `needs` and `inputs` into whole names: of the right fragment, and of single cells.

use std::collections::{BTreeMap, HashSet};

use super::reader::{Reader, SpannedText};
use super::stage::StageReferences;
use crate::definition::Stage;
use crate::definition::matrix::group_of;
use crate::text::paths::path_within;
use crate::text::patterns::{glob, is_pattern};
use crate::text::wording::shortened;

/// What a name in the file with this prefix may stand for, the nearest first.
pub fn spellings(prefix: &str, name: &str) -> Vec<String> {
    match name.split_once(':') {
        Some(("", top)) => vec![top.into()],
        Some((folder, rest)) if folder.starts_with("./") || folder.starts_with("..") => {
            let whole = path_within(prefix.trim_end_matches(':'), folder).unwrap_or(folder.into());
            vec![format!("{whole}:{rest}").trim_start_matches(".:").into()]
        }
        Some(_) => vec![name.into()],
        None => vec![format!("{prefix}{name}"), name.into()],
    }
}

/// For each name, and each matrix's, the whole names with the positions of their stages.
type Table = BTreeMap<String, Vec<(String, usize)>>;

fn table<'a>(names: impl Iterator<Item = (&'a String, usize)>) -> Table {
    let mut table = Table::new();
    for (name, position) in names {
        for key in HashSet::from([name.as_str(), group_of(name)]) {
            table.entry(key.into()).or_default().push((name.clone(), position));
        }
    }
    table
}

/// A name that stands for nothing is kept, for the check of the wiring to report.
fn resolve(
    reader: &mut Reader,
    stages: &[Stage],
    own: usize,
    table: &Table,
    word: &SpannedText,
) -> Vec<(String, Option<usize>)> {
    let stage = &stages[own];
    let prefix = if stage.folder.is_empty() { String::new() } else { format!("{}:", stage.folder) };
    let is_other = |found: &&(String, usize)| group_of(&stages[found.1].name) != group_of(&stage.name);
    let look_up = |name: &String| match glob(name).ok().filter(|_| is_pattern(name)).map(|it| it.compile_matcher()) {
        Some(pattern) => {
            table.iter().filter(|(key, _)| pattern.is_match(key)).flat_map(|(_, all)| all).filter(is_other).collect()
        }
        None => table
            .get(name)
            .into_iter()
            .flatten()
            .filter(|found| name.contains('@') || is_other(found))
            .collect::<Vec<_>>(),
    };
    let spellings = spellings(&prefix, &word.text);
    let Some(mut found) = spellings.iter().map(look_up).find(|found| !found.is_empty()) else {
        let is_upstream = word.text.contains('/') && !word.text.contains(':');
        return vec![(if is_upstream { word.text.clone() } else { spellings[0].clone() }, None)];
    };
    let agrees = |other: usize| {
        stage.cell.as_ref().zip(stages[other].cell.as_ref()).is_none_or(|(own, other)| own.agrees_with(other))
    };
    found.retain(|(_, other)| word.text.contains('@') || agrees(*other));
    if found.is_empty() {
        let message = format!("no cell of `{}` has the values of `{}`", shortened(&word.text), stage.name);
        reader.report(&word.span, message, "exclude the same cells from both");
    }
    found.into_iter().map(|(name, other)| (name.clone(), Some(*other))).collect()
}

pub fn resolve_all(reader: &mut Reader, stages: &mut [Stage], mentions: &mut [StageReferences]) {
    const MAX_REFERENCES: usize = 250_000;
    let by_stage = table(stages.iter().map(|stage| &stage.name).zip(0..));
    let by_artifact =
        table(stages.iter().zip(0..).flat_map(|(stage, at)| stage.artifacts.keys().map(move |name| (name, at))));
    let mut count = 0;
    for (own, mentions) in mentions.iter_mut().enumerate() {
        for (words, table, are_inputs) in [
            (&mut mentions.needs, &by_stage, false),
            (&mut mentions.optional_needs, &by_stage, false),
            (&mut mentions.inputs, &by_artifact, true),
        ] {
            let mut seen = HashSet::new();
            for word in std::mem::take(words) {
                if count > MAX_REFERENCES {
                    continue;
                }
                let found = resolve(reader, stages, own, table, &word);
                count += found.len();
                let mut places = HashSet::new();
                let mut cells = found
                    .iter()
                    .filter_map(|(name, other)| stages[(*other)?].artifacts.get(name).filter(|_| name.contains('@')));
                if count > MAX_REFERENCES {
                    reader.report(
                        &word.span,
                        format!("the pipeline has more than {MAX_REFERENCES} needs and inputs"),
                        "put one stage between large groups",
                    );
                } else if are_inputs && !word.text.contains('@') && !cells.all(|paths| places.insert(paths)) {
                    let message = format!(
                        "several cells save `{}` from the same path, so each would overwrite the last",
                        shortened(&word.text)
                    );
                    reader.report(
                        &word.span,
                        message,
                        "put the axes into its path, as in `dist/${OS}/`, or name one cell's",
                    );
                }
                let fresh = found.into_iter().filter(|(name, _)| seen.insert(name.clone()));
                words.extend(fresh.map(|(text, _)| SpannedText { text, span: word.span.clone() }));
            }
        }
        let texts = |words: &[SpannedText]| Vec::from_iter(words.iter().map(|word| word.text.clone()));
        let required: HashSet<String> = mentions.needs.iter().map(|word| word.text.clone()).collect();
        mentions.optional_needs.retain(|word| !required.contains(&word.text));
        stages[own].optional_needs = texts(&mentions.optional_needs);
        mentions.needs.append(&mut mentions.optional_needs);
        stages[own].needs = texts(&mentions.needs);
        stages[own].inputs = texts(&mentions.inputs);
    }
}
