//! From the stages as they are written, in a pipeline file and its fragments, to those that run.

use std::collections::{BTreeSet, HashSet};

use super::grammar::{self, KeyName, PipelineKey, StageKey};
use super::reader::{Fields, Reader, SpannedText};
use super::sources::Sources;
use super::stage::{self, StageReferences};
use super::templates::{Catalogue, Flat, Part, Place, fill, filled};
use super::yaml::{Entry, Node, Value};
use super::{libraries, matrix, paths, references, variables};
use crate::definition::Stage;
use crate::text::paths::folder_name;
use crate::text::patterns::{Patterns, glob, is_exclusion, is_pattern, split_sign};
use crate::text::wording::shortened;
use crate::variables::Scope;
use crate::{Variables, names};

pub const MAX_FRAGMENTS: usize = 2000;
const MAX_STAGES: usize = 50_000;
const MAX_TEXT: usize = 48 << 20;
const EXAMPLE: &str = "stages: { build: { run: make } }";

/// One of those that [`super::wanted`] gives.
pub struct Pattern {
    /// The folder that holds all that it matches. For a plain path, that path.
    pub start: String,
    /// How far below that a match can lie.
    pub depth: usize,
    matcher: Option<globset::GlobMatcher>,
}

impl Pattern {
    pub fn new(text: &str) -> Self {
        let plain: Vec<&str> = text.split('/').take_while(|part| !is_pattern(part)).collect();
        let depth = if text.contains("**") { usize::MAX } else { text.split('/').count() - plain.len() };
        Self { start: plain.join("/"), depth, matcher: glob(text).ok().map(|it| it.compile_matcher()) }
    }

    pub fn matches(&self, path: &str) -> bool {
        self.matcher.as_ref().is_some_and(|it| it.is_match(path))
            && (self.depth == 0 || !path.starts_with(".pipeline/vendor"))
    }
}

/// Those that are sound.
pub fn patterns(reader: &mut Reader, include: Option<&Node>) -> Vec<SpannedText> {
    let sound = |reader: &mut Reader, word: SpannedText| {
        let problems = reader.problems.len();
        paths::check_path_pattern(reader, &word);
        let (sign, path) = split_sign(&word.text);
        (reader.problems.len() == problems)
            .then(|| SpannedText { text: format!("{sign}{}", folder_name(path)), ..word })
    };
    let words = reader.texts(include, "a path");
    paths::check_includes_something(reader, &words);
    words.into_iter().filter_map(|word| sound(reader, word)).collect()
}

#[derive(Default)]
struct Written {
    catalogue: Catalogue,
    /// Each with the `env` of its fragment.
    stages: Vec<(Part, Scope)>,
}

impl Written {
    fn add(&mut self, reader: &mut Reader, prefix: &str, fields: &Fields<'_, PipelineKey>, env: &Scope) {
        for (key, noun, is_template) in
            [(PipelineKey::Templates, "template", true), (PipelineKey::Stages, "stage", false)]
        {
            for entry in fields.get(key).map(|node| reader.entries(node, noun, EXAMPLE)).unwrap_or_default() {
                let part = Part { prefix: prefix.into(), entry: entry.clone(), is_template };
                if is_template {
                    reader.check(&entry.key_span, names::check_name("a template", &entry.key));
                    reader.fields_named(
                        &entry.value,
                        &grammar::names(grammar::STAGE.iter().chain(grammar::TEMPLATE)),
                        "rust: { run: cargo test }",
                    );
                }
                if self.catalogue.parts.insert((part.name(), is_template), part.clone()).is_some() {
                    let message = format!("duplicate {noun} `{}`", shortened(&part.name()));
                    reader.report(
                        &entry.key_span,
                        message,
                        "another file of this folder has it too; rename one of the two",
                    );
                } else if !is_template {
                    self.stages.push((part, env.clone()));
                }
            }
        }
    }

