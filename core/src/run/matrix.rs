//! The cells of a matrix, as one group of stages.

use crate::dag::{Plan, UnknownStage};
use crate::definition::matrix::group_of;
use crate::definition::{Definition, Stage};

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
