//! One stage of a pipeline file.

use super::grammar::{ArtifactKey, CacheKey, CheckoutKey, MAX_RETRIES, NeedKey, ReportsKey, ReuseKey, StageKey};
use super::paths::{dir, paths, paths_with_variables};
use super::reader::{Fields, Reader, SpannedText, items};
use super::yaml::{Entry, Node, Value};
use super::{conditions, steps, variables};
use crate::definition::checkout::CheckoutOptions;
use crate::definition::{ArtifactOptions, Cache, DEFAULT_TIMEOUT, Reuse, Stage, When};
use crate::diagnostic::Span;
use crate::names;
use crate::text::wording::shortened;
use crate::variables::has_placeholder;

/// Where a stage names other parts of the file.
pub struct StageReferences {
    pub place: Span,
    /// Once the names are resolved, it has the optional needs too.
    pub needs: Vec<SpannedText>,
    pub optional_needs: Vec<SpannedText>,
    pub inputs: Vec<SpannedText>,
    pub artifacts: Vec<SpannedText>,
}

/// Its paths are from `folder`.
pub fn read(reader: &mut Reader, entry: &Entry, folder: &str) -> (Stage, StageReferences) {
    reader.check(&entry.key_span, names::check_name("a stage", &entry.key));
    let fields = reader.fields::<StageKey>(&entry.value, "build: { run: make }");

    let (needs, optional_needs) = needs(reader, fields.get(StageKey::Needs));
    let inputs = reader.texts(fields.get(StageKey::Inputs), "the name of an artifact");
    let runs_on = reader.texts(fields.get(StageKey::RunsOn), "a label");
    for label in &runs_on {
        reader.check(&label.span, names::check_label(&label.text));
    }
    let fleets = reader.texts(fields.get(StageKey::Fleets), "the name of a fleet");
    for fleet in &fleets {
        reader.check(&fleet.span, names::check_name("a fleet", &fleet.text));
    }
    let env = variables::env(reader, fields.get(StageKey::Env));
    let retries_help = format!("give a whole number from 0 to {MAX_RETRIES}");

    let mut stage = Stage {
        name: entry.key.to_string(),
        needs: without_spans(&needs),
        steps: steps::read(reader, entry, &fields, folder),
        env: env.plain,
        expansions: env.expansions,
        dir: dir(reader, fields.get(StageKey::Dir), folder),
        allows_failure: reader.flag(fields.get(StageKey::AllowFailure)),
        is_manual: reader.flag(fields.get(StageKey::Manual)),
        lock: reader.name(fields.get(StageKey::Lock), "a lock"),
        runs_on: without_spans(&runs_on),
        timeout: reader.duration(fields.get(StageKey::Timeout)).unwrap_or(DEFAULT_TIMEOUT),
        retries: reader.parsed(fields.get(StageKey::Retries), "a number of retries", &retries_help, |text| {
            text.parse().ok().filter(|retries| *retries <= MAX_RETRIES)
        }),
        when: when(reader, &fields),
        inputs: without_spans(&inputs),
        fleets: without_spans(&fleets),
        only: conditions::read(reader, "only", fields.get(StageKey::Only), folder),
        except: conditions::read(reader, "except", fields.get(StageKey::Except), folder),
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
    let artifacts = artifacts(reader, fields.get(StageKey::Artifacts), &mut stage);
    variables::secrets(reader, fields.get(StageKey::Secrets), &mut stage);
    super::containers::read(reader, &fields, &mut stage);
    if let Some(node) = fields.get(StageKey::Dir).filter(|_| stage.dir.as_deref().is_some_and(has_placeholder))
        && stage.steps.iter().any(|step| step.built_in().is_some())
    {
        reader.report(&node.span, "with built-in steps, `dir` takes no variables", "put them in the steps' paths");
    }
    (stage, StageReferences { place: entry.key_span.clone(), needs, optional_needs, inputs, artifacts })
}

fn without_spans<T: FromIterator<String>>(words: &[SpannedText]) -> T {
    words.iter().map(|word| word.text.clone()).collect()
}

fn reports(reader: &mut Reader, node: &Node, folder: &str) -> crate::definition::DeclaredReports {
    let fields = reader.fields::<ReportsKey>(node, "reports: { junit: \"reports/*.xml\" }");
    let [junit, access_log] =
        [ReportsKey::Junit, ReportsKey::AccessLog].map(|key| paths_with_variables(reader, fields.get(key), folder));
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
    let [paths, key] =
        [CacheKey::Paths, CacheKey::Key].map(|key| paths_with_variables(reader, fields.get(key), folder));
    if (paths.is_empty() || key.is_empty()) && reader.problems.len() == problems {
        reader.report(&node.span, "a cache needs `paths` and `key`", format!("write it like `{example}`"));
    }
    Cache { paths, key, fallback: reader.flag(fields.get(CacheKey::Fallback)), filled_key: Vec::new() }
}

fn when(reader: &mut Reader, fields: &Fields<'_, StageKey>) -> When {
    let node = fields.get(StageKey::When);
    let when = reader.when(node);
    if let (Some(node), When::Failed, false) = (node, when, fields.mentions(StageKey::Needs)) {
        reader.report(&node.span, "this stage would never run", "list the stages whose failure it answers in `needs`");
    }
    when
}

/// All of them, and the optional ones.
fn needs(reader: &mut Reader, node: Option<&Node>) -> (Vec<SpannedText>, Vec<SpannedText>) {
    let mut required = Vec::new();
    let mut optional = Vec::new();
    for item in items(node) {
        if !matches!(item.value, Value::Map(_)) {
            required.extend(reader.text(item, "the name of a stage"));
            continue;
        }
        let fields = reader.fields::<NeedKey>(item, "{ stage: web, optional: true }");
        if !fields.mentions(NeedKey::Stage) {
            reader.report(&item.span, "this need has no `stage`", "write it like `{ stage: web, optional: true }`");
        }
        let list = if reader.flag(fields.get(NeedKey::Optional)) { &mut optional } else { &mut required };
        list.extend(reader.texts(fields.get(NeedKey::Stage), "the name of a stage"));
    }
    (required, optional)
}

/// Returns their names.
fn artifacts(reader: &mut Reader, node: Option<&Node>, stage: &mut Stage) -> Vec<SpannedText> {
    let entries = node.map(|node| reader.entries(node, "artifact", "artifacts: { app: dist/ }")).unwrap_or_default();
    let mut names = Vec::new();
    for Entry { key, key_span, value } in entries {
        reader.check(key_span, names::check_name("an artifact", key));
        let fields = match &value.value {
            Value::Map(_) => reader.fields::<ArtifactKey>(value, "traces: { paths: [traces/], when: always }"),
            _ => Fields::of(Vec::new()),
        };
        let listed = if matches!(value.value, Value::Map(_)) { fields.get(ArtifactKey::Paths) } else { Some(value) };
        if items(listed).is_empty() && (listed.is_some() || !fields.mentions(ArtifactKey::Paths)) {
            let message = format!("artifact `{}` has no path", shortened(key));
            reader.report(key_span, message, "give a path, a glob or a list of them");
        }
        let mut all_paths = paths_with_variables(reader, listed, &stage.folder);
        for excluded in paths_with_variables(reader, fields.get(ArtifactKey::Exclude), &stage.folder) {
            // In `exclude`, a leading `!` brings a file back.
            all_paths.push(excluded.strip_prefix('!').map_or(format!("!{excluded}"), String::from));
        }
        let options = ArtifactOptions {
            when: reader.when(fields.get(ArtifactKey::When)),
            is_optional: reader.flag(fields.get(ArtifactKey::Optional)),
            keep: reader.duration(fields.get(ArtifactKey::Keep)),
        };
        stage.artifacts.insert(key.to_string(), all_paths);
        stage.artifact_options.extend((options != ArtifactOptions::default()).then(|| (key.to_string(), options)));
        names.push(SpannedText { text: key.to_string(), span: key_span.clone() });
    }
    names
}
