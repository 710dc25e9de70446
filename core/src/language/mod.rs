//! The pipeline language: from the bytes of a file to a [`Definition`], or to all that is wrong.

mod arguments;
mod breaks;
mod conditions;
mod containers;
mod expansion;
mod foreign_keys;
mod grammar;
pub mod libraries;
mod matrix;
mod paths;
mod pipeline;
mod reader;
mod references;
mod repositories;
mod schema;
mod settings;
mod sources;
mod stage;
mod steps;
mod templates;
mod triggers;
mod variables;
mod wiring;
mod yaml;

use std::path::Path;

pub use self::expansion::{MAX_FRAGMENTS, Pattern};
use self::grammar::PipelineKey;
pub use self::schema::schema;
use crate::definition::Definition;
use crate::definition::built_in::{BuiltIn, Kind, Shape};
use crate::definition::settings::{Entry, Files};
use crate::diagnostic::{Diagnostics, Problem};
use crate::{names, text};

pub const MAX_FILE_SIZE: usize = 2 * 1024 * 1024;

/// Reads a pipeline file that names no others.
pub fn parse(file: &str, default_name: &str, bytes: &[u8]) -> Result<Definition, Diagnostics> {
    parse_with(file, default_name, bytes, &Files::new())
}

/// `file` names it in diagnostics; `default_name` applies without a `name`. `others` has the files that are [`wanted`].
pub fn parse_with(file: &str, default_name: &str, bytes: &[u8], others: &Files) -> Result<Definition, Diagnostics> {
    check(file, default_name, bytes, others).map(|(definition, _)| definition)
}

/// The same, with warnings of what is valid and probably not meant.
pub fn check(
    file: &str,
    default_name: &str,
    bytes: &[u8],
    others: &Files,
) -> Result<(Definition, Diagnostics), Diagnostics> {
    let mut sources = sources::Sources::new(others);
    let mut reader = reader::Reader::default();
    let root = sources.load(&mut reader, file, bytes);
    let definition = root.map(|root| pipeline::read(&mut reader, &mut sources, &root, &names::name_from(default_name)));
    sources.conclude(reader, definition)
}

/// The other files that a pipeline file names, as patterns from the top of its repository.
pub fn wanted(bytes: &[u8]) -> Vec<String> {
    let mut reader = reader::Reader::default();
    let text = decode("", bytes).ok().filter(|text| text.contains("include") || text.contains("libraries"));
    let Some(root) = text.and_then(|text| yaml::load(&text, 0, &mut reader.problems).ok()) else { return Vec::new() };
    let fields = reader.fields::<PipelineKey>(&root, "");
    let mut patterns: Vec<String> =
        expansion::patterns(&mut reader, fields.get(PipelineKey::Include)).into_iter().map(|word| word.text).collect();
    patterns.retain(|pattern| !crate::text::patterns::is_exclusion(pattern));
    for (library, _) in libraries::declared(&mut reader, fields.get(PipelineKey::Libraries)) {
        patterns.extend([libraries::LOCK.into(), library.templates_file()]);
    }
    patterns
}

/// The libraries and recipes that a pipeline file names, whether or not they have been copied yet.
pub fn parse_libraries(file: &str, bytes: &[u8]) -> Result<Vec<libraries::Library>, Diagnostics> {
    read(file, bytes, |reader, root| {
        let fields = reader.fields::<PipelineKey>(root, "");
        let libraries =
            libraries::declared(reader, fields.get(PipelineKey::Libraries)).into_iter().map(|(library, _)| library);
        libraries.chain(libraries::recipes(reader, &fields)).collect()
    })
}

/// Reads a file that holds the arguments of one built-in step. A command may name the fleet itself.
pub fn parse_step(file: &str, kind: Kind, bytes: &[u8]) -> Result<BuiltIn, Diagnostics> {
    read(file, bytes, |reader, root| {
        let shape = if let Shape::Fields(fields, _) = kind.shape() { Shape::Fields(fields, &[]) } else { kind.shape() };
        arguments::read_as(reader, kind, shape, root)
    })
}

/// Reads any YAML file of the given shape, with the same limits and diagnostics.
pub fn parse_data(file: &str, shape: Shape, bytes: &[u8]) -> Result<serde_json::Value, Diagnostics> {
    read(file, bytes, |reader, root| arguments::shaped(reader, root, shape))
}

/// Reads one layer of settings, as YAML or as properties by the ending of its name.
pub fn parse_settings(file: &str, bytes: &[u8]) -> Result<Vec<Entry>, Diagnostics> {
    let mut reader = reader::Reader::default();
    let mut found = Vec::new();
    let text = if is_yaml(Path::new(file)) {
        decode(file, bytes)
    } else {
        decode(file, &crate::formats::properties::readable(bytes))
    }?;
    match is_yaml(Path::new(file)).then(|| yaml::load(&text, 0, &mut reader.problems)) {
        Some(Ok(root)) => settings::from_yaml(&mut reader, &root, "", &mut found),
        Some(Err(fatal)) => reader.problems.push(fatal),
        None => settings::from_properties(&mut reader, &text, &mut found),
    }
    let entries = settings::entries(&mut reader, &text, found);
    if reader.problems.is_empty() { Ok(entries) } else { Err(Diagnostics::locate(file, &text, reader.problems)) }
}

fn read<T>(
    file: &str,
    bytes: &[u8],
    from_tree: impl FnOnce(&mut reader::Reader, &yaml::Node) -> T,
) -> Result<T, Diagnostics> {
    let text = decode(file, bytes)?;
    let mut reader = reader::Reader::default();
    let value = match yaml::load(&text, 0, &mut reader.problems) {
        Ok(root) => Some(from_tree(&mut reader, &root)),
        Err(fatal) => {
            reader.problems.push(fatal);
            None
        }
    };
    value.filter(|_| reader.problems.is_empty()).ok_or_else(|| Diagnostics::locate(file, &text, reader.problems))
}

/// Whether the name ends in `.yml` or `.yaml`, in any case.
pub fn is_yaml(file: &Path) -> bool {
    file.extension().is_some_and(|end| end.eq_ignore_ascii_case("yml") || end.eq_ignore_ascii_case("yaml"))
}

/// Where a repository keeps its pipeline, unless another file is named.
pub const DEFAULT_FILE: &str = ".pipeline.yml";

/// The file's stem, or for a hidden file such as `.pipeline.yml` its folder's name.
pub fn default_name(file: &Path) -> String {
    let stem = file.file_stem().filter(|stem| !stem.as_encoded_bytes().starts_with(b"."));
    stem.or(file.parent().and_then(Path::file_name)).unwrap_or_default().to_string_lossy().into_owned()
}

/// The text of a pipeline file, however it was saved.
pub fn decode(file: &str, bytes: &[u8]) -> Result<String, Diagnostics> {
    let refuse = |text: &str, offset: usize, message: String, help: &str| {
        Diagnostics::locate(file, text, vec![Problem { span: offset..offset, message, help: help.into() }])
    };
    if bytes.len() > MAX_FILE_SIZE {
        let message = format!("the file is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20);
        return Err(refuse("", 0, message, "move long scripts into files of their own"));
    }
    let text =
        text::decode(bytes).map_err(|bad| refuse(&bad.text, bad.offset, bad.problem, "save the file as UTF-8"))?;
    // YAML parsers take NUL for the end of the input, which would drop the rest unseen.
    match text.find('\0') {
        Some(offset) => Err(refuse(&text, offset, "the file holds a NUL character".into(), "remove it")),
        None => Ok(text),
    }
}
