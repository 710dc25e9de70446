//! The top level of a pipeline file.

use super::grammar::PipelineKey;
use super::reader::Reader;
use super::sources::Sources;
use super::yaml::{Node, Value};
use super::{breaks, conditions, expansion, repositories, settings, triggers, variables, wiring};
use crate::definition::Definition;
use crate::names;

const EXAMPLE: &str = "stages: { build: { run: make } }";

pub fn read(reader: &mut Reader, sources: &mut Sources<'_>, root: &Node, default_name: &str) -> Definition {
    let fields = reader.fields::<PipelineKey>(root, EXAMPLE);
    let name = fields.get(PipelineKey::Name).and_then(|node| reader.text(node, "a name"));
    if let Some(name) = &name {
        reader.check(&name.span, names::check_name("a pipeline", &name.text));
    }

    super::libraries::recipes(reader, &fields);
    let declared = fields.get(PipelineKey::Stages);
    let expanded = expansion::stages(reader, sources, &fields);
    let is_mapping = |node: &Node| node.is_null() || matches!(node.value, Value::Map(_));
    let already_reported =
        !is_mapping(declared.unwrap_or(root)) || (declared.is_none() && fields.mentions(PipelineKey::Stages));
    if expanded.as_ref().is_some_and(|(stages, _)| stages.is_empty()) && !already_reported {
        reader.report(&declared.unwrap_or(root).span, "the pipeline has no stages", format!("add one: `{EXAMPLE}`"));
    }
    let (stages, mentions) = expanded.unwrap_or_default();
    let params = reader.variables(fields.get(PipelineKey::Params));
    let (schedules, upstream, answers_breaks_of) =
        triggers::triggers(reader, fields.get(PipelineKey::Triggers), &params);
    wiring::check(reader, &stages, &mentions, &upstream);

    let env = variables::env(reader, fields.get(PipelineKey::Env));
    let definition = Definition {
        name: name.map_or_else(|| default_name.into(), |name| name.text),
        group: reader.name(fields.get(PipelineKey::Group), "a group"),
        source: fields.get(PipelineKey::Source).and_then(|node| triggers::source(reader, node)),
        params,
        schedules,
        upstream,
        repositories: repositories::read(reader, fields.get(PipelineKey::Repositories)),
        env: env.plain,
        expansions: env.expansions,
        settings: fields.get(PipelineKey::Settings).and_then(|node| settings::declared(reader, node)),
        budget: breaks::budget(reader, fields.get(PipelineKey::Budget)),
        escalation: fields.get(PipelineKey::Escalation).map(|node| breaks::escalation(reader, node)),
        bisect: breaks::bisect(reader, fields.get(PipelineKey::Bisect)),
        answers_breaks_of,
        has_fragments: fields.get(PipelineKey::Include).is_some(),
        rollback: None,
        simulated_cause: None,
        stages,
    };
    conditions::check(reader, &definition, &mentions);
    definition
}
