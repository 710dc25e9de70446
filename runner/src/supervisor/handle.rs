//! The runner's end of a supervisor.

use std::io;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::sync::Mutex;
use std::time::Duration;

use pipeline_core::git::REPOSITORY_VARIABLES;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Lines};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf, pipe};
use tokio::process::Command;
use tokio::sync::watch;
use tokio::time::Instant;

use super::{ARGUMENT, Exit, Invocation, Order, Reply, send};
use crate::halt::{Halt, blocking};
use crate::lease_guard::LeaseState;
use crate::process_tree::kill_strays;
use crate::spool::Spool;
use crate::work_folder::AttemptFolder;

/// What the runner, or the server that it is built into, may have been started with.
pub(crate) const CREDENTIALS: [&str; 3] = ["PIPELINE_TOKEN", "PIPELINE_ADMIN_TOKEN", "PIPELINE_DATABASE"];

const READ_SIZE: usize = 64 * 1024;

/// Supervisors between two attempts. Starting one costs more than all the rest of a short stage.
pub(crate) struct Supervisors {
    idle: Mutex<Vec<Socket>>,
    /// Variables of the runner that steps do not inherit.
    withheld: Vec<String>,
}

struct Socket {
    orders: OwnedWriteHalf,
    replies: Lines<BufReader<OwnedReadHalf>>,
}

pub(crate) struct Supervisor {
    socket: Socket,
    output: pipe::Receiver,
    buffer: Vec<u8>,
    state: watch::Receiver<LeaseState>,
    folder: AttemptFolder,
    /// From then on no deadline is passed on, since it would outlast this attempt.
    is_stopping: bool,
}

impl Supervisors {
    pub fn new(mut withheld: Vec<String>) -> Self {
        withheld.extend(CREDENTIALS.into_iter().chain(REPOSITORY_VARIABLES).map(String::from));
        Self { idle: Mutex::default(), withheld }
    }

    /// One of the runner's own variables, if steps get it.
    pub fn inherited(&self, name: &str) -> Option<String> {
        std::env::var(name).ok().filter(|_| self.withheld.iter().all(|withheld| withheld != name))
    }

    pub fn acquire(&self, folder: &AttemptFolder, state: watch::Receiver<LeaseState>) -> Result<Supervisor, Halt> {
        let idle = std::iter::from_fn(|| self.idle.lock().ok()?.pop()).find(Socket::is_quiet);
        let socket = idle.map_or_else(|| spawn(&self.withheld), Ok).map_err(Halt::cannot("start a supervisor"))?;
        // Open for writing too, or it would read as closed between two steps.
        let output = pipe::OpenOptions::new().read_write(true).open_receiver(folder.pipe());
        let output = output.map_err(Halt::cannot("open a pipe"))?;
        let buffer = Vec::with_capacity(READ_SIZE);
        Ok(Supervisor { socket, output, buffer, state, folder: folder.clone(), is_stopping: false })
    }
}

impl Socket {
    /// An idle supervisor says nothing, unless it has been stopped or killed.
    fn is_quiet(&self) -> bool {
        rustix::io::read(self.orders.as_ref(), &mut [0]) == Err(rustix::io::Errno::AGAIN)
    }
}

fn supervisor_gone() -> Halt {
    Halt::Errored("the stage's supervisor was stopped or killed".into())
}

fn spawn(withheld: &[String]) -> io::Result<Socket> {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
    // This name still leads to the running binary after an upgrade has replaced the file.
    let mut command = Command::new("/proc/self/exe");
    for name in withheld {
        command.env_remove(name);
    }
    let mut child =
        command.arg0("pipeline").arg(ARGUMENT).stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).spawn()?;
    tokio::spawn(async move { child.wait().await });
    ours.set_nonblocking(true)?;
    let (replies, orders) = UnixStream::from_std(ours)?.into_split();
    Ok(Socket { orders, replies: BufReader::new(replies).lines() })
}

