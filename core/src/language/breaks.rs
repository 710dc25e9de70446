//! `escalation`, `bisect` and `budget`.

use crate::definition::BadRecipient;
use std::time::Duration;

use super::grammar::{self, BisectKey, BudgetKey, EscalationKey, HoursKey, RemedyKey, RungKey};
use super::reader::{Reader, items};
use super::yaml::{Node, Value};
use crate::definition::{Allowance, Budget, Escalation, Hours, Recipient, Remedy, Rung};
use crate::names;

const DAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const MAX_RUNGS: usize = 50;

fn has_key(node: &Node, key: &str) -> bool {
    matches!(&node.value, Value::Map(entries) if entries.iter().any(|entry| &*entry.key == key))
}

pub fn budget(reader: &mut Reader, node: Option<&Node>) -> Option<Budget> {
    let node = node?;
    if !matches!(node.value, Value::Map(_)) {
        return Some(Budget { limit: reader.duration(Some(node))?, opens_break: false });
    }
    let fields = reader.fields::<BudgetKey>(node, "{ limit: 10m, break: true }");
    if !fields.mentions(BudgetKey::Limit) {
        reader.report(&node.span, "`limit` is missing", "add `limit: 10m`");
    }
    Some(Budget {
        opens_break: reader.flag(fields.get(BudgetKey::Break)),
        limit: reader.duration(fields.get(BudgetKey::Limit))?,
    })
}

pub fn bisect(reader: &mut Reader, node: Option<&Node>) -> Allowance {
    let Some(node) = node else { return Allowance::default() };
    if !matches!(node.value, Value::Map(_)) {
        return if reader.flag(Some(node)) { Allowance::WithoutFleets } else { Allowance::Never };
    }
    let fleets = reader.fields::<BisectKey>(node, "{ fleets: true }").get(BisectKey::Fleets);
    if reader.flag(fleets) { Allowance::WithFleets } else { Allowance::WithoutFleets }
}

/// The rungs alone, or a mapping with them.
pub fn escalation(reader: &mut Reader, node: &Node) -> Escalation {
    let is_long = grammar::ESCALATION.iter().any(|key| has_key(node, key.0));
    let fields = is_long.then(|| reader.fields::<EscalationKey>(node, "rungs: [{ notify: [culprits] }]"));
    let get = |key| fields.as_ref().and_then(|fields| fields.get(key));
    let mut rungs: Vec<Rung> = Vec::new();
    for item in items(if is_long { get(EscalationKey::Rungs) } else { Some(node) }) {
        let problems = reader.problems.len();
        let rung = rung(reader, item);
        if rungs.len() == MAX_RUNGS {
            reader.report(&item.span, format!("a ladder has at most {MAX_RUNGS} rungs"), "remove some");
        } else if rungs.last().is_some_and(|last| last.after > rung.after) && reader.problems.len() == problems {
            reader.report(
                &item.span,
                "this rung comes sooner than the one above",
                "`after` counts from the break's opening; put the rungs in order",
            );
        }
        rungs.push(rung);
    }
    if is_long && !fields.as_ref().is_some_and(|fields| fields.mentions(EscalationKey::Rungs)) {
        reader.report(&node.span, "`rungs` is missing", "add `rungs: [{ notify: [culprits] }]`");
    }
    Escalation {
        rungs,
        hold: reader.duration(get(EscalationKey::Hold)),
        hours: get(EscalationKey::Hours).and_then(|node| hours(reader, node)),
    }
}