    fn add_fragments(&mut self, reader: &mut Reader, sources: &mut Sources<'_>, include: Option<&Node>) {
        let others = sources.others;
        let mut seen = BTreeSet::new();
        let words = patterns(reader, include);
        let filter = Patterns::of_paths(&Vec::from_iter(words.iter().map(|word| word.text.clone())));
        for word in words.iter().filter(|word| !is_exclusion(&word.text)) {
            let pattern = Pattern::new(&word.text);
            let found: Vec<_> = others.iter().filter(|(path, _)| pattern.matches(path)).collect();
            if found.is_empty() {
                reader.report(
                    &word.span,
                    format!("no file matches `{}`", shortened(&word.text)),
                    "give a path from the top of the repository",
                );
                sources.has_gaps = true;
            }
            for (path, bytes) in found.into_iter().filter(|(path, _)| !filter.excludes(path) && seen.insert(*path)) {
                let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
                let mut parts = folder.split('/').filter(|part| !part.is_empty());
                let checked =
                    parts.try_for_each(|part| names::check_name("a fragment's folder", part.trim_start_matches('.')));
                reader.check(&word.span, checked);
                let Some(root) = sources.load(reader, path, bytes) else { continue };
                let fields = reader.fields_among::<PipelineKey>(&root, grammar::FRAGMENT, EXAMPLE);
                let prefix = if folder.is_empty() { String::new() } else { format!("{folder}:") };
                let env = variables::env(reader, fields.get(PipelineKey::Env));
                self.add(reader, &prefix, &fields, &env);
            }
        }
    }
}

/// `None` if some stage could not be made out, so that the wiring would only echo that.
pub fn stages(
    reader: &mut Reader,
    sources: &mut Sources<'_>,
    fields: &Fields<'_, PipelineKey>,
) -> Option<(Vec<Stage>, Vec<StageReferences>)> {
    let mut written = Written::default();
    for (library, span) in libraries::declared(reader, fields.get(PipelineKey::Libraries)) {
        if let Some(root) = library.load(reader, sources, &span) {
            let fields = reader.fields_among::<PipelineKey>(
                &root,
                grammar::LIBRARY_FILE,
                "templates: { rust: { run: cargo test } }",
            );
            written.add(reader, &format!("{}/", library.name), &fields, &Scope::default());
        }
    }
    written.add_fragments(reader, sources, fields.get(PipelineKey::Include));
    written.add(reader, "", fields, &Scope::default());
    written.catalogue.has_gaps = sources.has_gaps;

    let default_keys = Vec::from_iter(grammar::DEFAULTS.iter().map(|key| key.name()));
    let defaults = fields.get(PipelineKey::Defaults).map(|node| {
        let fields = reader.fields_named(node, &default_keys, "defaults: { shell: bash }");
        Vec::from_iter(default_keys.iter().filter_map(|key| fields.entry(key)))
    });
    let defaults = defaults.unwrap_or_default();

    let mut all = Vec::new();
    let mut room = MAX_TEXT;
    let mut is_whole = !sources.has_gaps;
    for (part, env) in &written.stages {
        let count = all.len();
        if let Some(mut flat) = written.catalogue.flatten(reader, part, 0) {
            flat.add_defaults(&defaults);
            expand(reader, flat, part, env, &mut room, &mut all);
        }
        is_whole &= all.len() > count;
        if room == 0 || all.len() > MAX_STAGES {
            let message =
                format!("expanded, the pipeline passes the limit of {MAX_STAGES} stages or {} MiB", MAX_TEXT >> 20);
            reader.report(&part.entry.key_span, message, "split it into several pipelines");
            return None;
        }
    }
    let (mut stages, mut mentions): (Vec<_>, Vec<_>) = all.into_iter().unzip();
    references::resolve_all(reader, &mut stages, &mut mentions);
    is_whole.then_some((stages, mentions))
}