impl Supervisor {
    /// Returns when the invocation's own process has exited. What it left in the background runs on.
    pub async fn run(&mut self, invocation: Invocation, log: &mut Spool) -> Result<Exit, Halt> {
        self.pass_on_deadline().await;
        let _ = send(&mut self.socket.orders, &Order::Run(invocation, self.folder.clone())).await;
        match self.reply(&mut |bytes| log.output(bytes)).await? {
            Some(Reply::Exited(exit)) => Ok(exit),
            Some(Reply::CannotStart(cause)) => Err(Halt::cannot("start the step")(cause)),
            Some(Reply::Stopped { .. } | Reply::Interrupted) | None => Err(supervisor_gone()),
        }
    }

    /// Ends the step that is running, if any is: TERM, then KILL after `grace`.
    pub async fn interrupt(&mut self, grace: Duration, is_helper: bool, log: &mut Spool) -> Result<(), Halt> {
        let _ = send(&mut self.socket.orders, &Order::Interrupt { grace, is_helper }).await;
        loop {
            match self.reply(&mut |bytes| log.output(bytes)).await?.ok_or_else(supervisor_gone)? {
                Reply::Interrupted => return Ok(()),
                Reply::Stopped { .. } => return Err(supervisor_gone()),
                Reply::Exited(_) | Reply::CannotStart(_) => {}
            }
        }
    }

    /// Ends every process that is left: TERM, then KILL after `grace`. Their last words are logged.
    /// Returns whether all have ended.
    pub async fn stop(mut self, grace: Duration, log: &mut Spool, supervisors: &Supervisors) -> Result<bool, Halt> {
        self.is_stopping = true;
        let _ = send(&mut self.socket.orders, &Order::Stop { grace }).await;
        // A log that takes no more must not end the wait.
        let mut logged = Ok(());
        let mut write = |bytes: &[u8]| {
            logged = logged.clone().and(log.output(bytes));
            Ok(())
        };
        let survivors = loop {
            match self.reply(&mut write).await {
                Ok(Some(Reply::Stopped { survivors: 0 })) => {
                    if let Ok(mut idle) = supervisors.idle.lock() {
                        idle.push(self.socket);
                    }
                    break 0;
                }
                Ok(Some(Reply::Stopped { survivors })) => break survivors,
                Ok(Some(_)) => {}
                Ok(None) | Err(_) => break blocking(move || Ok(kill_strays(&self.folder.0))).await?,
            }
        };
        if survivors > 0 {
            log.note(&format!("{survivors} processes could not be ended; they may belong to another user"))?;
        }
        logged.map(|()| survivors == 0)
    }

    async fn pass_on_deadline(&mut self) {
        let state = self.state.borrow_and_update().clone();
        let within = state.deadline().saturating_duration_since(Instant::now());
        let _ = send(&mut self.socket.orders, &Order::Watch { within, grace: state.lease.stop_grace() }).await;
    }

    /// Passes output on until the next reply, or `None` if the supervisor is gone.
    async fn reply(
        &mut self,
        write: &mut (impl FnMut(&[u8]) -> Result<(), Halt> + Send),
    ) -> Result<Option<Reply>, Halt> {
        loop {
            self.buffer.clear();
            tokio::select! {
                biased;
                line = self.socket.replies.next_line() => {
                    self.drain(write)?;
                    return Ok(line.ok().flatten().and_then(|line| serde_json::from_str(&line).ok()));
                }
                Ok(()) = self.state.changed(), if !self.is_stopping => self.pass_on_deadline().await,
                Ok(1..) = self.output.read_buf(&mut self.buffer) => write(&self.buffer)?,
            }
        }
    }

    /// Takes what is in the pipe now and no more, since a background process may never stop writing.
    fn drain(&mut self, write: &mut impl FnMut(&[u8]) -> Result<(), Halt>) -> Result<(), Halt> {
        let waiting = rustix::io::ioctl_fionread(&self.output).map_err(Halt::cannot("read the step's output"))?;
        if waiting == 0 {
            return Ok(());
        }
        self.buffer.resize(waiting as usize, 0);
        let read =
            rustix::io::read(&self.output, &mut self.buffer[..]).map_err(Halt::cannot("read the step's output"))?;
        write(&self.buffer[..read])
    }
}
