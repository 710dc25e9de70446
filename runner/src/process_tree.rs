//! Finds an attempt's processes in /proc.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use rustix::process::{Pid, Signal, getpgid, getpid, kill_process, kill_process_group};

/// Every process of an attempt inherits this, so it also marks those that have lost their supervisor.
pub const MARKING_VARIABLE: &str = pipeline_core::names::OUTPUT_VARIABLE;

pub const KILL_ROUNDS: usize = 500;
pub const KILL_PAUSE: Duration = Duration::from_millis(20);

fn processes() -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?))
}

fn parent(process: Pid) -> Option<Pid> {
    let stat = fs::read(format!("/proc/{process}/stat")).ok()?;
    // The fields follow the command's name, which is in brackets and may hold anything.
    let fields = stat.rsplit(|&byte| byte == b')').next()?;
    Pid::from_raw(str::from_utf8(fields).ok()?.split_whitespace().nth(1)?.parse().ok()?)
}

/// The roots and all that descends from them, parents first.
fn with_descendants(mut found: Vec<Pid>) -> Vec<Pid> {
    let mut children: HashMap<Pid, Vec<Pid>> = HashMap::new();
    for (parent, process) in
        processes().filter(|process| !found.contains(process)).filter_map(|process| Some((parent(process)?, process)))
    {
        children.entry(parent).or_default().push(process);
    }
    let mut next = 0;
    while let Some(process) = found.get(next) {
        found.extend(children.remove(process).unwrap_or_default());
        next += 1;
    }
    found
}

fn signal_all(processes: &[Pid], signals: &[Signal]) -> usize {
    for (&process, &signal) in processes.iter().flat_map(|process| signals.iter().map(move |signal| (process, signal)))
    {
        // It may have ended since it was found.
        let _ = kill_process(process, signal);
    }
    processes.len()
}

/// Returns how many there were.
pub fn signal_descendants(signals: &[Signal]) -> usize {
    signal_all(&with_descendants(vec![getpid()])[1..], signals)
}

/// Signals a step's process group, and the descendants of its own process that have left the group.
pub fn signal_step(leader: Pid, is_leader_alive: bool, signals: &[Signal]) {
    let mut others = if is_leader_alive { with_descendants(vec![leader]) } else { Vec::new() };
    others.retain(|&process| getpgid(Some(process)) != Ok(leader));
    for &signal in signals {
        let _ = kill_process_group(leader, signal);
    }
    signal_all(&others, signals);
}

/// Kills what attempts under `folder` have left running with no supervisor to end it, and returns
/// how many survive. They are known by the output file in their environment, or by descent.
pub(crate) fn kill_strays(folder: &Path) -> usize {
    let mark = [MARKING_VARIABLE.as_bytes(), b"=", folder.as_os_str().as_encoded_bytes(), b"/"].concat();
    let is_marked = |process: &Pid| {
        let environment = fs::read(format!("/proc/{process}/environ")).unwrap_or_default();
        *process != getpid() && environment.split(|&byte| byte == 0).any(|variable| variable.starts_with(&mark))
    };
    let mut left = 0;
    for _ in 0..KILL_ROUNDS {
        left = signal_all(&with_descendants(processes().filter(is_marked).collect()), &[Signal::KILL]);
        if left == 0 {
            break;
        }
        std::thread::sleep(KILL_PAUSE);
    }
    left
}