/// Adds the stage, or one for each cell of its matrix.
fn expand(
    reader: &mut Reader,
    mut flat: Flat,
    part: &Part,
    env: &Scope,
    room: &mut usize,
    all: &mut Vec<(Stage, StageReferences)>,
) {
    let entry = &part.entry;
    let folder = part.prefix.trim_end_matches(':');
    let to_top = "../".repeat(folder.split('/').filter(|part| !part.is_empty()).count());
    flat.params
        .extend(flat.library.iter().map(|name| ("LIBRARY".into(), Some(to_top.clone() + &libraries::folder_of(name)))));
    let given: Variables =
        flat.params.iter().filter_map(|(name, value)| Some((name.clone(), value.clone()?))).collect();
    let mut filled_key = |key: StageKey| {
        let entry = flat.entries.iter().find(|entry| &*entry.key == key.name())?;
        Some(fill(&entry.value, &given, Place::Setting, room))
    };
    let mut cells = filled_key(StageKey::Matrix).map(|node| matrix::cells(reader, &node, &part.name()));
    if let Some(node) = filled_key(StageKey::Shards) {
        cells = Some(matrix::shard(reader, &node, &part.name(), cells));
    }
    let cells = cells.map_or(vec![None], |cells| cells.into_iter().map(Some).collect());
    let is_mapping = matches!(entry.value.value, Value::Map(_));
    let body = Node {
        value: if is_mapping { Value::Map(flat.entries.into()) } else { entry.value.value.clone() },
        ..entry.value.clone()
    };

    let mut suffixes = HashSet::new();
    for combination in cells {
        let mut values = given.clone();
        values.extend(combination.iter().flat_map(|combination| combination.further.clone()));
        let cell = combination.map(|combination| combination.cell);
        values.extend(cell.iter().flat_map(|cell| cell.values.clone()));
        let values: Variables = values.iter().map(|(name, value)| (name.clone(), filled(value, &values))).collect();
        if let Some(name) = flat.params.keys().find(|name| !values.contains_key(*name)) {
            let message = format!("`{}` gives no value for the parameter `{name}`", shortened(&entry.key));
            reader.report(&entry.key_span, message, format!("add `with: {{ {name}: … }}`"));
        }
        let value = fill(&body, &values, Place::Setting, room);
        let texts = env.plain.iter().chain(&values).flat_map(|(name, value)| [name, value]);
        *room = room.saturating_sub(texts.chain(env.expansions.values().flatten()).map(String::len).sum());
        if *room == 0 {
            return;
        }
        let (mut stage, mut mentions) = stage::read(reader, &Entry { value, ..entry.clone() }, folder);
        let suffix = cell.as_ref().map(|cell| cell.suffix()).unwrap_or_default();
        let whole = |name: &str| format!("{}{name}{suffix}", part.prefix);
        stage.name = whole(&stage.name);
        if !suffixes.insert(suffix.clone()) {
            reader.report(
                &entry.key_span,
                format!("two cells would be named `{}`", stage.name),
                "make the values differ in letters or digits",
            );
        }
        stage.artifacts = stage.artifacts.into_iter().map(|(name, paths)| (whole(&name), paths)).collect();
        stage.artifact_options = stage.artifact_options.into_iter().map(|(name, it)| (whole(&name), it)).collect();
        mentions.artifacts.iter_mut().for_each(|word| word.text = whole(&word.text));
        stage.reuse.iter_mut().for_each(|reuse| reuse.paths.extend(flat.library.as_deref().map(libraries::folder_of)));
        if !stage.checkout.paths.is_empty() {
            stage.checkout.paths.extend(flat.library.as_deref().map(libraries::folder_of));
        }
        let mut scope = env.clone();
        scope.add_layer(&stage.env, &stage.expansions);
        scope.set(values);
        all.push((Stage { cell, env: scope.plain, expansions: scope.expansions, ..stage }, mentions));
    }
}
