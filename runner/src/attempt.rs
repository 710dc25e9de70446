//! One attempt, from a fresh workspace to the report.

use std::io::Read;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use pipeline_core::definition::Action;
use pipeline_core::lease::Lease;
use pipeline_core::mask::Masker;
use pipeline_core::protocol::{Assignment, Report, Verdict};
use pipeline_core::time::{exact, rounded};
use pipeline_core::{Variables, desk, outputs, settings};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use crate::calls::Calls;
use crate::checkout::Repositories;
use crate::claims::Signals;
use crate::containers::Containers;
use crate::desk::Desk;
use crate::halt::{Halt, blocking};
use crate::spool::{SharedMasker, Spool};
use crate::supervisor::{Exit, Invocation, Supervisor, Supervisors};
use crate::tenure::Tenure;
use crate::work_folder::{AttemptFolder, WorkFolder, remove_tree};
use crate::{artifacts, caches, reports};

/// What all of a runner's attempts share.
pub struct Surroundings {
    pub name: String,
    pub is_for_containers_only: bool,
    pub calls: Calls,
    pub work: WorkFolder,
    pub repositories: Repositories,
    pub supervisors: Supervisors,
    pub grace: Duration,
    pub signals: Signals,
}

pub struct Attempt<'a> {
    pub assignment: &'a Assignment,
    pub folder: &'a AttemptFolder,
    pub tenure: &'a Tenure<'a>,
    runner: &'a Surroundings,
    started: Instant,
    /// When the steps began, and ended.
    work_times: [OnceLock<Duration>; 2],
}

pub async fn run(
    runner: Arc<Surroundings>,
    assignment: Assignment,
    lease: Lease,
    since: Instant,
    slot: Option<OwnedSemaphorePermit>,
) {
    let title = format!("{} {} (attempt {})", assignment.run, assignment.stage, assignment.attempt);
    tracing::info!("{title} starts");
    let tenure = Tenure::new(&runner.calls, &runner.signals, assignment.id, lease, since);
    let folder = runner.work.attempt(assignment.id);
    let attempt = Attempt {
        assignment: &assignment,
        folder: &folder,
        tenure: &tenure,
        runner: &runner,
        started: Instant::now(),
        work_times: Default::default(),
    };
    let work = async {
        let report = attempt.work().await;
        match tenure.persist(|| runner.calls.finish(assignment.id, &report)).await {
            Ok(()) => tracing::info!("{title} {}", report.verdict.status()),
            Err(error) => tracing::warn!("{title} ended, and the server did not take its result: {error}"),
        }
    };
    tokio::select! {
        () = work => {}
        never = tenure.keep() => match never {},
    }
    // The next stage need not wait for this one's files to go.
    drop(slot);
    if let Err(halt) = blocking(move || remove_tree(&folder.0).map_err(Halt::cannot("remove the workspace"))).await {
        tracing::warn!("{title}: {}", halt.note());
    }
}

impl<'a> Attempt<'a> {
    /// Returns once no process is left and the server has the log.
    async fn work(&self) -> Report {
        let prepare = || {
            let masker = Masker::new(self.assignment.secrets.values()).map_err(std::io::Error::other)?;
            self.folder.create()?;
            if let Some(settings) = &self.assignment.settings {
                std::fs::write(self.folder.0.join(settings::FILE), serde_json::to_vec(settings)?)?;
            }
            Spool::create(&self.folder.spool(), self.assignment.max_log_size, SharedMasker::new(masker))
        };
        let (mut log, shipper) = match prepare().map_err(Halt::cannot("make a workspace")) {
            Ok(spool) => spool,
            Err(halt) => return Report { verdict: halt.verdict(), log_size: 0, log_tail: String::new(), work: None },
        };
        let execute = async move {
            let result = self.execute(&mut log).await.map_err(|halt| halt.reworded(|reason| log.mask(reason)));
            let last_word =
                result.as_ref().map_or_else(Halt::note, |_| format!("Passed in {}", rounded(self.started.elapsed())));
            let noted = log.note(&last_word);
            (result.and_then(|outputs| noted.map(|()| outputs)), log.close())
        };
        let ship = async { shipper.ship(self.tenure).await.inspect_err(|halt| self.tenure.halt(halt.clone())) };
        let ((result, log_size), shipped) = tokio::join!(execute, ship);
        let log_tail = shipped.clone().unwrap_or_default();
        let verdict = result.and_then(|outputs| shipped.map(|_| Verdict::Passed { outputs }));
        let [began, ended] = self.work_times.each_ref().map(|time| time.get().map(|time| time.as_millis() as u64));
        Report { verdict: verdict.unwrap_or_else(Halt::verdict), log_size, log_tail, work: began.zip(ended) }
    }

