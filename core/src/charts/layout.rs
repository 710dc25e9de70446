//! Lays a DAG out in columns, from left to right.
//!
//! An edge that spans several columns gets a waypoint in each column between its ends, and bends only
//! in the gaps. So it never passes through a box.

use std::collections::HashMap;

const LANE_HEIGHT: i32 = 2;
const GAP: i32 = 44;
const MARGIN: i32 = 6;
const SWEEPS: usize = 8;

pub struct Node {
    pub width: i32,
    pub height: i32,
    /// Room to keep before it, for a label on its edges.
    pub lead: i32,
    /// Each comes before this one in the list.
    pub from: Vec<usize>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub x: i32,
    pub y: i32,
    pub width: i32,
    pub height: i32,
}

impl Place {
    pub fn middle(&self) -> i32 {
        self.y + self.height / 2
    }
}

#[derive(Clone)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    /// From each point to the next it runs level, or in a curve that starts and ends level.
    pub points: Vec<(i32, i32)>,
}

impl Edge {
    /// SVG path data.
    pub fn path(&self) -> String {
        let step = |pair: &[(i32, i32)]| match (pair[0], pair[1]) {
            ((_, from), (x, y)) if from == y => format!("H{x}"),
            ((start, from), (x, y)) => format!("C{0} {from} {0} {y} {x} {y}", (start + x) / 2),
        };
        format!("M{} {}{}", self.points[0].0, self.points[0].1, self.points.windows(2).map(step).collect::<String>())
    }
}

pub struct Layout {
    pub width: i32,
    pub height: i32,
    pub places: Vec<Place>,
    pub edges: Vec<Edge>,
}

/// A node's box, or a waypoint. The first slots are the nodes.
#[derive(Default)]
struct Slot {
    column: usize,
    /// Its neighbours in the column before, and in the one after.
    beside: [Vec<usize>; 2],
    place: Place,
}

impl Layout {
    pub fn of(nodes: &[Node], row_gap: i32) -> Self {
        let (mut slots, chains) = slots(nodes);
        let mut columns = vec![Vec::new(); slots.iter().map(|slot| slot.column + 1).max().unwrap_or(0)];
        slots.iter().enumerate().for_each(|(index, slot)| columns[slot.column].push(index));
        reduce_crossings(&slots, &mut columns);
        for (sweep, side) in [0, 1, 0, 1, 0].into_iter().enumerate() {
            for column in in_turn(columns.len(), side) {
                align(&mut slots, &columns[column], (sweep > 0 || column > 0).then_some(side), row_gap);
            }
        }
        let top = slots.iter().map(|slot| slot.place.y).min().unwrap_or(0) - MARGIN;
        let mut x = MARGIN;
        let mut entrances = Vec::new();
        for column in &columns {
            let width = column.iter().map(|&slot| slots[slot].place.width).max().unwrap_or(0);
            entrances.push(x);
            x += column.iter().filter_map(|&slot| Some(nodes.get(slot)?.lead)).max().unwrap_or(0);
            column.iter().for_each(|&slot| {
                slots[slot].place = Place { x, y: slots[slot].place.y - top, width, ..slots[slot].place }
            });
            x += width + GAP;
        }
        let edge = |chain: Vec<usize>| {
            let across = |&slot: &usize| {
                let Slot { place, column, .. } = &slots[slot];
                [
                    (entrances[*column], place.middle()),
                    (place.x + if Some(&slot) == chain.last() { 0 } else { place.width }, place.middle()),
                ]
            };
            Edge { from: chain[0], to: chain[chain.len() - 1], points: chain.iter().flat_map(across).skip(1).collect() }
        };
        Self {
            width: (x + MARGIN - GAP).max(0),
            height: slots.iter().map(|slot| slot.place.y + slot.place.height).max().unwrap_or(0) + MARGIN,
            edges: chains.into_iter().map(edge).collect(),
            places: slots[..nodes.len()].iter().map(|slot| slot.place).collect(),
        }
    }
}

