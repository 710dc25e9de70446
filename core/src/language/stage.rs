//! One stage of a pipeline file.

use std::collections::BTreeMap;

use super::arguments;
use super::grammar::{
    self, CacheKey, CheckoutKey, KeyName, MAX_RETRIES, OnlyKey, ReportsKey, ReuseKey, StageKey, StepKey,
};
use super::reader::{Fields, Reader, SpannedText, items};
use super::triggers::patterns;
use super::yaml::{Entry, Node, Value};
use crate::definition::built_in::Kind;
use crate::definition::checkout::CheckoutOptions;
use crate::definition::{Action, Cache, DEFAULT_TIMEOUT, Only, Reuse, Stage, Step, When};
use crate::diagnostic::Span;
use crate::formats::shebang::Interpreter;
use crate::text::paths::path_within;
use crate::text::patterns::{self, glob, is_exclusion, split_sign};
use crate::text::wording::shortened;
use crate::{Variables, names};

/// Where a stage names other parts of the file.
pub struct StageReferences {
    pub place: Span,
    pub needs: Vec<SpannedText>,
    pub inputs: Vec<SpannedText>,
    pub artifacts: Vec<SpannedText>,
}

/// Its paths are from `folder`.
pub fn read(reader: &mut Reader, entry: &Entry, folder: &str) -> (Stage, StageReferences) {
    reader.check(&entry.key_span, names::check_name("a stage", &entry.key));
    let fields = reader.fields::<StageKey>(&entry.value, "build: { run: make }");

    let needs = reader.texts(fields.get(StageKey::Needs), "the name of a stage");
    let inputs = reader.texts(fields.get(StageKey::Inputs), "the name of an artifact");
    let runs_on = reader.texts(fields.get(StageKey::RunsOn), "a label");
    for label in &runs_on {
        reader.check(&label.span, names::check_label(&label.text));
    }
    let secrets = reader.texts(fields.get(StageKey::Secrets), "the name of a secret");
    for secret in &secrets {
        reader.check(&secret.span, names::check_variable_name(&secret.text));
    }
    let fleets = reader.texts(fields.get(StageKey::Fleets), "the name of a fleet");
    for fleet in &fleets {
        reader.check(&fleet.span, names::check_name("a fleet", &fleet.text));
    }
    let (artifacts, artifact_names) = artifacts(reader, fields.get(StageKey::Artifacts), folder);
    let retries_help = format!("give a whole number from 0 to {MAX_RETRIES}");

    let mut stage = Stage {
        name: entry.key.to_string(),
        needs: without_spans(&needs),
        steps: steps(reader, entry, &fields),
        env: reader.variables(fields.get(StageKey::Env)),
        runs_on: without_spans(&runs_on),
        timeout: reader.duration(fields.get(StageKey::Timeout)).unwrap_or(DEFAULT_TIMEOUT),
        retries: reader.parsed(fields.get(StageKey::Retries), "a number of retries", &retries_help, |text| {
            text.parse().ok().filter(|retries| *retries <= MAX_RETRIES)
        }),
        when: when(reader, &fields),
        artifacts,
        inputs: without_spans(&inputs),
        secrets: without_spans(&secrets),
        fleets: without_spans(&fleets),
        only: fields.get(StageKey::Only).map(|node| only(reader, node)),
        environment: reader.name(fields.get(StageKey::Environment), "an environment"),
        needs_approval: reader
            .parsed(
                fields.get(StageKey::Approval),
                "a value of `approval`",
                "write `required`, or remove the key",
                |text| (text == "required").then_some(()),
            )
            .is_some(),
        application: reader.name(fields.get(StageKey::Application), "an application"),
        host: reader.name(fields.get(StageKey::Host), "a host"),
        reports: fields.get(StageKey::Reports).map(|node| reports(reader, node, folder)).unwrap_or_default(),
        budget: super::breaks::budget(reader, fields.get(StageKey::Budget)),
        reuse: fields.get(StageKey::Reuse).and_then(|node| reuse(reader, node, folder)),
        checkout: fields.get(StageKey::Checkout).map(|node| checkout(reader, node, folder)).unwrap_or_default(),
        caches: items(fields.get(StageKey::Cache)).iter().map(|node| cache(reader, node, folder)).collect(),
        folder: folder.into(),
        ..Stage::default()
    };
    super::containers::read(reader, &fields, &mut stage);
    (stage, StageReferences { place: entry.key_span.clone(), needs, inputs, artifacts: artifact_names })
}

fn without_spans<T: FromIterator<String>>(words: &[SpannedText]) -> T {
    words.iter().map(|word| word.text.clone()).collect()
}

fn only(reader: &mut Reader, node: &Node) -> Only {
    let problems = reader.problems.len();
    let fields = reader.fields::<OnlyKey>(node, "only: { branches: [main] }");
    let only = Only {
        branches: patterns(reader, fields.get(OnlyKey::Branches)),
        tags: patterns(reader, fields.get(OnlyKey::Tags)),
    };
    if only.branches.is_empty() && only.tags.is_empty() && reader.problems.len() == problems {
        reader.report(&node.span, "this stage would never run", "give `branches` or `tags`");
    }
    only
}

