//! What starts a run: `source` and `triggers`.

use super::grammar::{SourceKey, TriggerKey};
use super::reader::{Fields, Reader, items};
use super::yaml::{Node, Value};
use crate::definition::{DEFAULT_POLL, Scheduled, Source};
use crate::formats::crontab::{self, Schedule};
use crate::git::GitUrl;
use crate::text::wording::{shortened, suggest};
use crate::time::parse_duration;
use crate::{Variables, names};

pub fn patterns(reader: &mut Reader, node: Option<&Node>) -> Vec<String> {
    let patterns = reader.texts(node, "a name or a pattern");
    for pattern in &patterns {
        if let Err(problem) = crate::text::patterns::check(&pattern.text) {
            reader.report(&pattern.span, format!("invalid pattern: {problem}"), "write it like `release/*`");
        }
    }
    patterns.into_iter().map(|pattern| pattern.text).collect()
}

pub fn url(reader: &mut Reader, node: &Node) -> Option<GitUrl> {
    let word = reader.text(node, "the address of a git repository")?;
    let url = GitUrl::new(word.text);
    reader.check(&word.span, url.check());
    Some(url)
}

pub fn source(reader: &mut Reader, node: &Node) -> Option<Source> {
    if !matches!(node.value, Value::Map(_)) {
        return url(reader, node).map(Source::new);
    }
    let fields = reader.fields::<SourceKey>(node, "git: https://example.org/shop.git");
    let poll = reader.parsed(
        fields.get(SourceKey::Poll),
        "a time between polls",
        "give `never`, or a second or more, such as `5m`",
        |text| match text {
            "never" => Some(None),
            _ => parse_duration(text).filter(|time| time.as_secs() > 0).map(Some),
        },
    );
    let pull_requests = fields.get(SourceKey::PullRequests);
    let merges_pull_requests = pull_requests.and_then(Node::text) == Some("merge");
    let help = "write `true`, `false` or `merge`";
    Some(Source {
        merges_pull_requests,
        branches: patterns(reader, fields.get(SourceKey::Branches)),
        tags: patterns(reader, fields.get(SourceKey::Tags)),
        pull_requests: merges_pull_requests
            || reader.parsed(pull_requests, "true, false or merge", help, |text| text.parse().ok()).unwrap_or(false),
        paths: patterns(reader, fields.get(SourceKey::Paths)),
        ignore_paths: patterns(reader, fields.get(SourceKey::IgnorePaths)),
        cancel_older: reader.flag(fields.get(SourceKey::CancelOlder)),
        poll: poll.unwrap_or(Some(DEFAULT_POLL)),
        // Without `git` it is the repository that holds the file.
        git: fields.get(SourceKey::Git).map_or(Some(GitUrl::new(".")), |node| url(reader, node))?,
    })
}

/// The schedules, the upstream pipelines, and those whose breaks may start it.
pub fn triggers(
    reader: &mut Reader,
    node: Option<&Node>,
    declared: &Variables,
) -> (Vec<Scheduled>, Vec<String>, Vec<String>) {
    let mut schedules = Vec::new();
    let mut upstream = Vec::new();
    let mut broken = Vec::new();
    for item in items(node) {
        let problems = reader.problems.len();
        let fields = reader.fields::<TriggerKey>(item, "{ cron: \"@daily\" }");
        let is_schedule = [TriggerKey::Cron, TriggerKey::Timezone, TriggerKey::Params]
            .into_iter()
            .any(|key| fields.get(key).is_some());
        match (fields.get(TriggerKey::Cron), fields.get(TriggerKey::Upstream), fields.get(TriggerKey::Breaks)) {
            (Some(cron), None, None) => schedules.extend(scheduled(reader, cron, &fields, declared)),
            (None, Some(node), None) if !is_schedule => upstream.extend(pipelines(reader, node)),
            (None, None, Some(node)) if !is_schedule => broken.extend(pipelines(reader, node)),
            _ if reader.problems.len() > problems => {}
            _ => reader.report(
                &item.span,
                "a trigger has one of `cron`, `upstream` and `breaks`",
                "write each as an item of its own",
            ),
        }
    }
    upstream.sort();
    upstream.dedup();
    (schedules, upstream, broken)
}

fn pipelines(reader: &mut Reader, node: &Node) -> Vec<String> {
    let names = reader.texts(Some(node), "the name of a pipeline");
    names.iter().for_each(|name| reader.check(&name.span, names::check_name("a pipeline", &name.text)));
    names.into_iter().map(|name| name.text).collect()
}

fn scheduled(
    reader: &mut Reader,
    cron: &Node,
    fields: &Fields<'_, TriggerKey>,
    declared: &Variables,
) -> Option<Scheduled> {
    let zone = fields.get(TriggerKey::Timezone).and_then(|node| reader.text(node, "a time zone"));
    if let Some(zone) = &zone {
        reader.check(&zone.span, crontab::zone(&zone.text).map(drop));
    }
    let params = reader.variables(fields.get(TriggerKey::Params));
    for (node, name) in
        fields.get(TriggerKey::Params).iter().flat_map(|node| params.keys().map(move |name| (node, name)))
    {
        if !declared.contains_key(name) {
            reader.report(
                &node.span,
                format!("unknown parameter `{}`", shortened(name)),
                suggest(name, "`params`", declared.keys().map(String::as_str)),
            );
        }
    }
    let cron = reader.text(cron, "a schedule")?;
    reader.check(&cron.span, Schedule::new(&cron.text, "UTC").map(drop));
    Some(Scheduled { cron: cron.text, timezone: zone.map_or("UTC".into(), |zone| zone.text), params })
}