/// With each edge as the slots that it passes.
fn slots(nodes: &[Node]) -> (Vec<Slot>, Vec<Vec<usize>>) {
    let sized = |width, height| Place { width, height, ..Place::default() };
    let mut slots: Vec<Slot> =
        nodes.iter().map(|node| Slot { place: sized(node.width, node.height), ..Slot::default() }).collect();
    // Edges that leave the same node share their waypoints.
    let mut waypoints = HashMap::new();
    let mut chains = Vec::new();
    for (index, node) in nodes.iter().enumerate() {
        slots[index].column = node.from.iter().map(|&from| slots[from].column + 1).max().unwrap_or(0);
        for &from in &node.from {
            let mut chain = vec![from];
            for column in slots[from].column + 1..slots[index].column {
                chain.push(*waypoints.entry((from, column)).or_insert_with(|| {
                    slots.push(Slot { column, place: sized(0, LANE_HEIGHT), ..Slot::default() });
                    slots.len() - 1
                }));
            }
            chain.push(index);
            for pair in chain.windows(2) {
                if !slots[pair[1]].beside[0].contains(&pair[0]) {
                    slots[pair[1]].beside[0].push(pair[0]);
                    slots[pair[0]].beside[1].push(pair[1]);
                }
            }
            chains.push(chain);
        }
    }
    (slots, chains)
}

/// From the left when looking at the columns before, else from the right.
fn in_turn(columns: usize, side: usize) -> impl Iterator<Item = usize> {
    (0..columns).map(move |column| if side == 0 { column } else { columns - 1 - column })
}

fn mean(values: impl ExactSizeIterator<Item = i64>) -> Option<i64> {
    let count = values.len() as i64;
    values.sum::<i64>().checked_div(count)
}

/// Sorts each column by where its neighbours stand, and keeps the order with the fewest crossings.
fn reduce_crossings(slots: &[Slot], columns: &mut Vec<Vec<usize>>) {
    let mut rank = vec![0; slots.len()];
    let number =
        |column: &[usize], rank: &mut [i64]| column.iter().zip(0..).for_each(|(&slot, at)| rank[slot] = at * 1000);
    columns.iter().for_each(|column| number(column, &mut rank));
    let mut best = (crossings(slots, columns, &rank), columns.clone());
    for side in (0..SWEEPS).map(|sweep| sweep % 2) {
        for column in in_turn(columns.len(), side) {
            columns[column].sort_by_cached_key(|&slot| {
                mean(slots[slot].beside[side].iter().map(|&other| rank[other])).unwrap_or(rank[slot])
            });
            number(&columns[column], &mut rank);
        }
        let count = crossings(slots, columns, &rank);
        if count < best.0 {
            best = (count, columns.clone());
        }
    }
    *columns = best.1;
}

fn crossings(slots: &[Slot], columns: &[Vec<usize>], rank: &[i64]) -> usize {
    let into = |column: &Vec<usize>| {
        let mut above = Vec::new();
        let mut count = 0;
        for starts in column.iter().map(|&slot| slots[slot].beside[0].iter().map(|&from| rank[from])) {
            count +=
                starts.clone().map(|start| above.len() - above.partition_point(|&other| other <= start)).sum::<usize>();
            starts.for_each(|start| above.insert(above.partition_point(|&other| other <= start), start));
        }
        count
    };
    columns.iter().map(into).sum()
}

/// Moves each slot as near to level with its neighbours as the order allows. Slots that are in
/// each other's way move together, to the mean of what they want.
fn align(slots: &mut [Slot], column: &[usize], side: Option<usize>, gap: i32) {
    let mut offset = 0;
    let mut offsets = Vec::new();
    let mut blocks: Vec<(i64, i64)> = Vec::new();
    for &slot in column {
        let Slot { place, beside, .. } = &slots[slot];
        let level = side.and_then(|side| mean(beside[side].iter().map(|&other| slots[other].place.middle().into())));
        let mut block = (level.unwrap_or(place.middle().into()) - i64::from(place.height / 2 + offset), 1);
        while let Some(above) = blocks.pop_if(|above| above.0 * block.1 > block.0 * above.1) {
            block = (block.0 + above.0, block.1 + above.1);
        }
        blocks.push(block);
        offsets.push(offset);
        offset += place.height + gap;
    }
    let tops =
        blocks.into_iter().flat_map(|(sum, count)| std::iter::repeat_n(sum.div_euclid(count) as i32, count as usize));
    column.iter().zip(tops.zip(offsets)).for_each(|(&slot, (top, offset))| slots[slot].place.y = top + offset);
}
