//! The lines of a commands file.

use std::sync::Arc;

use pipeline_core::definition::Recipient;
use pipeline_core::text::paths::path_within;
use pipeline_core::text::wording::{shortened, suggest};

use super::effect::{Instruction, Mail, Operation, TMP};
use super::{Fault, fault};
use crate::findings::{Source, Word};
use crate::state::Goal;
use crate::syntax::after;

const FORMS: [(&str, &str); 14] = [
    ("create", "create COMPONENT as NAME [under /PATH]"),
    ("replicate", "replicate /ROOT as NAME"),
    ("rename", "rename /PATH as NAME"),
    ("associate", "associate /PATH with TARGET"),
    ("change", "change status of /PATH to STATE"),
    ("deploy", "deploy and start all /PATH"),
    ("stop", "stop all /PATH"),
    ("undeploy", "undeploy all /PATH"),
    ("delete", "delete /PATH"),
    ("email", "email [ADDRESS, …] with TEXT"),
    ("write", "write [TEXT] into FILE"),
    ("append", "append [TEXT] into FILE"),
    ("execute", "execute NAME"),
    ("define", "define NAME = TEXT"),
];

pub enum Line<'a> {
    Execute(&'a str),
    Do(Instruction),
}

/// Without comments, and with continued lines joined. Each points at its first line.
pub fn lines(source: &Arc<Source>) -> Vec<Word> {
    let mut lines: Vec<Word> = Vec::new();
    let mut goes_on = false;
    for raw in source.text.lines() {
        let line = raw.split('#').next().unwrap_or(raw).trim();
        let continued = line.strip_suffix('\\');
        match lines.last_mut().filter(|_| goes_on) {
            Some(begun) => begun.text += continued.unwrap_or(line),
            None => lines.push(source.word(continued.unwrap_or(line))),
        }
        goes_on = continued.is_some();
    }
    lines.retain(|line| !line.text.trim().is_empty());
    lines
}

/// What stands before and after each place where the word does.
pub fn around<'a>(text: &'a str, word: &'a str) -> impl DoubleEndedIterator<Item = (&'a str, &'a str)> {
    let starts = text.char_indices().filter(|(at, _)| *at == 0 || text[..*at].ends_with(char::is_whitespace));
    starts.filter_map(move |(at, _)| Some((text[..at].trim(), after(&text[at..], word)?.trim())))
}

fn last<'a>(text: &'a str, word: &'a str) -> Option<(String, String)> {
    around(text, word).next_back().filter(|(_, rest)| !rest.is_empty()).map(|(a, b)| (a.into(), b.into()))
}

fn after_all<'a>(text: &'a str, words: &str) -> Option<&'a str> {
    words.split(' ').try_fold(text, after)
}

fn bulk(rest: &str, operation: Operation) -> Instruction {
    match after_all(rest, "instances of") {
        Some(component) => Instruction::ToComponent(operation, component.into()),
        None => Instruction::ToInstance(operation, rest.into()),
    }
}

pub fn read(line: &str) -> Result<Line<'_>, Fault> {
    let line = line.trim();
    let first = line.split_whitespace().next().unwrap_or_default();
    let Some((keyword, form, rest)) = FORMS.iter().find_map(|(word, form)| Some((*word, form, after(line, word)?)))
    else {
        return fault(
            format!("`{}` is not a command", shortened(first)),
            suggest(first, "commands", FORMS.map(|it| it.0)),
        );
    };
    let instruction = match keyword {
        "execute" if !rest.is_empty() => return Ok(Line::Execute(rest)),
        "create" => {
            let (rest, parent) = last(rest, "under").map_or((rest.into(), None), |(rest, parent)| (rest, Some(parent)));
            last(&rest, "as").map(|(component, name)| Instruction::Create { component, name, parent })
        }
        "replicate" => last(rest, "as").map(|(path, name)| Instruction::Replicate { path, name }),
        "rename" => last(rest, "as").map(|(path, name)| Instruction::Rename { path, name }),
        "associate" => last(rest, "with").map(|(path, target)| Instruction::Associate { path, target }),
        "change" => match after_all(rest, "status of").and_then(|rest| last(rest, "to")) {
            Some((path, state)) => match Goal::from_words(&state) {
                Some(goal) => Some(Instruction::ToInstance(Operation::Change(goal), path)),
                None => return fault(format!("`{}` is not a stable state", shortened(&state)), Goal::HELP),
            },
            None => None,
        },
        "deploy" => after_all(rest, "and start all").map(|rest| bulk(rest, Operation::StartAll)),
        "stop" => after(rest, "all").map(|rest| bulk(rest, Operation::StopAll)),
        "undeploy" => after(rest, "all").map(|rest| bulk(rest, Operation::Change(Goal::NotDeployed))),
        "delete" => Some(bulk(after(rest, "all").unwrap_or(rest), Operation::Delete)),
        "email" => {
            around(rest, "with").next().filter(|it| !it.1.is_empty()).map(|(to, text)| mail(to, text)).transpose()?
        }
        "write" | "append" => {
            last(rest, "into").map(|(text, file)| write(text, &file, keyword == "append")).transpose()?
        }
        _ => None,
    };
    instruction.map(Line::Do).ok_or_else(|| (format!("this `{keyword}` cannot be read"), format!("write `{form}`")))
}

fn mail(to: &str, text: &str) -> Result<Instruction, Fault> {
    let to: Vec<String> = to.split(',').map(str::trim).filter(|it| !it.is_empty()).map(String::from).collect();
    if let Some(odd) = to.iter().find(|it| !Recipient::is_address(it)) {
        return fault(format!("`{}` is not a mail address", shortened(odd)), "put commas between addresses");
    }
    let text = text.replace("\\n", "\n");
    let (subject, body) =
        match text.trim().split_at_checked(8).filter(|(head, _)| head.eq_ignore_ascii_case("subject:")) {
            Some((_, rest)) => rest.split_once('\n').unwrap_or((rest, "")),
            None => ("Roboconf event", &*text),
        };
    Ok(Instruction::Email(Mail { to, subject: subject.trim().into(), body: body.trim().into() }))
}

fn write(text: String, file: &str, appends: bool) -> Result<Instruction, Fault> {
    match path_within("", &file.replace("%TMP%", TMP)).filter(|path| path != "." && !path.ends_with('/')) {
        Some(file) => Ok(Instruction::Write { file, text, appends }),
        None => fault(
            format!("`{}` is not a file inside the workspace", shortened(file)),
            "give a relative path, or one in %TMP%",
        ),
    }
}
