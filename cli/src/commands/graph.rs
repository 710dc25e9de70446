//! `graph`.

use pipeline_core::dag::Plan;
use pipeline_core::definition::Stage;
use serde_json::json;

use super::pipelines::PipelineFile;
use crate::arguments::{Graph, Notation};
use crate::failure::{Failure, Result};
use crate::terminal::{say_json, say_table};

pub fn run(Graph { file, notation, to, format }: Graph) -> Result {
    let mut definition = PipelineFile::read(&file)?.parse()?;
    let target = to.map(|name| definition.aim_at(&name)).transpose().map_err(Failure::new)?;
    let plan = Plan::new(definition).map_err(Failure::new)?;
    let wanted = target.map(|target| pipeline_core::run::wanted(&plan, target));
    let shown = in_order(&plan).into_iter().filter(|at| wanted.as_ref().is_none_or(|wanted| wanted.contains(at)));
    let stages: Vec<(usize, &Stage)> = shown.map(|at| (at, plan.stage(at))).collect();
    if format.json {
        let described = |(_, it): &(usize, &Stage)| {
            let matrix = it.cell.as_ref().map(|cell| {
                let values = cell.values.iter().map(|(axis, value)| (axis.clone(), json!(value)));
                json!({ "group": cell.group, "values": serde_json::Map::from_iter(values) })
            });
            json!({ "name": it.name, "needs": it.needs, "inputs": it.inputs, "artifacts": it.artifacts, "folder": it.folder, "env": it.env, "matrix": matrix })
        };
        return say_json(
            &json!({ "name": plan.definition.name, "stages": stages.iter().map(described).collect::<Vec<_>>() }),
        );
    }
    // No name holds a quote, a backslash or a bar.
    let edges = stages.iter().flat_map(|&(to, stage)| plan.dag.needs(to).map(move |from| (from, to, stage))).map(
        |(from, to, stage)| {
            let made = stage.inputs.iter().filter(|input| plan.stage(from).artifacts.contains_key(*input));
            (from, to, made.cloned().collect::<Vec<_>>().join(", "))
        },
    );
    match notation {
        Notation::Text => {
            let row = |(_, it): &(usize, &Stage)| {
                [
                    it.name.clone(),
                    it.needs.join(", "),
                    it.inputs.join(", "),
                    Vec::from_iter(it.artifacts.keys().cloned()).join(", "),
                ]
            };
            say_table(["STAGE", "NEEDS", "INPUTS", "BUILDS"], stages.iter().map(row));
        }
        Notation::Dot => {
            say!("digraph \"{}\" {{\n  rankdir=LR;\n  node [shape=box];", plan.definition.name);
            stages.iter().for_each(|(_, it)| say!("  \"{}\";", it.name));
            for (from, to, label) in edges {
                let label = if label.is_empty() { label } else { format!(" [label=\"{label}\"]") };
                say!("  \"{}\" -> \"{}\"{label};", plan.stage(from).name, plan.stage(to).name);
            }
            say!("}}");
        }
        Notation::Mermaid => {
            say!("flowchart LR");
            stages.iter().for_each(|(at, it)| say!("  s{at}[\"{}\"]", it.name));
            for (from, to, label) in edges {
                say!("  s{from} -->{} s{to}", if label.is_empty() { label } else { format!("|\"{label}\"|") });
            }
        }
    }
    Ok(())
}

/// By how deep they lie, then as in the file.
fn in_order(plan: &Plan) -> Vec<usize> {
    let mut depths = vec![0; plan.order().len()];
    let mut order = plan.order().to_vec();
    order
        .iter()
        .for_each(|&stage| depths[stage] = plan.dag.needs(stage).map(|need| depths[need] + 1).max().unwrap_or(0));
    order.sort_by_key(|&stage| (depths[stage], stage));
    order
}
