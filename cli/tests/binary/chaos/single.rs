//! One server and two runners, as processes on loopback.

use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use super::{Rig, nothing_acknowledged_is_lost_and_nothing_runs_twice};
use crate::harness::{Link, Process, Proxy, Server};

struct Remote {
    process: Process,
    command: std::process::Command,
    proxy: Proxy,
}

struct Single {
    remotes: [Remote; 2],
    server: Server,
}

impl Rig for Single {
    const LEASE: Duration = Duration::from_secs(3);
    const FAULTS: &[&str] = &[
        "server killed",
        "server killed",
        "runner killed",
        "runner frozen",
        "link cut",
        "link silent",
        "answers lost",
    ];

    fn server(&self) -> &Server {
        &self.server
    }

    fn suffer(&mut self, fault: &str, rng: &mut Rng, outage: &dyn Fn()) {
        let server = &mut self.server;
        let remote = &mut self.remotes[rng.usize(..2)];
        let disturb = |link| {
            remote.proxy.set(link);
            outage();
            remote.proxy.set(Link::Up);
        };
        match fault {
            "link cut" => disturb(Link::Cut),
            "link silent" => disturb(Link::Silent),
            "answers lost" => disturb(Link::OneWay),
            "server killed" => {
                server.process.kill();
                outage();
                server.restart();
            }
            "runner killed" => {
                remote.process.kill();
                outage();
                remote.process = server.start_runner(&mut remote.command);
            }
            _ => {
                remote.process.signal(Signal::STOP);
                outage();
                remote.process.signal(Signal::CONT);
            }
        }
    }

    fn has_its_runners(&mut self) -> bool {
        self.remotes.iter_mut().all(|remote| !remote.process.has_ended())
    }
}

#[test]
fn one_server_loses_nothing_and_runs_nothing_twice() {
    let server = Server::with(&format!("lease = '{}s'", Single::LEASE.as_secs()), &[]);
    let remotes = ["one", "two"].map(|name| {
        let proxy = Proxy::to(&server.address);
        let mut command = server.runner_command(name, &["--slots", "2"]);
        Remote { process: server.start_runner(command.env("PIPELINE_URL", proxy.url())), command, proxy }
    });
    nothing_acknowledged_is_lost_and_nothing_runs_twice(Single { remotes, server }, 20);
}