/// From the top of the workspace. Only a fragment's may have `..`.
fn paths(reader: &mut Reader, node: Option<&Node>, folder: &str) -> Vec<String> {
    let from_top = |word: SpannedText| {
        let (sign, path) = split_sign(&word.text);
        let whole = path_within(folder, path).filter(|_| !folder.is_empty() && !path.is_empty());
        whole.map_or(word.text.clone(), |whole| format!("{sign}{whole}"))
    };
    let words = reader.texts(node, "a path");
    let words: Vec<SpannedText> =
        words.into_iter().map(|word| SpannedText { span: word.span.clone(), text: from_top(word) }).collect();
    words.iter().for_each(|word| check_path_pattern(reader, word));
    check_includes_something(reader, &words);
    without_spans(&words)
}

/// An item of a list of paths, which may be an exclusion.
pub fn check_path_pattern(reader: &mut Reader, word: &SpannedText) {
    match patterns::check(&word.text) {
        Ok(()) => check_path(reader, &word.span, split_sign(&word.text).1),
        Err(problem) => {
            reader.report(&word.span, format!("invalid pattern: {problem}"), "write it like `dist/**/*.js`")
        }
    }
}

pub fn check_includes_something(reader: &mut Reader, words: &[SpannedText]) {
    if let Some(first) = words.first().filter(|_| words.iter().all(|word| is_exclusion(&word.text))) {
        let help = "name what to take first, as in `[dist/, \"!**/*.map\"]`; write `./!x` for a file called `!x`";
        reader.report(&first.span, "this list only excludes", help);
    }
}

fn reports(reader: &mut Reader, node: &Node, folder: &str) -> crate::definition::DeclaredReports {
    let fields = reader.fields::<ReportsKey>(node, "reports: { junit: \"reports/*.xml\" }");
    let [junit, access_log] =
        [ReportsKey::Junit, ReportsKey::AccessLog].map(|key| paths(reader, fields.get(key), folder));
    crate::definition::DeclaredReports { junit, access_log }
}

fn reuse(reader: &mut Reader, node: &Node, folder: &str) -> Option<Reuse> {
    let paths = if node.text().is_some() {
        reader.flag(Some(node)).then(|| vec![if folder.is_empty() { "." } else { folder }.into()])?
    } else {
        let fields = reader.fields::<ReuseKey>(node, "reuse: { paths: [src/] }");
        if matches!(node.value, Value::Map(_))
            && fields.get(ReuseKey::Paths).map_or(!fields.mentions(ReuseKey::Paths), Node::is_null)
        {
            reader.report(
                &node.span,
                "`reuse` has no `paths`",
                "list the sources that the stage reads, or write `paths: []`",
            );
        }
        paths(reader, fields.get(ReuseKey::Paths), folder)
    };
    Some(Reuse { paths, ..Reuse::default() })
}

fn checkout(reader: &mut Reader, node: &Node, folder: &str) -> CheckoutOptions {
    if node.text().is_some() {
        return CheckoutOptions { is_wanted: reader.flag(Some(node)), ..CheckoutOptions::default() };
    }
    let problems = reader.problems.len();
    let fields = reader.fields::<CheckoutKey>(node, "checkout: { paths: [web/] }");
    let paths = paths(reader, fields.get(CheckoutKey::Paths), folder);
    if let Some(list) = fields.get(CheckoutKey::Paths) {
        if paths.is_empty() && reader.problems.len() == problems {
            reader.report(&list.span, "`paths` is empty", "list what the stage needs, or write `checkout: false`");
        }
        if let Some(path) = paths.iter().find(|path| path.contains('{') || path.contains(char::is_control)) {
            let message = format!("git cannot select `{}` for a sparse checkout", shortened(path));
            reader.report(&list.span, message, "list each path or pattern by itself, on one line and without `{…}`");
        }
    }
    CheckoutOptions {
        is_wanted: true,
        paths,
        submodules: fields.get(CheckoutKey::Submodules).is_none_or(|node| reader.flag(Some(node))),
        lfs: reader.flag(fields.get(CheckoutKey::Lfs)),
    }
}

fn cache(reader: &mut Reader, node: &Node, folder: &str) -> Cache {
    let example = "cache: { paths: node_modules/, key: package-lock.json }";
    let problems = reader.problems.len();
    let fields = reader.fields::<CacheKey>(node, example);
    let [paths, key] = [CacheKey::Paths, CacheKey::Key].map(|key| paths(reader, fields.get(key), folder));
    if (paths.is_empty() || key.is_empty()) && reader.problems.len() == problems {
        reader.report(&node.span, "a cache needs `paths` and `key`", format!("write it like `{example}`"));
    }
    Cache { paths, key, fallback: reader.flag(fields.get(CacheKey::Fallback)) }
}

