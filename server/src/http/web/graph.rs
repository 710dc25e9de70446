//! What is drawn of a run's stages or of a value stream. The core decides where.

use std::collections::HashMap;
use std::time::Duration;

use pipeline_core::api::{Appearance, Run, StreamNodeKind, ValueStream};
use pipeline_core::charts::layout::{Layout, Node, Place};
use pipeline_core::dag::Plan;
use pipeline_core::text::wording::cut;

use super::frame::Frame;

/// With more boxes than this, each has one line.
const MAX_ROOMY: usize = 24;

/// A wider drawing scrolls, since it could not be read if it were shrunk to the page.
const MAX_SHRUNK: i32 = 1500;

pub struct Graph {
    pub width: i32,
    pub height: i32,
    pub boxes: Vec<Item>,
    /// SVG path data, and the artifacts that travel along it.
    pub edges: Vec<(String, String)>,
}

pub struct Item {
    pub name: String,
    /// The whole name and the state, for a pointer and a screen reader.
    pub title: String,
    pub note: String,
    pub mark: char,
    pub status: Appearance,
    pub link: String,
    /// How far it is through its usual time, from 0 to 1.
    pub progress: Option<f64>,
    /// The artifacts that arrive, in brief.
    pub cargo: String,
    pub is_round: bool,
    pub place: Place,
}

/// Generous, since the font is the reader's.
pub fn width_of(text: &str, size: i32) -> i32 {
    text.chars().map(|c| if c >= '\u{2e80}' { 100 } else { 62 }).sum::<i32>() * size / 100
}

impl Item {
    fn new(name: &str, status: Appearance, note: &str, link: String) -> Self {
        let title = format!("{name}: {note}");
        let mark = status.mark();
        Self {
            name: cut(name, 40),
            note: cut(note, 30),
            title,
            mark,
            status,
            link,
            progress: Default::default(),
            cargo: Default::default(),
            is_round: Default::default(),
            place: Default::default(),
        }
    }

    pub fn has_two_lines(&self) -> bool {
        self.place.height > 30
    }

    pub fn baseline(&self) -> i32 {
        self.place.y + if self.has_two_lines() { 22 } else { 18 }
    }

    pub fn progress_width(&self) -> Option<i32> {
        self.progress.map(|part| (f64::from(self.place.width - 16) * part) as i32)
    }
}

impl Graph {
    /// Each item comes after those that lead to it, which are listed with what they bring.
    fn of(items: Vec<(Item, Vec<(usize, String)>)>) -> Self {
        let is_roomy = items.len() <= MAX_ROOMY;
        let node = |(item, from): &(Item, Vec<(usize, String)>)| Node {
            width: 44 + width_of(&item.name, 14).max(if is_roomy { width_of(&item.note, 11).max(96) } else { 0 }),
            height: if is_roomy { 52 } else { 26 },
            lead: width_of(&item.cargo, 11),
            from: from.iter().map(|(from, _)| *from).collect(),
        };
        let layout = Layout::of(&items.iter().map(node).collect::<Vec<_>>(), if is_roomy { 16 } else { 6 });
        let cargo = |from, to: usize| items[to].1.iter().find(|(it, _)| *it == from).map(|(_, cargo)| cargo.clone());
        Self {
            width: layout.width,
            height: layout.height,
            edges: layout.edges.iter().map(|it| (it.path(), cargo(it.from, it.to).unwrap_or_default())).collect(),
            boxes: items.into_iter().zip(layout.places).map(|((item, _), place)| Item { place, ..item }).collect(),
        }
    }

    pub fn of_run(frame: &Frame, plan: &Plan, run: &Run, usual: &HashMap<String, Duration>) -> Self {
        let grouped = plan.grouped();
        let stages = run.grouped_stages();
        let (plan, stages) = grouped.as_ref().map_or((plan, &run.stages[..]), |grouped| (grouped, &stages));
        let index: HashMap<usize, usize> = plan.order().iter().copied().zip(0..).collect();
        let item = |&position: &usize| {
            let stage = &stages[position];
            let inputs = &plan.stage(position).inputs;
            let makes = |other: usize, name: &String| plan.stage(other).artifacts.contains_key(name);
            // From an earlier stage, it comes by way of the first need that leads there.
            let way = |name: &&String| {
                let direct = plan.dag.needs(position).find(|&need| makes(need, name));
                direct.or_else(|| {
                    plan.dag.needs(position).find(|&need| plan.dag.ancestors(need).any(|it| makes(it, name)))
                })
            };
            let ways: Vec<(usize, &str)> =
                inputs.iter().filter_map(|name| Some((way(&name)?, name.as_str()))).collect();
            let along = |need| ways.iter().filter(|(way, _)| *way == need).map(|(_, name)| *name).collect::<Vec<_>>();
            let cargo = match ways[..] {
                [] => String::new(),
                [(_, only)] => cut(only, 16),
                _ => format!("{} artifacts", ways.len()),
            };
            let progress = frame.progress(stage, usual);
            let note = match (&progress, &stage.reason) {
                (Some((_, words)), _) => words.clone(),
                (_, Some(count)) if stage.matrix.as_ref().is_some_and(|it| it.group == stage.name) => count.clone(),
                _ if stage.reused_from().is_some() => "passed, reused".into(),
                _ => format!("{} {}", stage.appearance(), frame.stage_time(stage)),
            };
            let item = Item::new(&stage.name, stage.appearance(), note.trim(), frame.stage_link(run, &stage.name));
            let from = plan.dag.needs(position).map(|need| (index[&need], along(need).join(", "))).collect();
            (Item { progress: progress.map(|it| it.0), cargo, ..item }, from)
        };
        Self::of(plan.order().iter().map(item).collect())
    }

    pub fn of_stream(frame: &Frame, stream: &ValueStream) -> Self {
        let items = stream.stations.iter().map(|it| {
            let item = Item::new(&it.name, it.appearance(), &it.note, format!("{}{}", frame.base, it.path));
            let mark = if it.kind == StreamNodeKind::Commit { '◆' } else { item.mark };
            let from = it.from.iter().map(|&from| (from, String::new())).collect();
            (Item { mark, is_round: it.kind != StreamNodeKind::Run, ..item }, from)
        });
        Self::of(items.collect())
    }

    pub fn may_shrink(&self) -> bool {
        self.width <= MAX_SHRUNK
    }
}
