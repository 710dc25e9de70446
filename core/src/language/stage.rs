//! One stage of a pipeline file.

use std::collections::BTreeMap;

use super::arguments;
use super::grammar::{self, MAX_RETRIES};
use super::reader::{Fields, Reader, Word, items};
use super::triggers::patterns;
use super::yaml::{Entry, Node, Value};
use crate::Variables;
use crate::built_in::Kind;
use crate::definition::{Action, DEFAULT_TIMEOUT, Only, Stage, Step, When};
use crate::diagnostic::Span;
use crate::names::{self};
use crate::paths::path_within;
use crate::patterns::{self, glob, is_exclusion, split_sign};
use crate::reuse::{Cache, Reuse};
use crate::shebang::Interpreter;
use crate::wording::shortened;

/// Where a stage names other parts of the file.
pub struct Mentions {
    pub place: Span,
    pub needs: Vec<Word>,
    pub inputs: Vec<Word>,
    pub artifacts: Vec<Word>,
}

/// Its paths are from `folder`.
pub fn read(reader: &mut Reader, entry: &Entry, folder: &str) -> (Stage, Mentions) {
    reader.check(&entry.key_span, names::check_name("a stage", &entry.key));
    let fields = reader.fields(&entry.value, grammar::STAGE, "build: { run: make }");

    let needs = reader.words(fields.get("needs"), "the name of a stage");
    let inputs = reader.words(fields.get("inputs"), "the name of an artifact");
    let runs_on = reader.words(fields.get("runs_on"), "a label");
    for label in &runs_on {
        reader.check(&label.span, names::check_label(&label.text));
    }
    let secrets = reader.words(fields.get("secrets"), "the name of a secret");
    for secret in &secrets {
        reader.check(&secret.span, names::check_variable_name(&secret.text));
    }
    let fleets = reader.words(fields.get("fleets"), "the name of a fleet");
    for fleet in &fleets {
        reader.check(&fleet.span, names::check_name("a fleet", &fleet.text));
    }
    let (artifacts, artifact_names) = artifacts(reader, fields.get("artifacts"), folder);
    let retries_help = format!("give a whole number from 0 to {MAX_RETRIES}");

    let mut stage = Stage {
        name: entry.key.to_string(),
        needs: texts(&needs),
        steps: steps(reader, entry, &fields),
        env: reader.variables(fields.get("env")),
        runs_on: texts(&runs_on),
        timeout: reader.duration(fields.get("timeout")).unwrap_or(DEFAULT_TIMEOUT),
        retries: reader.parsed(fields.get("retries"), "a number of retries", &retries_help, |text| {
            text.parse().ok().filter(|retries| *retries <= MAX_RETRIES)
        }),
        when: when(reader, &fields),
        artifacts,
        inputs: texts(&inputs),
        secrets: texts(&secrets),
        fleets: texts(&fleets),
        only: fields.get("only").map(|node| only(reader, node)),
        environment: reader.name(fields.get("environment"), "an environment"),
        needs_approval: reader
            .parsed(fields.get("approval"), "a value of `approval`", "write `required`, or remove the key", |text| {
                (text == "required").then_some(())
            })
            .is_some(),
        application: reader.name(fields.get("application"), "an application"),
        host: reader.name(fields.get("host"), "a host"),
        reports: fields.get("reports").map(|node| reports(reader, node, folder)).unwrap_or_default(),
        budget: super::breaks::budget(reader, fields.get("budget")),
        reuse: fields.get("reuse").and_then(|node| reuse(reader, node, folder)),
        caches: items(fields.get("cache")).iter().map(|node| cache(reader, node, folder)).collect(),
        folder: folder.into(),
        ..Stage::default()
    };
    super::containers::read(reader, &fields, &mut stage);
    (stage, Mentions { place: entry.key_span.clone(), needs, inputs, artifacts: artifact_names })
}

fn texts<T: FromIterator<String>>(words: &[Word]) -> T {
    words.iter().map(|word| word.text.clone()).collect()
}

fn only(reader: &mut Reader, node: &Node) -> Only {
    let problems = reader.problems.len();
    let fields = reader.fields(node, grammar::ONLY, "only: { branches: [main] }");
    let only = Only { branches: patterns(reader, fields.get("branches")), tags: patterns(reader, fields.get("tags")) };
    if only.branches.is_empty() && only.tags.is_empty() && reader.problems.len() == problems {
        reader.report(&node.span, "this stage would never run", "give `branches` or `tags`");
    }
    only
}

/// From the top of the workspace. Only a fragment's may have `..`.
fn paths(reader: &mut Reader, node: Option<&Node>, folder: &str) -> Vec<String> {
    let from_top = |word: Word| {
        let (sign, path) = split_sign(&word.text);
        let whole = path_within(folder, path).filter(|_| !folder.is_empty() && !path.is_empty());
        whole.map_or(word.text.clone(), |whole| format!("{sign}{whole}"))
    };
    let words = reader.words(node, "a path");
    let words: Vec<Word> =
        words.into_iter().map(|word| Word { span: word.span.clone(), text: from_top(word) }).collect();
    words.iter().for_each(|word| check_path_pattern(reader, word));
    check_includes_something(reader, &words);
    texts(&words)
}