fn when(reader: &mut Reader, fields: &Fields<'_, StageKey>) -> When {
    let node = fields.get(StageKey::When);
    let when = reader.parsed(node, "a value of `when`", "write `passed`, `failed` or `always`", |text| match text {
        "passed" => Some(When::Passed),
        "failed" => Some(When::Failed),
        "always" => Some(When::Always),
        _ => None,
    });
    if let (Some(node), Some(When::Failed), false) = (node, when, fields.mentions(StageKey::Needs)) {
        reader.report(&node.span, "this stage would never run", "list the stages whose failure it answers in `needs`");
    }
    when.unwrap_or_default()
}

fn steps(reader: &mut Reader, stage: &Entry, fields: &Fields<'_, StageKey>) -> Vec<Step> {
    if let (Some(_), Some(steps)) = (fields.get(StageKey::Run), fields.entry(StageKey::Steps)) {
        reader.report(
            &steps.key_span,
            "a stage has `run` or `steps`, not both",
            "move the `run` into `steps` as `- run: …`",
        );
    }
    let given = [fields.get(StageKey::Run), fields.get(StageKey::Steps)];
    let nodes: Vec<&Node> = given.into_iter().flat_map(items).collect();
    let misspelt =
        given.iter().all(Option::is_none) && (fields.mentions(StageKey::Run) || fields.mentions(StageKey::Steps));
    let is_mapping = stage.value.is_null() || matches!(stage.value.value, Value::Map(_));
    if nodes.is_empty() && is_mapping && !misspelt {
        let message = format!("stage `{}` has nothing to run", shortened(&stage.key));
        reader.report(&stage.key_span, message, "give it `run: COMMAND` or a list of `steps`");
    }
    let mut steps: Vec<Step> = nodes.into_iter().filter_map(|node| step(reader, node)).collect();
    share_shebang(&mut steps);
    steps
}

/// A step that is only a `#!` line is meant for the scripts after it.
fn share_shebang(steps: &mut [Step]) {
    let mut shebang = None;
    for step in steps {
        let Action::Run(script) = &mut step.action else { continue };
        if Interpreter::is_all_of(script) {
            shebang = Some(script.trim().to_owned());
        } else if let Some(line) = shebang.as_ref().filter(|_| Interpreter::of(script).is_none()) {
            *script = format!("{line}\n{script}");
        }
    }
}

/// A mapping with `run` or a built-in step, or the command alone.
fn step(reader: &mut Reader, node: &Node) -> Option<Step> {
    if !matches!(node.value, Value::Map(_)) {
        return Some(Step { name: None, env: Variables::new(), action: script(reader, node)? });
    }
    let problems = reader.problems.len();
    let keys = [grammar::names(grammar::STEP), Kind::ALL.map(Kind::key).into()].concat();
    let fields = reader.fields_named(node, &keys, "run: make");
    let built_in = Kind::ALL.into_iter().filter_map(|kind| Some((Some(kind), fields.entry(kind.key())?)));
    let given: Vec<_> =
        fields.entry(StepKey::Run.name()).map(|entry| (None, entry)).into_iter().chain(built_in).collect();
    match given[..] {
        [] if reader.problems.len() == problems => {
            reader.report(&node.span, "this step has nothing to run", "give it `run: COMMAND`")
        }
        [_, (_, second), ..] => {
            reader.report(&second.key_span, "a step does one thing", "start another step with `- `")
        }
        _ => {}
    }
    let name = fields.get(StepKey::Name.name()).and_then(|name| reader.text(name, "a name")).map(|name| name.text);
    let env = reader.variables(fields.get(StepKey::Env.name()));
    let action = match *given.first()? {
        (None, entry) => script(reader, &entry.value)?,
        (Some(kind), entry) => Action::BuiltIn(arguments::read(reader, kind, &entry.value)),
    };
    Some(Step { name, env, action })
}

fn script(reader: &mut Reader, node: &Node) -> Option<Action> {
    let script = reader.text(node, "a command")?;
    reader.check(&script.span, names::check_value("this script", &script.text));
    Some(Action::Run(script.text))
}

fn artifacts(
    reader: &mut Reader,
    node: Option<&Node>,
    folder: &str,
) -> (BTreeMap<String, Vec<String>>, Vec<SpannedText>) {
    let entries = node.map(|node| reader.entries(node, "artifact", "artifacts: { app: dist/ }")).unwrap_or_default();
    let read = |Entry { key, key_span, value }: &Entry| {
        reader.check(key_span, names::check_name("an artifact", key));
        if items(Some(value)).is_empty() {
            reader.report(
                key_span,
                format!("artifact `{}` has no path", shortened(key)),
                "give a path, a glob or a list of them",
            );
        }
        (
            (key.to_string(), paths(reader, Some(value), folder)),
            SpannedText { text: key.to_string(), span: key_span.clone() },
        )
    };
    entries.into_iter().map(read).unzip()
}

pub fn check_path(reader: &mut Reader, span: &Span, path: &str) {
    if path.starts_with('/') || path.split('/').any(|part| part == "..") {
        let message = format!("`{}` leads outside the workspace", shortened(path));
        reader.report(span, message, "give a path from the top of the workspace, without `..`");
    } else if let Err(error) = glob(path) {
        reader.report(span, format!("invalid pattern: {}", error.kind()), "write it like `dist/**/*.js`");
    }
}
