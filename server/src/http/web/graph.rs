//! Lays a DAG out in columns, from left to right.
//!
//! An edge that spans several columns gets a lane of its own in each column between its ends, so it
//! never passes through a box.

use std::collections::HashMap;
use std::fmt::Write;

use pipeline_core::dag::Plan;

const BOX_HEIGHT: usize = 52;
const LANE_HEIGHT: usize = 4;
const ROW_GAP: usize = 16;
const COLUMN_GAP: usize = 48;
const MARGIN: usize = 4;
const CHARACTER_WIDTH: usize = 9;

pub struct Graph {
    pub width: usize,
    pub height: usize,
    /// By the stage's position.
    pub boxes: Vec<Place>,
    /// SVG path data.
    pub edges: Vec<String>,
}

#[derive(Clone, Copy, Default)]
pub struct Place {
    pub x: usize,
    pub y: usize,
    pub width: usize,
    pub height: usize,
}

impl Place {
    fn middle(&self) -> usize {
        self.y + self.height / 2
    }
}

/// A stage's box, or a lane. The first slots are the stages, by position.
#[derive(Default)]
struct Slot {
    column: usize,
    /// Slots in the column before that lead here.
    from: Vec<usize>,
    place: Place,
}

impl Graph {
    pub fn of(plan: &Plan) -> Self {
        let mut slots = slots(plan);
        let mut columns = vec![Vec::new(); slots.iter().map(|slot| slot.column + 1).max().unwrap_or(0)];
        slots.iter().enumerate().for_each(|(index, slot)| columns[slot.column].push(index));
        let height_of = |column: &[usize], slots: &[Slot]| {
            column.iter().map(|&slot| slots[slot].place.height + ROW_GAP).sum::<usize>() - ROW_GAP
        };
        let height = columns.iter().map(|column| height_of(column, &slots)).max().unwrap_or(0);

        let mut x = MARGIN;
        for column in &mut columns {
            // Standing level with what leads to it keeps a slot's edges from crossing others.
            column.sort_by_cached_key(|&slot| {
                let from = &slots[slot].from;
                from.iter().map(|&before| slots[before].place.middle()).sum::<usize>() / from.len().max(1)
            });
            let width = column.iter().map(|&slot| slots[slot].place.width).max().unwrap_or(0);
            let mut y = MARGIN + (height - height_of(column, &slots)) / 2;
            for &slot in column.iter() {
                let place = &mut slots[slot].place;
                *place = Place { x, y, width, ..*place };
                y += place.height + ROW_GAP;
            }
            x += width + COLUMN_GAP;
        }

        let stages = plan.order().len();
        let edges = |(index, slot): (usize, &Slot)| {
            slot.from.iter().map(|&before| edge(slots[before].place, slot.place, index >= stages)).collect::<Vec<_>>()
        };
        Self {
            width: x + MARGIN - COLUMN_GAP,
            height: height + 2 * MARGIN,
            boxes: slots[..stages].iter().map(|slot| slot.place).collect(),
            edges: slots.iter().enumerate().flat_map(edges).collect(),
        }
    }
}

fn slots(plan: &Plan) -> Vec<Slot> {
    let sized = |name: &str| Place {
        width: (name.chars().count() * CHARACTER_WIDTH + 48).max(148),
        height: BOX_HEIGHT,
        ..Place::default()
    };
    let mut slots: Vec<Slot> =
        plan.definition.stages.iter().map(|stage| Slot { place: sized(&stage.name), ..Slot::default() }).collect();
    // Edges that leave the same stage share their lanes.
    let mut lanes = HashMap::new();
    for &stage in plan.order() {
        slots[stage].column = plan.dag.needs(stage).map(|need| slots[need].column + 1).max().unwrap_or(0);
        for need in plan.dag.needs(stage) {
            let mut last = need;
            for column in slots[need].column + 1..slots[stage].column {
                last = *lanes.entry((need, column)).or_insert_with(|| {
                    slots.push(Slot {
                        column,
                        from: vec![last],
                        place: Place { height: LANE_HEIGHT, ..Place::default() },
                    });
                    slots.len() - 1
                });
            }
            slots[stage].from.push(last);
        }
    }
    slots
}

fn edge(from: Place, to: Place, to_lane: bool) -> String {
    let (start, bend) = (from.x + from.width, to.x - COLUMN_GAP / 2);
    let mut path = format!("M{start} {0}C{bend} {0} {bend} {1} {2} {1}", from.middle(), to.middle(), to.x);
    if to_lane {
        let _ = write!(path, "h{}", to.width);
    }
    path
}
