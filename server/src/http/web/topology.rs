//! The picture of a topology, and its buttons.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::Form;
use axum::extract::{Path, State};
use axum::response::Redirect;
use pipeline_core::charts::layout::{Layout, Node, Place};
use pipeline_core::run::Status;
use pipeline_core::text::wording::cut;
use pipeline_topology::api::{InstanceState, RunCommands, TopologyState};

use super::actions::show;
use super::graph::width_of;
use crate::error::Result;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::topologies::commands::{self, CommandsRequest};

const HEAD: i32 = 46;
const ROW: i32 = 30;
const INSET: i32 = 8;
const INDENT: i32 = 12;

/// Past these, the table alone tells.
const MAX_INSTANCES: usize = 300;
const MAX_ARROWS: usize = 600;

pub struct Diagram {
    pub state: TopologyState,
    pub width: i32,
    pub height: i32,
    pub hosts: Vec<Label>,
    pub instances: Vec<Label>,
    /// SVG path data from an importer to an exporter, and the same in words.
    pub arrows: Vec<(String, String)>,
}

pub struct Label {
    pub name: String,
    pub note: String,
    pub title: String,
    pub tone: Status,
    pub place: Place,
}

pub fn tone(it: &InstanceState) -> Status {
    if it.problem.is_some() { Status::Failed } else { it.state.tone() }
}

fn depth(it: &InstanceState) -> i32 {
    it.path.matches('/').count().saturating_sub(it.host.matches('/').count() + 1) as i32
}

impl Label {
    fn of(it: &InstanceState) -> Self {
        let state = if it.problem.is_some() { "failed".into() } else { it.state.to_string() };
        let address = it.address.as_ref().filter(|_| it.path == it.host);
        let note = address.map_or(state.clone(), |address| format!("{state}, {}", cut(address, 30)));
        let title = format!("{} ({}): {}", it.path, it.component, it.problem.as_ref().unwrap_or(&state));
        Self {
            name: cut(it.path.rsplit('/').next().unwrap_or_default(), 30),
            note,
            title,
            tone: tone(it),
            place: Place::default(),
        }
    }
}

/// Importers come before their exporters, as far as circles allow.
fn in_order(imports: &BTreeMap<&str, BTreeSet<&str>>) -> Vec<String> {
    let mut left: Vec<&str> = imports.keys().copied().collect();
    let mut order: Vec<String> = Vec::new();
    while let Some(at) = (0..left.len()).min_by_key(|&at| left.iter().any(|other| imports[other].contains(left[at]))) {
        order.push(left.remove(at).into());
    }
    order
}

impl Diagram {
    pub fn of(state: TopologyState) -> Self {
        let drawn = if state.instances.len() <= MAX_INSTANCES { &state.instances[..] } else { &[] };
        let by_path: BTreeMap<&str, &InstanceState> = drawn.iter().map(|it| (it.path.as_str(), it)).collect();
        let exporters = |it: &'_ InstanceState| {
            Vec::from_iter(it.imports.values().flatten().filter_map(|path| by_path.get(path.as_str()).copied()))
        };
        let links: Vec<_> =
            drawn.iter().flat_map(|it| exporters(it).into_iter().map(move |to| (it, to))).take(MAX_ARROWS).collect();
        let mut imports: BTreeMap<&str, BTreeSet<&str>> =
            drawn.iter().map(|it| (it.host.as_str(), BTreeSet::new())).collect();
        for (from, to) in links.iter().filter(|(from, to)| from.host != to.host) {
            imports.entry(&from.host).or_default().insert(&to.host);
        }
        let order = in_order(&imports);
        let on = |host: &String| Vec::from_iter(drawn.iter().filter(|it| it.host == *host && it.path != *host));
        let node = |(at, host): (usize, &String)| {
            let width = |it: &InstanceState| {
                let Label { name, note, .. } = Label::of(it);
                let name = width_of(&name, 14);
                let note = width_of(&note, 11);
                if it.path == it.host { 44 + name.max(note) } else { 68 + INDENT * depth(it) + name + note }
            };
            Node {
                width: drawn.iter().filter(|it| it.host == *host).map(width).max().unwrap_or(0).max(190),
                height: HEAD + ROW * on(host).len() as i32 + 4,
                lead: if at == 0 { 0 } else { 30 },
                from: (0..at)
                    .filter(|&other| {
                        imports[order[other].as_str()].contains(host.as_str())
                            || imports[host.as_str()].contains(order[other].as_str())
                    })
                    .collect(),
            }
        };
        let layout = Layout::of(&order.iter().enumerate().map(node).collect::<Vec<_>>(), 16);

        let mut hosts = Vec::new();
        let mut instances = Vec::new();
        let mut anchors = BTreeMap::new();
        for (index, (host, &place)) in order.iter().zip(&layout.places).enumerate() {
            hosts.extend(by_path.get(host.as_str()).map(|it| Label { place, ..Label::of(it) }));
            anchors.insert(host.as_str(), (index, Place { height: HEAD, ..place }));
            for (it, row) in on(host).into_iter().zip(0..) {
                let left = INSET + INDENT * depth(it);
                let place = Place {
                    x: place.x + left,
                    y: place.y + HEAD + ROW * row,
                    width: place.width - left - INSET,
                    height: ROW - 4,
                };
                anchors.insert(&it.path, (index, place));
                instances.push(Label { place, ..Label::of(it) });
            }
        }
        let arrow = |(from, to): &(&InstanceState, &InstanceState)| {
            let path = route(&layout, *anchors.get(from.path.as_str())?, *anchors.get(to.path.as_str())?)?;
            Some((path, format!("{} imports {}", from.path, to.path)))
        };
        let arrows = links.iter().filter_map(arrow).collect();
        Self { width: layout.width + 24, height: layout.height, hosts, instances, arrows, state }
    }
}

/// Along the way between their hosts, which passes through no other. On one host it goes round at the right.
fn route(layout: &Layout, from: (usize, Place), to: (usize, Place)) -> Option<String> {
    let right = |place: Place| (place.x + place.width, place.middle());
    if from.0 == to.0 {
        let (x, y) = right(from.1);
        let (end, level) = right(to.1);
        return Some(format!("M{x} {y}C{0} {y} {0} {level} {end} {level}", x + 36));
    }
    let (first, last) = if from.0 < to.0 { (from, to) } else { (to, from) };
    let mut edge = layout.edges.iter().find(|edge| (edge.from, edge.to) == (first.0, last.0))?.clone();
    let count = edge.points.len();
    edge.points[0].1 = first.1.middle();
    edge.points[count - 2].1 = last.1.middle();
    edge.points[count - 1] = (last.1.x, last.1.middle());
    edge.points.insert(0, right(first.1));
    if from.0 > to.0 {
        edge.points.reverse();
    }
    Some(edge.path())
}

pub async fn run_commands(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path((pipeline, environment, name)): Path<(String, String, String)>,
    Form(fields): Form<BTreeMap<String, String>>,
) -> Result<Redirect> {
    let [commands, text] = ["commands", "text"].map(|key| fields.get(key).cloned());
    let request = RunCommands { commands, text, undeploy: false };
    let asked =
        CommandsRequest { pipeline: &pipeline, environment: &environment, name: Some(&name), request, key: None };
    Ok(show(&app, &commands::start(&app.store, &actor, asked).await?))
}
