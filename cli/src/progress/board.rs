//! Progress for a terminal: one line for each stage, redrawn in place.

use console::{Term, truncate_str};
use pipeline_core::api::{Run, Stage};
use pipeline_core::run::Status;

use super::{details, line, name_width};
use crate::terminal;

#[derive(Default)]
pub struct Board {
    /// How many lines to go up to draw over the last board.
    drawn: usize,
}

impl Board {
    pub fn show(&mut self, run: &Run) {
        let term = Term::stderr();
        let (rows, columns) = term.size();
        let is_last = run.status.is_finished();
        // What has scrolled off the top cannot be drawn over, so only the last board may be taller.
        let room = if is_last { usize::MAX } else { usize::from(rows).saturating_sub(2).max(1) };
        let mut stages: Vec<&Stage> = run.stages.iter().collect();
        if stages.len() > room {
            stages.sort_by_key(|stage| {
                (!stage.status.is_red(), stage.status != Status::Running, stage.status.is_finished())
            });
            stages.truncate(room);
        }

        let width = name_width(run);
        let now = terminal::now();
        let describe = |stage: &&Stage| {
            line(
                &stage.name,
                width,
                stage.appearance(),
                &details(stage.duration(now), stage.runner.as_deref(), stage.reason.as_deref()),
            )
        };
        let mut lines: Vec<String> = stages.iter().map(describe).collect();
        if stages.len() < run.stages.len() {
            let ended = run.stages.iter().filter(|stage| stage.status.is_finished()).count();
            lines.push(format!("… {ended} of {} stages have ended", run.stages.len()));
        }

        let mut frame = if self.drawn > 0 { format!("\r\x1b[{}A", self.drawn) } else { String::new() };
        for line in &lines {
            frame += &truncate_str(line, if is_last { usize::MAX } else { usize::from(columns).max(2) - 1 }, "…");
            frame += "\x1b[K\n";
        }
        let _ = term.write_str(&(frame + "\x1b[J"));
        self.drawn = lines.len();
    }
}