    async fn execute(&self, log: &mut Spool) -> Result<Variables, Halt> {
        let Assignment { attempt, notes, .. } = self.assignment;
        log.note(&format!("Attempt {attempt} on runner {}", self.runner.name))?;
        notes.iter().try_for_each(|note| log.note(note))?;
        if self.runner.is_for_containers_only && self.assignment.container.is_none() {
            return Err(Halt::Errored("this runner runs only containers, and the stage has no `image`".into()));
        }

        // It stays open while the steps are being stopped, since that is when they clean up.
        let desk = Desk::open(self, log.masker())?;
        let ran = tokio::select! {
            ran = self.supervise(&desk, log) => ran,
            never = desk.serve() => match never {},
        };
        self.work_times[1].get_or_init(|| self.started.elapsed());
        if !matches!(ran, Ok(_) | Err(Halt::Failed { .. })) {
            return ran.map(|_| Variables::new());
        }
        let handed_in = tokio::select! {
            biased;
            handed_in = reports::hand_in(self, &desk, log) => handed_in,
            halt = self.tenure.halted() => Err(halt),
        };
        let missing = ran.and_then(|missing| handed_in.map(|()| missing))?;
        let outputs = self.outputs(log)?;
        let save = async {
            artifacts::save(self, log).await?;
            caches::save(self, missing, log).await
        };
        tokio::select! {
            biased;
            saved = save => saved.map(|()| outputs),
            halt = self.tenure.halted() => Err(halt),
        }
    }

