//! What a run would do, without running it.

use super::{Answer, Event, Outcome, Products, RunState, Status};
use crate::dag::Plan;
use crate::definition::Approval;
use crate::time::Timestamp;

impl RunState {
    /// The end of a run in which every gate is opened, and every stage that runs passes without outputs.
    pub fn forecast(plan: &Plan, target: Option<usize>) -> Self {
        let now = Timestamp(0);
        let mut run = Self::start(plan, target, false, now);
        let next_event = |run: &Self| {
            run.stages.iter().enumerate().find_map(|(stage, state)| match state.status {
                _ if state.gate.awaits_admission => {
                    Some(Event::Answered { stage, answer: Answer::Enter(Default::default()) })
                }
                Status::Blocked => {
                    let approval = Approval { is_given: true, by: String::new(), at: now, reason: None };
                    Some(Event::Approval { stage: Some(stage), approval })
                }
                Status::Queued => Some(Event::Claimed { stage }),
                Status::Running => {
                    Some(Event::Finished { stage, attempt: 1, outcome: Outcome::Passed(Products::default()) })
                }
                _ => None,
            })
        };
        while next_event(&run).is_some_and(|event| run.apply(plan, event, now).is_ok()) {}
        run
    }
}
