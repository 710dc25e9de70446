//! A stage that runs once for each combination of some values, and how its cells are shown as one.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::api;
use crate::dag::{Plan, UnknownStage};
use crate::definition::{Definition, Stage};
use crate::run::Status;

pub const MAX_CELLS: usize = 256;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cell {
    /// The name of the stage as it was written.
    pub group: String,
    /// Each axis with its value, in the order of the file.
    pub values: Vec<(String, String)>,
    pub max_parallel: Option<usize>,
    pub fails_fast: bool,
    /// Never from a file: the run is for the whole group, of which its target is one.
    pub is_aimed_at: bool,
}

impl Cell {
    /// What follows the name of its stage, and of each of its artifacts.
    pub fn suffix(&self) -> String {
        let word = |text: &str| text.replace(|c: char| !c.is_alphanumeric() && !"._-".contains(c), "-");
        format!("@{}", self.values.iter().map(|(_, value)| word(value)).collect::<Vec<_>>().join("+"))
    }

    /// On each axis that both have.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.values.iter().all(|(axis, value)| other.values.iter().all(|it| it.0 != *axis || it.1 == *value))
    }
}

/// A cell's stage or artifact without its values.
pub fn group_of(name: &str) -> &str {
    name.split('@').next().unwrap_or(name)
}

impl Plan {
    /// The cells of the stage's matrix, itself included. Any other stage has none.
    pub fn cells_with(&self, stage: usize) -> Vec<usize> {
        let Some(own) = &self.stage(stage).cell else { return Vec::new() };
        let is_fellow = |other: &usize| self.stage(*other).cell.as_ref().is_some_and(|it| it.group == own.group);
        (0..self.order().len()).filter(is_fellow).collect()
    }

    /// With each matrix as one stage, for drawing. `None` if it has none.
    pub fn grouped(&self) -> Option<Self> {
        self.definition.stages.iter().find(|stage| stage.cell.is_some())?;
        let whole = |cells: &[Stage]| {
            let name = group_of(&cells[0].name);
            let united = |of: fn(&Stage) -> &Vec<String>| {
                let all: std::collections::BTreeSet<_> = cells.iter().flat_map(of).map(|it| group_of(it)).collect();
                all.into_iter().map(String::from).collect::<Vec<_>>()
            };
            Stage {
                name: name.into(),
                needs: united(|cell| &cell.needs).into_iter().filter(|need| need != name).collect(),
                inputs: united(|cell| &cell.inputs),
                artifacts: cells[0].artifacts.keys().map(|it| (group_of(it).into(), Vec::new())).collect(),
                ..Stage::default()
            }
        };
        let stages =
            self.definition.stages.chunk_by(|a, b| group_of(&a.name) == group_of(&b.name)).map(whole).collect();
        Self::new(Definition { stages, ..Definition::default() }).ok()
    }
}

impl Definition {
    /// The target for `--to`, which may name a whole matrix.
    pub fn aim_at(&mut self, name: &str) -> Result<usize, UnknownStage> {
        self.stages.iter_mut().flat_map(|stage| &mut stage.cell).for_each(|cell| cell.is_aimed_at = cell.group == name);
        let first = self.stages.iter().position(|stage| stage.cell.as_ref().is_some_and(|cell| cell.is_aimed_at));
        first.map_or_else(|| self.position(name), Ok)
    }
}

impl api::Run {
    /// With each matrix as one stage, whose `reason` counts its cells.
    pub fn grouped_stages(&self) -> Cow<'_, [api::Stage]> {
        const BY_WEIGHT: [Status; 9] = {
            use Status::*;
            [Failed, Errored, Running, Queued, Blocked, Waiting, Cancelled, Passed, Skipped]
        };
        if self.stages.iter().all(|stage| stage.matrix.is_none()) {
            return Cow::Borrowed(&self.stages);
        }
        let whole = |cells: &[api::Stage]| {
            let count = |status| cells.iter().filter(|cell| cell.status == status).count();
            let status = BY_WEIGHT.into_iter().find(|status| count(*status) > 0).unwrap_or_default();
            let ends: Option<Vec<_>> = cells.iter().map(|cell| cell.finished_at).collect();
            match &cells[0].matrix {
                None => cells[0].clone(),
                Some(matrix) => api::Stage {
                    name: matrix.group.clone(),
                    reason: Some(format!("{} of {} {status}", count(status), cells.len())),
                    started_at: cells.iter().filter_map(|cell| cell.started_at).min(),
                    finished_at: ends.into_iter().flatten().max(),
                    status,
                    ..cells[0].clone()
                },
            }
        };
        self.stages.chunk_by(|a, b| group_of(&a.name) == group_of(&b.name)).map(whole).collect()
    }
}
