//! Shows the cells of a matrix as one stage.

use std::borrow::Cow;

use super::{Run, Stage};
use crate::definition::matrix::group_of;
use crate::run::Status;

impl Run {
    /// With each matrix as one stage, whose `reason` counts its cells.
    pub fn grouped_stages(&self) -> Cow<'_, [Stage]> {
        const BY_WEIGHT: [Status; 9] = {
            use Status::*;
            [Failed, Errored, Running, Queued, Blocked, Waiting, Cancelled, Passed, Skipped]
        };
        if self.stages.iter().all(|stage| stage.matrix.is_none()) {
            return Cow::Borrowed(&self.stages);
        }
        let whole = |cells: &[Stage]| {
            let weight = |cell: &&Stage| {
                // An allowed failure shows only once the other cells have passed.
                let status = if cell.allowed_failure { Status::Passed } else { cell.status };
                (BY_WEIGHT.iter().position(|it| *it == status), !cell.allowed_failure, !cell.can_be_started)
            };
            let worst = cells.iter().min_by_key(weight).unwrap_or(&cells[0]);
            let count = cells.iter().filter(|cell| cell.appearance() == worst.appearance()).count();
            let ends: Option<Vec<_>> = cells.iter().map(|cell| cell.finished_at).collect();
            match &cells[0].matrix {
                None => cells[0].clone(),
                Some(matrix) => Stage {
                    name: matrix.group.clone(),
                    reason: Some(format!("{count} of {} {}", cells.len(), worst.appearance())),
                    started_at: cells.iter().filter_map(|cell| cell.started_at).min(),
                    finished_at: ends.into_iter().flatten().max(),
                    status: worst.status,
                    allowed_failure: worst.allowed_failure,
                    can_be_started: worst.can_be_started,
                    ..cells[0].clone()
                },
            }
        };
        self.stages.chunk_by(|a, b| group_of(&a.name) == group_of(&b.name)).map(whole).collect()
    }
}