/// An item of a list of paths, which may be an exclusion.
pub fn check_path_pattern(reader: &mut Reader, word: &Word) {
    match patterns::check(&word.text) {
        Ok(()) => check_path(reader, &word.span, split_sign(&word.text).1),
        Err(problem) => {
            reader.report(&word.span, format!("invalid pattern: {problem}"), "write it like `dist/**/*.js`")
        }
    }
}

pub fn check_includes_something(reader: &mut Reader, words: &[Word]) {
    if let Some(first) = words.first().filter(|_| words.iter().all(|word| is_exclusion(&word.text))) {
        let help = "name what to take first, as in `[dist/, \"!**/*.map\"]`; write `./!x` for a file called `!x`";
        reader.report(&first.span, "this list only excludes", help);
    }
}

fn reports(reader: &mut Reader, node: &Node, folder: &str) -> crate::reports::Declared {
    let fields = reader.fields(node, grammar::REPORTS, "reports: { junit: \"reports/*.xml\" }");
    let [junit, access_log] = ["junit", "access_log"].map(|key| paths(reader, fields.get(key), folder));
    crate::reports::Declared { junit, access_log }
}

fn reuse(reader: &mut Reader, node: &Node, folder: &str) -> Option<Reuse> {
    let paths = if node.text().is_some() {
        reader.flag(Some(node)).then(|| vec![if folder.is_empty() { "." } else { folder }.into()])?
    } else {
        let fields = reader.fields(node, grammar::REUSE, "reuse: { paths: [src/] }");
        if matches!(node.value, Value::Map(_)) && fields.get("paths").map_or(!fields.mentions("paths"), Node::is_null) {
            reader.report(
                &node.span,
                "`reuse` has no `paths`",
                "list the sources that the stage reads, or write `paths: []`",
            );
        }
        paths(reader, fields.get("paths"), folder)
    };
    Some(Reuse { paths, ..Reuse::default() })
}

fn cache(reader: &mut Reader, node: &Node, folder: &str) -> Cache {
    let (example, problems) = ("cache: { paths: node_modules/, key: package-lock.json }", reader.problems.len());
    let fields = reader.fields(node, grammar::CACHE, example);
    let [paths, key] = ["paths", "key"].map(|key| paths(reader, fields.get(key), folder));
    if (paths.is_empty() || key.is_empty()) && reader.problems.len() == problems {
        reader.report(&node.span, "a cache needs `paths` and `key`", format!("write it like `{example}`"));
    }
    Cache { paths, key }
}

fn when(reader: &mut Reader, fields: &Fields<'_>) -> When {
    let node = fields.get("when");
    let when = reader.parsed(node, "a value of `when`", "write `passed`, `failed` or `always`", |text| match text {
        "passed" => Some(When::Passed),
        "failed" => Some(When::Failed),
        "always" => Some(When::Always),
        _ => None,
    });
    if let (Some(node), Some(When::Failed), false) = (node, when, fields.mentions("needs")) {
        reader.report(&node.span, "this stage would never run", "list the stages whose failure it answers in `needs`");
    }
    when.unwrap_or_default()
}

fn steps(reader: &mut Reader, stage: &Entry, fields: &Fields<'_>) -> Vec<Step> {
    if let (Some(_), Some(steps)) = (fields.get("run"), fields.entry("steps")) {
        reader.report(
            &steps.key_span,
            "a stage has `run` or `steps`, not both",
            "move the `run` into `steps` as `- run: …`",
        );
    }
    let given = [fields.get("run"), fields.get("steps")];
    let nodes: Vec<&Node> = given.into_iter().flat_map(items).collect();
    let misspelt = given.iter().all(Option::is_none) && (fields.mentions("run") || fields.mentions("steps"));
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
    let given: Vec<_> = fields.entry("run").map(|entry| (None, entry)).into_iter().chain(built_in).collect();
    match given[..] {
        [] if reader.problems.len() == problems => {
            reader.report(&node.span, "this step has nothing to run", "give it `run: COMMAND`")
        }
        [_, (_, second), ..] => {
            reader.report(&second.key_span, "a step does one thing", "start another step with `- `")
        }
        _ => {}
    }
    let name = fields.get("name").and_then(|name| reader.word(name, "a name")).map(|name| name.text);
    let env = reader.variables(fields.get("env"));
    let action = match *given.first()? {
        (None, entry) => script(reader, &entry.value)?,
        (Some(kind), entry) => Action::BuiltIn(arguments::read(reader, kind, &entry.value)),
    };
    Some(Step { name, env, action })
}

fn script(reader: &mut Reader, node: &Node) -> Option<Action> {
    let script = reader.word(node, "a command")?;
    reader.check(&script.span, names::check_value("this script", &script.text));
    Some(Action::Run(script.text))
}

fn artifacts(reader: &mut Reader, node: Option<&Node>, folder: &str) -> (BTreeMap<String, Vec<String>>, Vec<Word>) {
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
        ((key.to_string(), paths(reader, Some(value), folder)), Word { text: key.to_string(), span: key_span.clone() })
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
