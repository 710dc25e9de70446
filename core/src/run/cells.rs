//! What holds among the cells of a matrix: how many run at once, and `fail_fast`.

use super::decide::Decision;
use super::{RunState, Status};
use crate::dag::Plan;
use crate::definition::matrix::group_of;

/// Stands in for the person who has cancelled. No user's name has a space.
pub const FAIL_FAST: &str = "the failure of another cell";

const CUT_SHORT: &str = "another cell failed, and the matrix has `fail_fast`";

impl RunState {
    pub(super) fn is_matrix_full(&self, plan: &Plan, stage: usize) -> bool {
        let Some(most) = plan.stage(stage).cell.as_ref().and_then(|cell| cell.max_parallel) else { return false };
        let is_under_way = |cell: &usize| {
            let state = &self.stages[*cell];
            !state.status.is_finished() && (state.status != Status::Waiting || state.gate.awaits_admission)
        };
        plan.cells_with(stage).into_iter().filter(is_under_way).count() >= most
    }
}

impl Decision<'_> {
    /// Lets go of as many of these cells as their limits allow, in the order of the file.
    pub fn release_cells(&mut self, mut ready: Vec<usize>) {
        ready.sort_unstable();
        let plan = self.plan;
        for cells in ready.chunk_by(|a, b| group_of(&plan.stage(*a).name) == group_of(&plan.stage(*b).name)) {
            for &cell in cells {
                if self.run.is_matrix_full(plan, cell) {
                    break;
                }
                self.let_go(cell);
            }
        }
    }

    /// For a stage that has ended. A cell with side effects that has begun is left to finish.
    pub fn fail_fast(&mut self, stage: usize) {
        if self.status(stage) != Status::Failed
            || self.plan.stage(stage).allows_failure
            || !self.plan.stage(stage).cell.as_ref().is_some_and(|cell| cell.fails_fast)
        {
            return;
        }
        for other in self.plan.cells_with(stage) {
            match self.status(other) {
                Status::Running if self.plan.stage(other).has_side_effects() => {}
                Status::Running => drop(self.edit(other).cancelled_by.get_or_insert(FAIL_FAST.into())),
                status if status.is_finished() => {}
                _ => self.end(other, Status::Skipped, Some(CUT_SHORT.into())),
            }
        }
    }

    /// A cell that was cut short is not cancelled, or its run would count as that rather than as failed.
    pub fn status_of_stopped(by: &str) -> (Status, String) {
        if by == FAIL_FAST {
            (Status::Skipped, CUT_SHORT.into())
        } else {
            (Status::Cancelled, format!("cancelled by {by}"))
        }
    }

    /// What a retry of the stage starts again, besides what follows those.
    pub fn with_cells_cut_short(&self, stage: usize) -> Vec<usize> {
        let was_cut_short = |cell: &usize| {
            let state = &self.run.stages[*cell];
            state.reason.as_deref() == Some(CUT_SHORT) || state.cancelled_by.as_deref() == Some(FAIL_FAST)
        };
        self.plan.cells_with(stage).into_iter().filter(was_cut_short).chain([stage]).collect()
    }
}
