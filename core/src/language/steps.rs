//! The steps of a stage.

use super::grammar::{self, KeyName, StageKey, StepKey};
use super::reader::{Fields, Reader, items};
use super::yaml::{Entry, Node, Value};
use super::{arguments, containers, paths, variables};
use crate::definition::built_in::Kind;
use crate::definition::{Action, Step, StepOptions, When};
use crate::formats::bash_syntax;
use crate::formats::shebang::Interpreter;
use crate::names;
use crate::text::wording::shortened;

/// Their paths are from `folder`.
pub fn read(reader: &mut Reader, stage: &Entry, fields: &Fields<'_, StageKey>, folder: &str) -> Vec<Step> {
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
    let shell = shell(reader, fields.get(StageKey::Shell));
    let read = |node| Some((node, step(reader, node, folder)?));
    let (nodes, mut steps): (Vec<&Node>, Vec<Step>) = nodes.into_iter().filter_map(read).unzip();
    share_shebang(&mut steps);
    for (node, step) in nodes.iter().zip(&mut steps).filter(|(_, step)| step.script().is_some()) {
        step.options.shell = step.options.shell.take().or(shell.clone());
        warn_of_bash_syntax(reader, node, step);
    }
    if let Some((node, _)) = nodes.iter().zip(&steps).next().filter(|(_, step)| step.options.when == When::Failed) {
        reader.warn(&node.span, "no step comes before this one, so none can have failed", "move it further down");
    }
    steps
}

fn shell(reader: &mut Reader, node: Option<&Node>) -> Option<String> {
    let help = "give a program and any options, such as `bash` or `python3 -u`; the script's path is added";
    reader.parsed(node, "a shell", help, |text| {
        let command = text.trim().trim_end_matches("{0}").trim_end();
        let is_plain = !command.contains(|c: char| c.is_control() || "\"'{".contains(c));
        (is_plain && Interpreter::named(command).is_some()).then(|| command.to_owned())
    })
}

fn warn_of_bash_syntax(reader: &mut Reader, node: &Node, step: &Step) {
    let is_for_sh = step.interpreter().is_none_or(|interpreter| interpreter.is_plain_sh());
    if let Some(found) = step.script().filter(|_| is_for_sh).and_then(bash_syntax::first_in) {
        let Value::Map(entries) = &node.value else { return warn_at(reader, node, found) };
        let script = entries.iter().find(|entry| &*entry.key == StepKey::Run.name());
        warn_at(reader, script.map_or(node, |entry| &entry.value), found);
    }
}

fn warn_at(reader: &mut Reader, script: &Node, found: bash_syntax::Found) {
    let message =
        format!("line {} of this script has `{}`, which is bash syntax, and runs in `sh`", found.line, found.syntax);
    reader.warn(&script.span, message, "add `shell: bash` to the step, its stage or `defaults`");
}

/// A step that is only a `#!` line is meant for the scripts after it.
fn share_shebang(steps: &mut [Step]) {
    let mut shebang = None;
    for step in steps {
        let Action::Run(script) = &mut step.action else { continue };
        if Interpreter::is_all_of(script) {
            shebang = Some(script.trim().to_owned());
        } else if let Some(line) =
            shebang.as_ref().filter(|_| Interpreter::of(script).is_none() && step.options.shell.is_none())
        {
            *script = format!("{line}\n{script}");
        }
    }
}

/// A mapping with `run` or a built-in step, or the command alone.
fn step(reader: &mut Reader, node: &Node, folder: &str) -> Option<Step> {
    if !matches!(node.value, Value::Map(_)) {
        return Some(Step::new(script(reader, node)?));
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
    let env = variables::env(reader, fields.get(StepKey::Env.name()));
    let options = StepOptions {
        expansions: env.expansions,
        when: reader.when(fields.get(StepKey::When.name())),
        shell: shell(reader, fields.get(StepKey::Shell.name())),
        dir: paths::dir(reader, fields.get(StepKey::Dir.name()), folder),
        timeout: reader.duration(fields.get(StepKey::Timeout.name())),
        container: fields.get(StepKey::Image.name()).map(|node| containers::of_step(reader, node)),
    };
    let action = match *given.first()? {
        (None, entry) => script(reader, &entry.value)?,
        (Some(kind), entry) => {
            for key in
                [StepKey::Shell, StepKey::Dir, StepKey::Image].into_iter().filter_map(|it| fields.entry(it.name()))
            {
                let help =
                    "it is for scripts; a built-in step takes paths as arguments, and starts in its stage's `dir`";
                reader.report(&key.key_span, format!("a built-in step has no `{}`", key.key), help);
            }
            Action::BuiltIn(arguments::read(reader, kind, &entry.value))
        }
    };
    Some(Step { name, env: env.plain, action, options })
}

fn script(reader: &mut Reader, node: &Node) -> Option<Action> {
    let script = reader.text(node, "a command")?;
    reader.check(&script.span, names::check_value("this script", &script.text));
    Some(Action::Run(script.text))
}
