//! `init`: a first pipeline file, with a stage for each thing that the project has.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use pipeline_core::language::{self, DEFAULT_FILE};
use pipeline_core::names::name_from;
use pipeline_core::text::placeholders;
use pipeline_core::text::quoting::in_shell;
use pipeline_core::text::wording::{counted, listed};
use pipeline_server::fragments::working_tree;
use serde_json::Value;

use crate::arguments::Init;
use crate::failure::{Failure, Result};
use crate::project_detection::{DetectedProject, Makefile, is_own};
use crate::snapshot;
use crate::terminal::write_result;

const HEAD: &str = "# Each stage runs in a fresh checkout. Try them with `pipeline run`.\nstages:\n";

const NOTHING_FOUND: &str = "  build:
    # Put your own command here.
    run: git log -1 --oneline
";

const TAIL: &str = "
  # To deploy, let a stage above keep what it builds, as in `artifacts: { app: dist/ }`. Then:
  # release:
  #   needs: NEEDS
  #   inputs: [app]
  #   environment: production
  #   run: ./deploy dist/
";

/// What is in a folder, as the lines of its stage. `None` if there is nothing to run after all.
type Writer = fn(&DetectedProject<'_>, &str) -> Option<Vec<String>>;

pub fn run(arguments: Init) -> Result {
    let top = match arguments.folder {
        Some(file) if file.is_file() => {
            return Err(Failure::new(format!("{} is a file; name the folder of the project", file.display())));
        }
        Some(folder) => folder.canonicalize().map_err(Failure::cannot(format!("read {}", folder.display())))?,
        None => working_tree(&std::env::current_dir()?).into(),
    };
    let file = top.join(DEFAULT_FILE);
    if file.symlink_metadata().is_ok() && !arguments.force && !arguments.print {
        return Err(Failure::new(format!(
            "{} is there already; --print shows another, and --force replaces it",
            file.display()
        )));
    }
    // Paths start at the top of the repository, wherever the file is.
    let tree = working_tree(&top.canonicalize().unwrap_or(top.clone())).to_owned();
    let files = snapshot::list(&tree)?.into_iter().filter(|path| tree.join(path).strip_prefix(&top).is_ok_and(is_own));
    let (text, names) =
        write(&DetectedProject::of(&tree, files.filter_map(|path| path.into_os_string().into_string().ok())));
    language::parse(DEFAULT_FILE, &language::default_name(&file), text.as_bytes())?;
    if arguments.print {
        write_result(text.as_bytes());
        return Ok(());
    }
    std::fs::write(&file, text).map_err(Failure::cannot(format!("write {}", file.display())))?;
    let shown = file.strip_prefix(std::env::current_dir()?).map_or(file.clone(), PathBuf::from);
    match names.is_empty() {
        true => say!("Found nothing to build. Wrote {} with one stage, for you to fill in.", shown.display()),
        false => say!("Wrote {} with {}: {}", shown.display(), counted(names.len(), "stage"), listed(&names)),
    }
    let argument =
        if shown == Path::new(DEFAULT_FILE) { "".into() } else { format!(" {}", in_shell(&shown.to_string_lossy())) };
    tell!("Try it with `pipeline run{argument}`.");
    Ok(())
}

/// Also returns the names of the stages for what was found.
fn write(project: &DetectedProject<'_>) -> (String, Vec<String>) {
    let kinds: [(&str, Vec<String>, Writer); 8] = [
        ("puppet", project.puppet_folders(), |_, folder| Some(built_in("puppet_check", folder, ""))),
        ("compile", project.control_repositories(), |_, folder| Some(built_in("puppet_compile", folder, ""))),
        ("cargo", project.folders_with(&["Cargo.toml"]), cargo),
        ("npm", project.folders_with(&["package.json"]), npm),
        ("maven", project.folders_with(&["pom.xml"]), maven),
        ("make", project.folders_with(&MAKEFILES), make),
        ("features", project.feature_folders(), |_, folder| Some(built_in("features", folder, ""))),
        ("migrate", project.script_folders(), migrate),
    ];
    let mut text = HEAD.to_owned();
    let mut names = Vec::<String>::new();
    for (kind, folders, writer) in kinds {
        let before = names.clone();
        for folder in &folders {
            let Some(lines) = writer(project, folder) else { continue };
            let name = if folders.len() == 1 {
                kind.into()
            } else {
                name_from(&format!("{kind}-{}", folder.replace('/', "-")))
            };
            let name = if names.contains(&name) { format!("{kind}-{}", names.len()) } else { name };
            text += &format!("{}  {name}:\n", if names.is_empty() { "" } else { "\n" });
            if ["features", "migrate"].contains(&kind) && !before.is_empty() {
                text += &format!("    needs: [{}]\n", before.join(", "));
            }
            text.extend(lines.iter().map(|line| format!("    {line}\n")));
            names.push(name);
        }
    }
    if names.is_empty() {
        return (text + NOTHING_FOUND + &TAIL.replace("NEEDS", "[build]"), names);
    }
    (text + &TAIL.replace("NEEDS", &format!("[{}]", names.join(", "))), names)
}

fn is_plain(text: &str) -> bool {
    text.chars().all(|c| c.is_alphanumeric() || "._/".contains(c) || (c == '-' && !text.starts_with('-')))
}

/// As a YAML scalar.
fn scalar(text: &str) -> String {
    if is_plain(text) && !text.eq_ignore_ascii_case("null") { text.into() } else { Value::from(text).to_string() }
}

fn built_in(step: &str, folder: &str, more: &str) -> Vec<String> {
    vec!["steps:".into(), format!("  - {step}: {{ path: {}{more} }}", scalar(&placeholders::escaped(folder)))]
}

fn scripts(folder: &str, commands: impl IntoIterator<Item = String>) -> Option<Vec<String>> {
    let step = |command: String| match folder {
        "." => format!("  - run: {command}"),
        _ if is_plain(folder) => format!("  - run: cd {folder} && {command}"),
        _ => format!("  - run: {}", scalar(&format!("cd {} && {command}", in_shell(&format!("./{folder}"))))),
    };
    let steps = Vec::from_iter(commands.into_iter().map(step));
    (!steps.is_empty()).then(|| [vec!["steps:".into()], steps].concat())
}

fn cargo(project: &DetectedProject<'_>, folder: &str) -> Option<Vec<String>> {
    let locked = if project.has(folder, "Cargo.lock") { " --locked" } else { "" };
    scripts(folder, ["build", "test"].map(|command| format!("cargo {command} --workspace{locked}")))
}

fn npm(project: &DetectedProject<'_>, folder: &str) -> Option<Vec<String>> {
    let package: Value = serde_json::from_str(&project.text(folder, "package.json")).unwrap_or_default();
    let (tool, install) = [
        ("pnpm-lock.yaml", ("pnpm", "install --frozen-lockfile")),
        ("yarn.lock", ("yarn", "install --frozen-lockfile")),
        ("package-lock.json", ("npm", "ci --no-audit")),
    ]
    .into_iter()
    .find_map(|(lock, how)| project.has(folder, lock).then_some(how))
    .unwrap_or(("npm", "install --no-audit"));
    // `npm init` writes a test script that only fails.
    let is_there =
        |name: &&str| package["scripts"][name].as_str().is_some_and(|script| !script.contains("no test specified"));
    let wanted = ["lint", "build", "test"].into_iter().filter(is_there).map(|name| format!("{tool} run {name}"));
    scripts(folder, [format!("{tool} {install}")].into_iter().chain(wanted))
}

fn maven(project: &DetectedProject<'_>, folder: &str) -> Option<Vec<String>> {
    let tool = if project.has(folder, "mvnw") { "sh mvnw" } else { "mvn" };
    let reports = format!(
        "{}**/surefire-reports/*.xml",
        if folder != "." && is_plain(folder) { format!("{folder}/") } else { "".into() }
    );
    let reports = project.has(folder, "src/test").then(|| format!("reports: {{ junit: {} }}", scalar(&reports)));
    Some(scripts(folder, [format!("{tool} --batch-mode verify")])?.into_iter().chain(reports).collect())
}

const MAKEFILES: [&str; 3] = ["GNUmakefile", "makefile", "Makefile"];

fn make(project: &DetectedProject<'_>, folder: &str) -> Option<Vec<String>> {
    let text = project.text(folder, MAKEFILES.iter().find(|name| project.has(folder, name))?);
    scripts(folder, Makefile::read(&text).harmless_goals().filter(|it| is_plain(it)).map(|goal| format!("make {goal}")))
}

fn migrate(project: &DetectedProject<'_>, folder: &str) -> Option<Vec<String>> {
    let (head, url): (&[&str], _) = match runs_on_sqlite(&project.path(folder)) {
        true => (
            &["# Tries the scripts on an empty database. For a real one, give its URL as a secret."],
            "sqlite://trial.db",
        ),
        false => (
            &[
                "# Set the secret to a postgres:// or mysql:// URL. Until you approve, this stage does not run.",
                "approval: required",
                "secrets: [DATABASE_URL]",
            ],
            "${DATABASE_URL}",
        ),
    };
    Some(
        head.iter()
            .map(|line| line.to_string())
            .chain(built_in("migrate", folder, &format!(", url: \"{url}\"")))
            .collect(),
    )
}

/// Nothing in a script says which database it is for.
fn runs_on_sqlite(scripts: &Path) -> bool {
    let Ok(scratch) = tempfile::tempdir() else { return false };
    let mut command = Command::new("/proc/self/exe");
    command.args(["db", "migrate", "--url", "sqlite://trial.db", "--path"]).arg(scripts).current_dir(scratch.path());
    command.stdout(Stdio::null()).stderr(Stdio::null()).status().is_ok_and(|status| status.success())
}
