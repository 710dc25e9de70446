//! Runs the tasks that the executor gives out.
//! Each step is on record as begun before it is, and as ended before the next.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use pipeline_core::fleet::Fleet;
use pipeline_core::text::wording::counted;
use pipeline_topology::commands::{Instruction, Mail, Order};
use pipeline_topology::{Action, Executor, Installer, Placement, Request, Task, Topology};

use super::provisioner::Provisioner;
use super::records::Records;
use super::{Rollout, installers, remote, workspace};
use crate::error::{Error, Result};

/// So many connections at once leave the runner its file descriptors.
const AT_ONCE: usize = 50;

pub struct Driver<'a> {
    pub rollout: &'a Rollout<'a>,
    pub records: Records<'a>,
    pub provisioner: &'a Provisioner<'a>,
    pub topology: Topology,
    pub executor: Executor,
    pub steps: usize,
}

impl<'a> Driver<'a> {
    /// Takes now what it needs of the topology, which goes on changing. It yields a host that it has made.
    fn perform(&mut self, task: &Task) -> impl Future<Output = Result<Option<Placement>>> + use<'a> {
        let rollout = self.rollout;
        let provisioner = self.provisioner;
        let task = task.clone();
        let is_made = (task.spec.recipe.installer, task.action) == (Installer::Target, Action::Deploy);
        let order = is_made.then(|| provisioner.order(&mut self.topology, &task.path));
        let work = installers::work(rollout, &self.topology, &task);
        async move {
            match (task.spec.recipe.installer, order, work?) {
                (_, Some(order), _) => provisioner.make(order?).await.map(Some),
                (Installer::Target, ..) => provisioner.destroy(&task.path).await.map(|()| None),
                (_, _, Some(work)) => {
                    rollout.context.unless_stopped(remote::run(rollout, &task, work)).await.map(|()| None)
                }
                _ => Ok(None),
            }
        }
    }

    pub async fn converge(&mut self) -> Result {
        self.provisioner.check(&self.topology)?;
        let room = &tokio::sync::Semaphore::new(AT_ONCE);
        let mut running = FuturesUnordered::new();
        let mut ended = Vec::<(Task, Result<Option<Placement>>)>::new();
        let mut halt = None;
        loop {
            for (task, outcome) in ended.drain(..) {
                match outcome {
                    // It stays on record as begun.
                    Err(Error::Interrupted) => halt = Some(Error::Interrupted),
                    outcome => self.end(&task, outcome),
                }
            }
            let tasks = if halt.is_none() { self.executor.begin(&mut self.topology) } else { Vec::new() };
            let begun: Vec<_> = tasks.into_iter().map(|task| (self.perform(&task), task)).collect();
            // The others go on meanwhile: one of them may be in the middle of asking the runner.
            let mut saving = std::pin::pin!(self.records.put(&self.topology));
            let saved = loop {
                tokio::select! {
                    saved = &mut saving => break saved,
                    Some(done) = running.next() => ended.push(done),
                }
            };
            halt = halt.or(saved.err());
            for (work, task) in begun.into_iter().filter(|_| halt.is_none()) {
                self.steps += 1;
                running.push(async move {
                    let _place = room.acquire().await;
                    tell!("{task}");
                    (task, work.await)
                });
            }
            if ended.is_empty() {
                let Some(done) = running.next().await else { break };
                ended.push(done);
            }
        }
        halt.map_or(Ok(()), Err)?;
        let mut failures = self.executor.failures.iter().map(|((path, action), why)| format!("{action} {path}: {why}"));
        let Some(first) = failures.next() else { return Ok(()) };
        let others = Some(failures.count())
            .filter(|&more| more > 0)
            .map(|more| format!(" (and {} failed)", counted(more, "other step")));
        Err(Error::Failed(first + &others.unwrap_or_default()))
    }

    fn end(&mut self, task: &Task, outcome: Result<Option<Placement>>) {
        match &outcome {
            Ok(Some(placement)) => {
                self.topology.instances.entry(task.path.clone()).or_default().placement = placement.clone()
            }
            Ok(None) => {}
            Err(error) => tell!("{} {} failed: {error}", task.action, task.path),
        }
        self.executor.end(&mut self.topology, task, outcome.map(drop).map_err(|error| error.to_string()));
    }

    /// In order, and no further than the first that fails.
    pub async fn obey(&mut self, orders: &[Order]) -> Result {
        for Order { place, text, instruction } in orders {
            tell!("> {text}");
            let done = async {
                match instruction {
                    Instruction::Write { file, text, appends } => workspace::write(file, text, *appends),
                    Instruction::Email(mail) => self.send(mail).await,
                    _ => {
                        self.topology.obey(instruction, &self.rollout.model);
                        self.rollout.resolve(&mut self.topology)?.iter().for_each(|remark| tell!("{remark}"));
                        self.converge().await
                    }
                }
            };
            done.await.map_err(|error| error.of(place))?;
        }
        Ok(())
    }

    async fn send(&self, mail: &Mail) -> Result {
        let mail = Mail { to: [&mail.to[..], &self.rollout.options.recipients].concat(), ..mail.clone() };
        if self.rollout.context.has_server() {
            return self
                .rollout
                .context
                .notify(Request::Mail { key: fastrand::u64(..).to_string(), mail }.for_socket()?)
                .await;
        }
        tell!("Only a server sends mail. This would go to {}:\n{}\n\n{}", mail.to.join(", "), mail.subject, mail.body);
        Ok(())
    }

    /// Hands the addresses on. After an apply, all that should run must.
    pub fn conclude(self, is_apply: bool) -> Result<Topology> {
        let Rollout { context, name, environment, .. } = self.rollout;
        let unresolved = self.executor.unresolved(&self.topology);
        unresolved.iter().for_each(|reason| tell!("{reason}"));
        context.write_outputs(&Fleet::variables_of(name, &self.topology.hosts()))?;
        let amount = if self.steps == 0 { "nothing to change".into() } else { counted(self.steps, "step") };
        tell!("{name} in {environment}: {amount}");
        unresolved.into_iter().next().filter(|_| is_apply).map_or(Ok(self.topology), |first| Err(Error::Failed(first)))
    }
}
