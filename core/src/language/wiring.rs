//! Checks how the stages refer to one another: needs, cycles, artifacts and inputs.

use std::collections::{BTreeMap, HashSet};

use super::reader::Reader;
use super::stage::StageReferences;
use crate::dag::Dag;
use crate::definition::built_in::{BuiltIn, Kind};
use crate::definition::{Stage, Step, When};
use crate::text::wording::{shortened, suggest};

pub fn check(reader: &mut Reader, stages: &[Stage], mentions: &[StageReferences], upstream: &[String]) {
    let dag = Dag::new(stages);
    check_needs(reader, &dag, stages, mentions);
    check_cycles(reader, &dag, stages, mentions);
    check_fleets(reader, stages, mentions);
    for (stage, mentions) in stages.iter().zip(mentions).filter(|(stage, _)| stage.environment.is_none()) {
        let needs_one = |step: &BuiltIn| {
            step.changes_topology() || (step.text("action") == Some("plan") && step.text("environment").is_none())
        };
        if stage.built_in_steps(Kind::Topology).any(needs_one) {
            let help = "a topology's state is kept by environment; give the stage one, or a `plan` step its own";
            reader.report(
                &mentions.place,
                format!("`{}` has a `topology` step and no `environment`", stage.name),
                help,
            );
        }
    }
    for input in mentions.iter().flat_map(|mentions| &mentions.inputs).filter(|input| !input.text.contains(':')) {
        if let Some((pipeline, _)) =
            input.text.split_once('/').filter(|(pipeline, _)| upstream.iter().all(|name| name != pipeline))
        {
            let pipeline = shortened(pipeline);
            reader.report(
                &input.span,
                format!("`{pipeline}` is not upstream"),
                format!("add `{{ upstream: {pipeline} }}` to `triggers`"),
            );
        }
    }
    let builders = builders(reader, stages, mentions);
    check_inputs(reader, &dag, stages, mentions, &builders, upstream);
}

fn check_needs(reader: &mut Reader, dag: &Dag, stages: &[Stage], mentions: &[StageReferences]) {
    for (stage, mentions) in stages.iter().zip(mentions) {
        for need in mentions.needs.iter().filter(|need| dag.position(&need.text).is_none()) {
            if reader.is_full() {
                return;
            }
            let others = stages.iter().map(|other| other.name.as_str()).filter(|other| *other != stage.name);
            let help = match need.text.contains([',', ' ']) {
                true => "put several needs in brackets, with commas: `[a, b]`".into(),
                false => suggest(&need.text, "other stages", others),
            };
            reader.report(&need.span, format!("unknown stage `{}`", shortened(&need.text)), help);
        }
    }
}

fn check_cycles(reader: &mut Reader, dag: &Dag, stages: &[Stage], mentions: &[StageReferences]) {
    for cycle in dag.cycles() {
        let path: Vec<&str> = cycle.iter().chain(&cycle[..1]).map(|&stage| stages[stage].name.as_str()).collect();
        if let Some(need) = mentions[cycle[0]].needs.iter().find(|need| need.text == path[1]) {
            let message = format!("stages need each other in a cycle: {}", path.join(" -> "));
            reader.report(&need.span, message, "remove one of these needs");
        }
    }
}

/// A misspelt `destroy` would pass, and leave the hosts. A file without `provision` may use kept fleets.
fn check_fleets(reader: &mut Reader, stages: &[Stage], mentions: &[StageReferences]) {
    let steps = stages.iter().flat_map(|stage| &stage.steps).filter_map(Step::built_in);
    let made: Vec<&str> = steps.filter(|step| step.kind == Kind::Provision).filter_map(BuiltIn::fleet).collect();
    for (stage, mentions) in stages.iter().zip(mentions).filter(|_| !made.is_empty()) {
        for name in stage.fleet_names().filter(|name| !made.contains(name)) {
            let message = format!("`{}` names the fleet `{}`, which no stage provisions", stage.name, shortened(name));
            reader.report(&mentions.place, message, suggest(name, "fleets", made.iter().copied()));
        }
    }
}

/// The position of the stage that builds each artifact.
fn builders<'a>(reader: &mut Reader, stages: &[Stage], mentions: &'a [StageReferences]) -> BTreeMap<&'a str, usize> {
    let mut builders = BTreeMap::new();
    for (position, mentions) in mentions.iter().enumerate() {
        for artifact in &mentions.artifacts {
            let first = *builders.entry(artifact.text.as_str()).or_insert(position);
            if first != position {
                let message =
                    format!("artifact `{}` is already built by `{}`", shortened(&artifact.text), stages[first].name);
                reader.report(&artifact.span, message, "an artifact is built once; give this one another name");
            }
        }
    }
    builders
}

fn check_inputs(
    reader: &mut Reader,
    dag: &Dag,
    stages: &[Stage],
    mentions: &[StageReferences],
    builders: &BTreeMap<&str, usize>,
    upstream: &[String],
) {
    let is_own = |name: &str| {
        builders.contains_key(name)
            || name.split_once('/').is_none_or(|(first, _)| name.contains(':') && upstream.iter().all(|it| it != first))
    };
    for (position, mentions) in mentions.iter().enumerate().filter(|(_, mentions)| !mentions.inputs.is_empty()) {
        let ancestors: HashSet<usize> = dag.ancestors(position).collect();
        for input in mentions.inputs.iter().filter(|input| is_own(&input.text)) {
            let help = match builders.get(input.text.as_str()) {
                _ if reader.is_full() => return,
                Some(&builder) if ancestors.contains(&builder) => {
                    let is_only_on_failure = stages[builder].options_of(&input.text).when == When::Failed;
                    if is_only_on_failure && stages[position].has_side_effects() {
                        let message = format!("`{}` is saved only from a failed attempt", shortened(&input.text));
                        reader.report(&input.span, message, "a stage that deploys or has side effects cannot take it");
                    }
                    continue;
                }
                Some(&builder) if builder == position => "this stage builds it itself; remove it from `inputs`".into(),
                Some(&builder) => format!("`{}` builds it; add that stage to `needs`", stages[builder].name),
                None => suggest(&input.text, "artifacts", builders.keys().copied()),
            };
            let message =
                format!("no ancestor of `{}` builds the input `{}`", stages[position].name, shortened(&input.text));
            reader.report(&input.span, message, help);
        }
    }
}
