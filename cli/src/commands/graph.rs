//! `graph`.

use pipeline_core::dag::Plan;
use pipeline_core::definition::Stage;
use pipeline_core::definition::TriggerEvent;
use pipeline_core::run::{RunFacts, RunState, StageState, Status, params_with};
use serde_json::json;

use super::pipelines::PipelineFile;
use crate::arguments::{Graph, Notation};
use crate::failure::{Failure, Result};
use crate::simulation::{self, Simulated};
use crate::terminal::{say_json, say_table};

pub fn run(Graph { file, notation, to, params, simulation, format }: Graph) -> Result {
    let file = PipelineFile::read(&file)?;
    let mut definition = file.parse()?;
    let is_simulated = simulation.event.is_some() || simulation.git_ref.is_some() || !params.is_empty();
    let with_paths = Vec::from_iter(definition.stages.iter().map(|it| it.conditions().any(|it| !it.paths.is_empty())));
    if is_simulated {
        let Simulated { cause, git_ref } = simulation::of(&simulation, &definition, &file.working_tree(&definition))?;
        let is_pushed = cause.event == TriggerEvent::of_push(git_ref.as_deref().unwrap_or_default());
        if let (Some(source), Some(name), true) = (&definition.source, &git_ref, is_pushed)
            && !source.watches(name, if name.starts_with("refs/heads/") { name } else { "" })
        {
            tell!("warning: `source` does not take {name}, so a push of it would start no run");
        }
        let params = params_with(&definition, params.into_iter().collect())?;
        let facts = RunFacts { cause: &cause, git_ref: git_ref.as_deref(), commit: None, params: &params };
        definition.apply_conditions(facts, &Default::default());
    }
    let target = to.map(|name| definition.aim_at(&name)).transpose().map_err(Failure::new)?;
    let plan = Plan::new(definition).map_err(Failure::new)?;
    let wanted = target.map(|target| pipeline_core::run::wanted(&plan, target));
    let shown = in_order(&plan).into_iter().filter(|at| wanted.as_ref().is_none_or(|wanted| wanted.contains(at)));
    let stages: Vec<(usize, &Stage)> = shown.map(|at| (at, plan.stage(at))).collect();
    let forecast = is_simulated.then(|| RunState::forecast(&plan, target));
    let forecasts: Option<Vec<Forecast>> = forecast.map(|run| {
        run.stages.iter().enumerate().map(|(at, state)| Forecast::of(plan.stage(at), state, with_paths[at])).collect()
    });
    let forecast = |at: usize| forecasts.as_ref().map(|all| &all[at]);
    let is_skipped = |at: usize| forecast(at).is_some_and(|it| !it.runs);
    if format.json {
        let described = |(at, it): &(usize, &Stage)| {
            let matrix = it.cell.as_ref().map(|cell| {
                let values = cell.values.iter().map(|(axis, value)| (axis.clone(), json!(value)));
                json!({ "group": cell.group, "values": serde_json::Map::from_iter(values) })
            });
            let mut stage = json!({ "name": it.name, "needs": it.needs, "inputs": it.inputs, "artifacts": it.artifacts, "folder": it.folder, "env": it.env, "matrix": matrix });
            if let Some(Forecast { runs, note }) = forecast(*at) {
                stage["runs"] = json!(runs);
                stage["reason"] = json!(note);
            }
            stage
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
        Notation::Text if is_simulated => {
            let row = |(at, it): &(usize, &Stage)| {
                let word = if is_skipped(*at) { "no" } else { "yes" };
                let note = forecast(*at).and_then(|it| it.note.clone()).unwrap_or_default();
                [it.name.clone(), it.needs.join(", "), word.into(), note]
            };
            say_table(["STAGE", "NEEDS", "RUNS", "DETAILS"], stages.iter().map(row));
        }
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
            stages.iter().for_each(|(at, it)| {
                say!("  \"{}\"{};", it.name, if is_skipped(*at) { " [style=dashed]" } else { "" })
            });
            for (from, to, label) in edges {
                let label = if label.is_empty() { label } else { format!(" [label=\"{label}\"]") };
                say!("  \"{}\" -> \"{}\"{label};", plan.stage(from).name, plan.stage(to).name);
            }
            say!("}}");
        }
        Notation::Mermaid => {
            say!("flowchart LR");
            stages.iter().for_each(|(at, it)| say!("  s{at}[\"{}\"]", it.name));
            stages
                .iter()
                .filter(|(at, _)| is_skipped(*at))
                .for_each(|(at, _)| say!("  style s{at} stroke-dasharray: 5 5"));
            for (from, to, label) in edges {
                say!("  s{from} -->{} s{to}", if label.is_empty() { label } else { format!("|\"{label}\"|") });
            }
        }
    }
    Ok(())
}

/// What would become of a stage.
struct Forecast {
    runs: bool,
    note: Option<String>,
}

impl Forecast {
    fn of(stage: &Stage, state: &StageState, has_paths: bool) -> Self {
        let runs = state.status == Status::Passed;
        let notes = [
            state.reason.as_deref(),
            (runs && has_paths).then_some("depending on the paths that have changed"),
            stage.conditions().next().map(|_| "unless an output changes a variable of its condition"),
        ];
        let note = Vec::from_iter(notes.into_iter().flatten()).join("; ");
        Self { runs, note: Some(note).filter(|note| !note.is_empty()) }
    }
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
