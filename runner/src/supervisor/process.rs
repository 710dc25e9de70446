//! The supervisor itself.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitOptions};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::UnixStream;
use tokio::signal::unix::{self, SignalKind};
use tokio::time::{Instant, timeout};

use super::{Exit, Invocation, Order, Reply, send};
use crate::process_tree;
use crate::process_tree::MARKING_VARIABLE;
use crate::work_folder::AttemptFolder;

/// The whole life of the process. Its standard input is the socket.
pub fn supervise() -> io::Result<()> {
    // Out of the runner's session, where a terminal's signals and prompts would reach the steps.
    let _ = rustix::process::setsid();
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve())
}

async fn serve() -> io::Result<()> {
    let socket = std::os::unix::net::UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    socket.set_nonblocking(true)?;
    let (orders, mut replies) = UnixStream::from_std(socket)?.into_split();
    let mut orders = BufReader::new(orders).lines();
    let mut child_ended = unix::signal(SignalKind::child())?;
    let mut terminated = unix::signal(SignalKind::terminate())?;

    let mut step = None;
    let mut deadline: Option<Instant> = None;
    let mut unasked_grace = Duration::ZERO;
    loop {
        let reply = tokio::select! {
            biased;
            line = orders.next_line() => match line.ok().flatten().and_then(|line| serde_json::from_str(&line).ok()) {
                Some(Order::Run(invocation, folder)) => {
                    start(invocation, &folder).map(|pid| step = pid).err().map(|error| Reply::CannotStart(error.to_string()))
                }
                Some(Order::Watch { within, grace }) => {
                    deadline = Some(Instant::now() + within);
                    unasked_grace = grace;
                    None
                }
                Some(Order::Interrupt { grace, is_helper }) => {
                    // The lease may not outlast the grace.
                    let until = deadline.into_iter().fold(Instant::now() + grace, Instant::min);
                    interrupt(&mut step, until, is_helper).await;
                    Some(Reply::Interrupted)
                }
                Some(Order::Stop { grace }) => {
                    step = None;
                    deadline = None;
                    Some(Reply::Stopped { survivors: end_all(grace, &mut child_ended).await })
                }
                None => break,
            },
            _ = terminated.recv() => break,
            () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => break,
            _ = child_ended.recv() => reap(&mut step).exit.map(Reply::Exited),
        };
        if let Some(reply) = reply {
            // If the runner is gone, the next read says so.
            let _ = send(&mut replies, &reply).await;
        }
    }
    end_all(unasked_grace, &mut child_ended).await;
    Ok(())
}

fn start(invocation: Invocation, folder: &AttemptFolder) -> io::Result<Option<Pid>> {
    // Without a reader, which means without the runner, a blocking open would never return.
    let output = rustix::fs::open(folder.pipe(), OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
    rustix::io::ioctl_fionbio(&output, false)?;
    let mut command = Command::new(invocation.program);
    let start = folder.within_workspace(&invocation.folder);
    command.args(invocation.arguments).current_dir(&start);
    command.envs(invocation.variables).env("PWD", start).env(MARKING_VARIABLE, folder.output());
    // A group of its own, so that `kill 0` in a script spares the supervisor.
    let child = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).process_group(0).spawn()?;
    Ok(Some(Pid::from_child(&child)))
}

struct Reaped {
    /// Of the step's own process, if it was among them.
    exit: Option<Exit>,
    none_left: bool,
}

fn reap(step: &mut Option<Pid>) -> Reaped {
    let mut exit = None;
    loop {
        match rustix::process::wait(WaitOptions::NOHANG) {
            Ok(Some((pid, status))) if step.take_if(|step| *step == pid).is_some() => {
                exit = status.exit_status().map(Exit::Code).or(status.terminating_signal().map(Exit::Signal));
            }
            Ok(Some(_)) | Err(Errno::INTR) => {}
            Ok(None) => return Reaped { exit, none_left: false },
            Err(_) => return Reaped { exit, none_left: true },
        }
    }
}

async fn interrupt(step: &mut Option<Pid>, until: Instant, is_helper: bool) {
    let Some(leader) = *step else { return };
    let signals: &[Signal] = if is_helper { &[Signal::USR1] } else { &[Signal::TERM, Signal::CONT] };
    process_tree::signal_step(leader, true, signals);
    let mut rounds_left = process_tree::KILL_ROUNDS;
    while rounds_left > 0 {
        reap(step);
        if step.is_none() && rustix::process::test_kill_process_group(leader).is_err() {
            return;
        }
        if Instant::now() >= until {
            process_tree::signal_step(leader, step.is_some(), &[Signal::KILL]);
            rounds_left -= 1;
        }
        tokio::time::sleep(process_tree::KILL_PAUSE).await;
    }
    *step = None;
}

/// A subreaper without children has no descendants, which spares most attempts a look at /proc.
async fn end_all(grace: Duration, child_ended: &mut unix::Signal) -> usize {
    let mut all_gone_within = async |time| {
        let wait = async {
            while !reap(&mut None).none_left {
                child_ended.recv().await;
            }
        };
        timeout(time, wait).await.is_ok()
    };
    if reap(&mut None).none_left {
        return 0;
    }
    process_tree::signal_descendants(&[Signal::TERM, Signal::CONT]);
    if all_gone_within(grace).await {
        return 0;
    }
    // Again and again, because a process can fork between the look and the signal.
    for _ in 0..process_tree::KILL_ROUNDS {
        process_tree::signal_descendants(&[Signal::KILL]);
        if all_gone_within(process_tree::KILL_PAUSE).await {
            return 0;
        }
    }
    process_tree::signal_descendants(&[Signal::KILL])
}