    /// Returns once no process of the steps is left.
    async fn supervise(&self, desk: &Desk<'_>, log: &mut Spool) -> Result<Vec<caches::Missing<'a>>, Halt> {
        let timeout = &self.assignment.timeout;
        let mut supervisor = self.runner.supervisors.engage(self.folder, self.tenure.watch())?;
        let containers = Containers::of(self.assignment, self.folder, &self.runner.work);
        let ran = tokio::select! {
            biased;
            halt = self.tenure.halted() => Err(halt),
            halt = self.tenure.lapsed() => Err(halt),
            () = tokio::time::sleep(*timeout) => Err(Halt::failed(format!("timed out after {}", exact(*timeout)))),
            ran = self.lay_and_run(&mut supervisor, containers.as_ref(), desk, log) => ran,
        };
        // However long the grace is, the processes are gone before the lease can be.
        let standing = self.tenure.standing();
        let is_cut_off = matches!(ran, Err(Halt::CutOff(_)));
        let lease_left =
            if is_cut_off { Duration::ZERO } else { standing.deadline().saturating_duration_since(Instant::now()) };
        let grace = self.runner.grace.min(lease_left + standing.lease.stop_grace());
        let stopped = supervisor.stop(grace, log, &self.runner.supervisors).await;
        let removed = if let Some(containers) = containers { containers.remove().await } else { Ok(()) };
        ran.and_then(|missing| stopped.and(removed).and(log.end_output()).map(|()| missing))
    }

    async fn lay_and_run(
        &self,
        supervisor: &mut Supervisor,
        containers: Option<&Containers<'_>>,
        desk: &Desk<'_>,
        log: &mut Spool,
    ) -> Result<Vec<caches::Missing<'a>>, Halt> {
        if let Some(pin) = &self.assignment.pin {
            self.runner.repositories.check_out(self, pin).await?;
            let name = pin.git_ref.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
            log.note(&format!("Checked out {}{name}", pin.root.commit))?;
        }
        artifacts::restore(self, log).await?;
        let missing = caches::restore(self, log).await?;
        // A pipeline without a source has no folders of its own.
        let folder = &self.assignment.folder;
        std::fs::create_dir_all(self.folder.within_workspace(folder))
            .map_err(|error| Halt::failed(format!("`{folder}` is no folder: {error}")))?;
        if let Some(containers) = containers {
            containers.start(supervisor, log).await?;
        }

        self.work_times[0].get_or_init(|| self.started.elapsed());
        for step in &self.assignment.steps {
            let mut variables = self.assignment.variables.clone();
            variables.extend(step.env.clone());
            variables.extend(self.assignment.secrets.iter().map(|(name, value)| (name.clone(), value.expose().into())));
            log.step(&step.title())?;
            if self.assignment.has_desk {
                variables.insert(desk::FOLDER_VARIABLE.into(), self.folder.0.to_string_lossy().into());
            }
            let (program, arguments) = match &step.action {
                Action::Run(script) => ("/bin/sh", vec!["-e".into(), "-c".into(), script.clone()]),
                Action::BuiltIn(step) => {
                    let step = serde_json::to_string(step).map_err(Halt::cannot("start the step"))?;
                    ("/proc/self/exe", vec![desk::STEP_ARGUMENT.into(), step])
                }
            };
            let invocation = Invocation { program: program.into(), arguments, variables, folder: folder.clone() };
            let began = self.clock_for_reports();
            let exit = match containers {
                Some(containers) => containers.run(invocation, supervisor, log).await?,
                None => supervisor.run(invocation, log).await?,
            };
            log.end_output()?;
            let (how, exit_code) = match exit {
                Exit::Code(0) => continue,
                Exit::Code(1..=125) if step.built_in().is_none() && reports::is_excused(self, began, log).await? => {
                    log.note("Only quarantined tests failed, so the stage goes on")?;
                    continue;
                }
                Exit::Code(code) => (format!("exited with code {code}"), Some(code)),
                Exit::Signal(signal) => (format!("was killed by signal {signal}"), None),
            };
            return Err(Halt::Failed {
                reason: desk.take_reason().unwrap_or_else(|| format!("`{}` {how}", step.title())),
                exit_code,
            });
        }
        Ok(missing)
    }

    /// The time that a file written now would have. The system's own clock runs a little ahead of that.
    fn clock_for_reports(&self) -> SystemTime {
        let mark = self.folder.0.join("clock");
        let written = || std::fs::write(&mark, "now").and_then(|()| mark.metadata()?.modified()).ok();
        (!self.assignment.quarantined.is_empty()).then(written).flatten().unwrap_or_else(SystemTime::now)
    }

    fn outputs(&self, log: &mut Spool) -> Result<Variables, Halt> {
        let (path, mut bytes) = (self.folder.output(), Vec::new());
        // A step may have removed the file, or put something there that would block a reader.
        if path.is_file() {
            let read = std::fs::File::open(path)
                .and_then(|file| file.take(outputs::MAX_OUTPUT_SIZE as u64 + 1).read_to_end(&mut bytes));
            read.map_err(Halt::cannot("read $PIPELINE_OUTPUT"))?;
        }
        // Masked before it is split into lines, or a secret of several lines would be found in part only.
        let text = pipeline_core::text::decode(&bytes).ok().filter(|_| bytes.len() <= outputs::MAX_OUTPUT_SIZE);
        if let Some(masked) = text.and_then(|text| Some(log.mask(&text)).filter(|masked| *masked != text)) {
            log.note("An output held a secret, and later stages get it masked; they must name the secret themselves")?;
            bytes = masked.into_bytes();
        }
        outputs::parse(&bytes).map_err(Halt::failed)
    }
}