fn rung(reader: &mut Reader, node: &Node) -> Rung {
    let problems = reader.problems.len();
    let fields = reader.fields::<RungKey>(node, "{ after: 10m, notify: [team@example.org] }");
    let trigger = reader.texts(fields.get(RungKey::Trigger), "the name of a pipeline");
    trigger.iter().for_each(|name| reader.check(&name.span, names::check_name("a pipeline", &name.text)));
    let after = fields.get(RungKey::After).filter(|node| !matches!(node.text(), Some("0" | "0s" | "0m")));
    let rung = Rung {
        after: reader.duration(after).unwrap_or(Duration::ZERO),
        notify: items(fields.get(RungKey::Notify)).iter().filter_map(|item| recipient(reader, item)).collect(),
        stop_the_line: reader.flag(fields.get(RungKey::StopTheLine)),
        trigger: trigger.into_iter().map(|name| name.text).collect(),
        commands: items(fields.get(RungKey::Commands)).iter().filter_map(|item| remedy(reader, item)).collect(),
    };
    if rung.notify.is_empty()
        && rung.trigger.is_empty()
        && rung.commands.is_empty()
        && !rung.stop_the_line
        && reader.problems.len() == problems
    {
        reader.report(
            &node.span,
            "this rung does nothing",
            "give it `notify`, `stop_the_line`, `trigger` or `commands`",
        );
    }
    rung
}

fn remedy(reader: &mut Reader, node: &Node) -> Option<Remedy> {
    let example = "commands: { run: grow, environment: production }";
    let problems = reader.problems.len();
    let fields = reader.fields::<RemedyKey>(node, example);
    let run = fields.get(RemedyKey::Run).and_then(|node| reader.text(node, "the name of a commands file"));
    let environment = reader.name(fields.get(RemedyKey::Environment), "an environment");
    let topology = reader.name(fields.get(RemedyKey::Topology), "a topology");
    if (run.is_none() || environment.is_none()) && reader.problems.len() == problems {
        reader.report(&node.span, "`commands` needs `run` and `environment`", format!("write it like `{example}`"));
    }
    Some(Remedy { run: run?.text, environment: environment?, topology })
}

fn recipient(reader: &mut Reader, node: &Node) -> Option<Recipient> {
    let read = match &node.value {
        Value::Map(entries) if entries.len() == 1 => {
            Recipient::channel(&entries[0].key, &reader.text(&entries[0].value, "a target")?.text)
        }
        Value::Map(_) => Err(BadRecipient::NotOneChannel),
        _ => Recipient::from_word(&reader.text(node, "a recipient")?.text),
    };
    let help = "write `culprits`, `owner`, an address, `{ pagerduty: KEY }`, or `{ chat: URL }` or another channel";
    read.map_err(|problem| reader.report(&node.span, problem.to_string(), help)).ok()
}

fn hours(reader: &mut Reader, node: &Node) -> Option<Hours> {
    let fields = reader.fields::<HoursKey>(node, "{ days: mon-fri, from: 09:00, to: 18:00 }");
    let mut days = [false; 7];
    for item in items(fields.get(HoursKey::Days)) {
        let day = |text: &str| DAYS.iter().position(|day| text.trim().eq_ignore_ascii_case(day));
        let range = |text: &str| {
            text.split_once('-').map_or(day(text).zip(day(text)), |(first, last)| day(first).zip(day(last)))
        };
        if let Some((first, last)) =
            reader.parsed(Some(item), "a day or a range of days", "write `mon-fri`, or `[mon, wed]`", range)
        {
            (first..=if last < first { last + 7 } else { last }).for_each(|day| days[day % 7] = true);
        }
    }
    let mut minutes = |key| {
        reader.parsed(fields.get(key), "a time of day", "write it like `09:00`", |text| {
            let (hour, minute): (u32, u32) =
                text.split_once(':').and_then(|(h, m)| h.parse().ok().zip(m.parse().ok()))?;
            (minute < 60 && (hour < 24 || (hour, minute) == (24, 0))).then(|| hour * 60 + minute)
        })
    };
    let from = minutes(HoursKey::From).unwrap_or(9 * 60) % (24 * 60);
    let to = minutes(HoursKey::To).unwrap_or(17 * 60);
    let zone = fields.get(HoursKey::Timezone).and_then(|node| reader.text(node, "a time zone"));
    zone.iter().for_each(|zone| reader.check(&zone.span, crate::formats::crontab::zone(&zone.text).map(drop)));
    let days = if days.contains(&true) { days } else { std::array::from_fn(|day| day < 5) };
    Some(Hours { days, from, to, timezone: zone.map_or("UTC".into(), |zone| zone.text) })
}
