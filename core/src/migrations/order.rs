//! Puts a folder's scripts in the order of their tool.

use super::error::ScriptError;
use super::folder::Folder;
use super::listing::{file_name, version_text, without_ending};
use super::script::Script;
use super::tools::{Order, Tool};
use super::{ScriptId, Version};

/// Flyway compares descriptions, in which `_` is a space, as Java compares strings.
fn as_description(text: &str) -> Vec<u16> {
    text.replace('_', " ").encode_utf16().collect()
}

fn collated(name: &str) -> Vec<u16> {
    let name = name.split('/').next().unwrap_or(name);
    name.to_lowercase().replace('_', "\u{1}").replace('-', "\u{2}").encode_utf16().collect()
}

fn as_date(number: Version) -> Version {
    let text = number.to_string();
    let time = text.parse().ok().filter(|_| text.len() == 13).and_then(chrono::DateTime::from_timestamp_millis);
    time.and_then(|time| Version::parse(&time.format("%Y%m%d%H%M%S%3f").to_string())).unwrap_or(number)
}

fn key(script: &Script, order: Order) -> (u8, Option<Version>, Vec<u16>) {
    let name = &script.file;
    let bytes = |text: &str| text.bytes().map(u16::from).collect();
    let number = script.number();
    match (&script.id, order) {
        (ScriptId::Repeatable(description), _) => (2, None, as_description(description)),
        (_, Order::Numeric) => (number.is_none().into(), number, bytes(name)),
        (_, Order::Time) => (number.is_none().into(), number.map(as_date), collated(name)),
        (_, Order::Text) => (0, None, bytes(name)),
        (_, Order::VersionText) => (0, None, bytes(&version_text(name))),
        (_, Order::Collated) => (0, None, collated(name)),
    }
}

pub(super) fn sort(scripts: &mut [Script], order: Order) {
    scripts.sort_by_cached_key(|script| key(script, order));
}

/// Returns what makes the order uncertain.
pub(super) fn arrange(folder: &mut Folder) -> Vec<String> {
    let tool = folder.tool;
    let scripts = &mut folder.scripts;
    let mut conflicts = Vec::new();
    scripts.sort_by(|a, b| a.id.cmp(&b.id));
    for twins in scripts.chunk_by_mut(|a, b| a.id == b.id).filter(|twins| twins.len() > 1) {
        if !tool.numbers_may_repeat {
            let first = &twins[0].file;
            let second = &twins[1].file;
            let id = &twins[0].id;
            conflicts.push(format!("{first} and {second} both have the number {id}; renumber one"));
            continue;
        }
        for script in twins {
            script.id = ScriptId::Named(script.file.split('/').next().unwrap_or_default().into());
        }
    }
    sort(scripts, tool.order);
    if tool.is_contiguous {
        refuse_after_gaps(scripts, tool);
    }
    folder.baselines.sort_by(|a, b| a.id.cmp(&b.id));
    folder.callbacks.sort_by_cached_key(|(_, path, _)| {
        let name = file_name(path);
        as_description(without_ending(name, ".sql").unwrap_or(name))
    });
    conflicts
}

fn refuse_after_gaps(scripts: &mut [Script], tool: &Tool) {
    let number = |script: &Script| script.id.version()?.to_string().parse::<u64>().ok();
    for at in 1..scripts.len() {
        let before = &scripts[at - 1];
        let own = &scripts[at];
        if number(before).zip(number(own)).is_some_and(|(before, own)| own.abs_diff(before) > 1) {
            let file = &own.file;
            let before = &before.file;
            let name = tool.name;
            scripts[at].up = Err(ScriptError::at(
                file,
                1,
                format!("the script after {before} is missing, so {name} would not run this one"),
            ));
        }
    }
}
