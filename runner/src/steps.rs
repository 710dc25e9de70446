//! Runs an attempt's steps in order, and after a failure, a time-out or a cancel those that clean up.

use std::time::{Duration, SystemTime};

use pipeline_core::Variables;
use pipeline_core::definition::When;
use pipeline_core::protocol::Assignment;
use pipeline_core::time::exact;
use tokio::time::{Instant, sleep_until};

use crate::attempt_files::AttemptFiles;
use crate::containers::Containers;
use crate::halt::Halt;
use crate::lease_guard::LeaseGuard;
use crate::spool::Spool;
use crate::step_socket::StepSocket;
use crate::supervisor::{Exit, Supervisor, Supervisors};
use crate::{invocation, reports, variables};

/// After a time-out or a cancel, the steps that have no `timeout` of their own share this time.
pub const CLEAN_UP_TIME: Duration = Duration::from_secs(300);

pub struct Steps<'a> {
    pub assignment: &'a Assignment,
    pub files: &'a AttemptFiles,
    pub lease: &'a LeaseGuard<'a>,
    pub socket: &'a StepSocket<'a>,
    pub containers: Option<&'a Containers<'a>>,
    pub supervisors: &'a Supervisors,
    pub grace: Duration,
    /// When the stage's time is up.
    pub deadline: Instant,
}

#[derive(Default)]
struct Progress {
    /// The first reason why the attempt does not pass.
    failure: Option<Halt>,
    /// Set once the stage has timed out or been cancelled.
    clean_up_until: Option<Instant>,
    outputs: Variables,
}

impl Steps<'_> {
    /// Resolves when the stage is cancelled or its time is up.
    pub async fn stopped(&self) -> Halt {
        tokio::select! {
            biased;
            halt = self.lease.halted() => halt,
            () = sleep_until(self.deadline) => Halt::failed(format!("timed out after {}", exact(self.assignment.timeout))),
        }
    }

    pub async fn run(&self, supervisor: &mut Supervisor, log: &mut Spool) -> Result<(), Halt> {
        let steps = &self.assignment.steps;
        let mut progress = Progress::default();
        for (position, step) in steps.iter().enumerate() {
            if !step.options.when.admits(progress.failure.is_some()) {
                continue;
            }
            let ran = tokio::select! {
                biased;
                halt = self.lease.aborted() => return Err(halt),
                ran = self.run_in_time(position, &mut progress, supervisor, log) => ran,
            };
            let Err(halt) = ran else { continue };
            let is_first = progress.failure.is_none();
            if !is_first {
                log.note(&halt.note())?;
            }
            if steps[position + 1..].iter().all(|later| later.options.when == When::Passed) {
                return Err(progress.failure.unwrap_or(halt));
            }
            log.stop_failing_at_limit();
            tokio::select! {
                biased;
                halt = self.lease.aborted() => return Err(halt),
                ended = self.end_step(position, supervisor, log) => ended?,
            }
            if is_first {
                log.note(&format!("{}. The steps with `when: always` or `when: failed` still run", halt.note()))?;
            }
            progress.failure.get_or_insert(halt);
            // The steps that clean up need what was written before the failure, such as the id of what to remove.
            progress.outputs = variables::own_outputs(&self.files.folder).unwrap_or(progress.outputs);
        }
        progress.failure.map_or(Ok(()), Err)
    }

    /// Ends the step if it is still running. What earlier steps left in the background goes on.
    async fn end_step(&self, position: usize, supervisor: &mut Supervisor, log: &mut Spool) -> Result<(), Halt> {
        match self.containers.filter(|containers| containers.runs(position)) {
            Some(containers) => containers.interrupt(position, self.grace, supervisor, log).await?,
            None => supervisor.interrupt(self.grace, false, log).await?,
        }
        log.end_output()
    }

    /// A step that cleans up is not stopped by a cancel or by the stage's time-out, only by its own time.
    async fn run_in_time(
        &self,
        position: usize,
        progress: &mut Progress,
        supervisor: &mut Supervisor,
        log: &mut Spool,
    ) -> Result<(), Halt> {
        let step = &self.assignment.steps[position];
        let own_deadline = step.options.timeout.map(|limit| Instant::now() + limit);
        let outputs = progress.outputs.clone();
        let mut running = std::pin::pin!(self.run_one(position, &outputs, supervisor, log));
        loop {
            let deadline = own_deadline.or(progress.clean_up_until);
            tokio::select! {
                biased;
                halt = self.stopped(), if progress.clean_up_until.is_none() => {
                    progress.clean_up_until = Some(Instant::now() + CLEAN_UP_TIME);
                    if step.options.when == When::Passed {
                        return Err(halt);
                    }
                    progress.failure.get_or_insert(halt);
                }
                () = sleep_until(deadline.unwrap_or(self.deadline)), if deadline.is_some() => {
                    let limit = exact(step.options.timeout.unwrap_or(CLEAN_UP_TIME));
                    return Err(Halt::failed(format!("`{}` timed out after {limit}", step.title())));
                }
                ran = &mut running => break ran?,
            }
        }
        if position + 1 < self.assignment.steps.len() {
            progress.outputs = variables::own_outputs(&self.files.folder)?;
        }
        Ok(())
    }

    async fn run_one(
        &self,
        position: usize,
        outputs: &Variables,
        supervisor: &mut Supervisor,
        log: &mut Spool,
    ) -> Result<(), Halt> {
        let step = &self.assignment.steps[position];
        log.step(&step.title())?;
        let prepared = invocation::prepare(self.assignment, &self.files.folder, position, outputs, &|name| {
            self.supervisors.inherited(name)
        })?;
        let began = if self.assignment.quarantined.is_empty() { SystemTime::now() } else { self.files.folder.clock() };
        let exit = match self.containers.filter(|containers| containers.runs(position)) {
            Some(containers) => containers.run(position, prepared, self.grace, supervisor, log).await?,
            None => supervisor.run(prepared.invocation, log).await?,
        };
        log.end_output()?;
        let (how, exit_code) = match exit {
            Exit::Code(0) => return Ok(()),
            Exit::Code(1..=125)
                if step.built_in().is_none()
                    && reports::is_excused(self.assignment, self.files, began, log).await? =>
            {
                return log.note("Only quarantined tests failed, so the stage goes on");
            }
            Exit::Code(code) => (format!("exited with code {code}"), Some(code)),
            Exit::Signal(signal) => (format!("was killed by signal {signal}"), None),
        };
        if let Some(reason) = self.socket.take_outage() {
            return Err(Halt::Errored(reason));
        }
        let reason = self.socket.take_reason().unwrap_or_else(|| format!("`{}` {how}", step.title()));
        Err(Halt::Failed { reason, exit_code })
    }
}
