//! What a `migrate` step behind a gate would apply, as far as the server can tell without the database.

use pipeline_core::migrations::FolderError;
use std::collections::BTreeMap;

use pipeline_core::api::PendingMigrations;
use pipeline_core::definition::built_in::BuiltIn;
use pipeline_core::migrations::listing::without_ending;
use pipeline_core::migrations::tools::Tool;
use pipeline_core::migrations::{
    self, Delimiter, Dialect, Folder, Hazards, Listing, Reading, Schema, Script, ScriptId, ScriptStatus,
};
use pipeline_core::run::RunRecord;
use pipeline_core::text::paths::folder_name;

use super::view::schemas_of;
use crate::adapters::mirrors::Mirrors;
use crate::error::{Error, Result};
use crate::services::context::Context;

/// `schemas` are what the last `migrate` steps found in the environment, each with its pipeline.
pub async fn pending(
    context: &Context,
    run: &RunRecord,
    stage: usize,
    step: &BuiltIn,
    schemas: &[(String, Schema)],
) -> Result<PendingMigrations> {
    let variables = run.scope(stage).known_values();
    let argument = |key: &str| step.filled(key, &variables);
    let path = argument("path").unwrap_or(step.text("path").unwrap_or_default().into());
    let path = folder_name(&run.plan.stage(stage).path_from_top(&path));
    let known =
        schemas.iter().find(|(pipeline, schema)| *pipeline == run.identity.name.pipeline && schema.path == path);
    let known = known.map(|(_, schema)| schema);
    let earlier = schemas_of(&mut context.store.read().await?, run.id).await?.remove(&path);
    let recorded: Vec<ScriptStatus> = known.iter().flat_map(|schema| schema.in_database()).cloned().collect();
    let is_there = |id: &ScriptId, name: &str, checksum: Option<&String>| {
        let mut same = recorded.iter().filter(|it| it.id == *id || it.name == name);
        same.any(|it| !id.is_repeatable() || it.checksum.as_ref() == checksum)
    };

    let dialect = step.text("url").and_then(Dialect::of_url).or(known.and_then(|schema| schema.dialect));
    let dialect = dialect.or(earlier.as_ref().and_then(|schema| schema.dialect));
    let files = read_files(&context.mirrors, run, &path).await?;
    let mut problems = Vec::new();
    let read = |dialect: Dialect| {
        let delimiter =
            Delimiter::of(step.text("delimiter"), argument("delimiter_type").as_deref()).unwrap_or_default();
        let reading = Reading { dialect, delimiter, tool: argument("tool").as_deref().and_then(Tool::named) };
        let mut source = |file: &str| Ok(files.contents.get(file).cloned().unwrap_or_default());
        let mut folder: Folder = migrations::read(Listing::of(files.paths.clone()), &reading, &mut source)?;
        folder.align(&recorded);
        folder.settle_order(recorded.is_empty() || !recorded.iter().filter_map(|it| it.id.version()).is_sorted());
        let target = argument("to");
        if recorded.is_empty() {
            folder.start_anew(target.as_deref());
        }
        let scripts = folder.through(target.as_deref()).iter();
        let scripts: Vec<&Script> = scripts.filter(|it| !is_there(&it.id, &it.file, Some(&it.checksum))).collect();
        let (hazards, problems) = check(&scripts, &reading);
        Ok::<_, FolderError>((scripts.iter().map(|script| script.file.clone()).collect(), hazards, problems))
    };
    // Until a run has seen the database, it is taken for the first kind in whose SQL the scripts can be read.
    let mut readings = dialect.map_or(vec![Dialect::Postgres, Dialect::MySql], |it| vec![it]).into_iter().map(read);
    let is_clean =
        |read: &Result<(_, _, Vec<String>), _>| read.as_ref().is_ok_and(|(.., problems)| problems.is_empty());
    let first = readings.next().filter(|_| files.paths.iter().any(|path| without_ending(path, ".sql").is_some()));
    let chosen = first.map(|first| if is_clean(&first) { first } else { readings.find(is_clean).unwrap_or(first) });

    let mut scripts = None;
    let mut hazards = Hazards::default();
    match (chosen, earlier) {
        (Some(Ok((names, found, unreadable))), _) => {
            scripts = Some(names);
            hazards = found;
            problems = unreadable;
        }
        (Some(Err(problem)), _) => problems.extend(problem.to_string().lines().map(String::from)),
        // A folder that comes in an artifact is known once an earlier stage has used it.
        (None, Some(earlier)) => {
            let last = argument("to").map(|target| ScriptId::typed(&target)).filter(|id| id.version().is_some());
            let is_past =
                |it: &ScriptStatus| it.id.version().is_some() && last.as_ref().is_some_and(|last| it.id > *last);
            let wanted = earlier.in_folder().take_while(|it| !is_past(it));
            let wanted = wanted.filter(|it| !is_there(&it.id, &it.name, it.checksum.as_ref()));
            let names: Vec<String> = wanted.map(|it| it.name.clone()).collect();
            problems.extend((!names.is_empty()).then(|| format!("{NOT_CHECKED}: the folder is not in the commit")));
            scripts = Some(names);
        }
        (None, None) => {}
    }
    problems.extend(files.unread.map(|why| format!("{NOT_CHECKED}: {why}")));
    Ok(PendingMigrations { path, scripts, is_database_known: known.is_some(), hazards, problems })
}

const NOT_CHECKED: &str = "the statements have not been checked";

#[derive(Default)]
struct Files {
    paths: Vec<String>,
    contents: BTreeMap<String, Vec<u8>>,
    /// Why there are no contents. The scripts then count as empty, and are known by their names alone.
    unread: Option<String>,
}

async fn read_files(mirrors: &Mirrors, run: &RunRecord, folder: &str) -> Result<Files> {
    let Some(pin) = &run.identity.pin else { return Ok(Files::default()) };
    let tree = mirrors.tree(pin).await?;
    let paths = tree.list_folder(folder).await?;
    let whole = |name: &String| folder_name(&format!("./{folder}/{name}"));
    let is_wanted = |name: &&String| [".sql", ".conf", ".toml"].iter().any(|it| without_ending(name, it).is_some());
    match tree.read_files(paths.iter().filter(is_wanted).map(whole).collect()).await {
        Ok(mut files) => {
            let contents = paths.iter().filter_map(|name| Some((name.clone(), files.remove(&whole(name))?))).collect();
            Ok(Files { paths, contents, unread: None })
        }
        Err(Error::TooLarge(why)) => Ok(Files { paths, contents: BTreeMap::new(), unread: Some(why) }),
        Err(error) => Err(error),
    }
}

/// A placeholder stands for its own name here, because its value may be a secret.
fn check(scripts: &[&Script], reading: &Reading) -> (Hazards, Vec<String>) {
    let mut read = Vec::new();
    let mut problems = Vec::new();
    for script in scripts {
        let statements = script.up.clone().and_then(|sql| {
            let filled = sql.filled(&mut |name| Ok(name.replace(|c: char| !c.is_alphanumeric(), "_"))).unwrap_or(sql);
            Ok((filled.statements(reading.dialect, &reading.delimiter)?, !filled.forbids_transaction))
        });
        match statements {
            Ok(statements) => read.push(statements),
            Err(problem) => problems.push(problem.to_string()),
        }
    }
    (
        Hazards::of(read.iter().map(|(statements, is_atomic)| (&statements[..], *is_atomic)), reading.dialect, &[]),
        problems,
    )
}
