//! Runs flow through servers and runners while those are killed, frozen and cut off. Then
//! everything that was ever acknowledged is checked. `scripts/chaos` sets the variables.

mod compose;
mod single;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use pipeline_core::api::Run;
use pipeline_core::run::Status;

use crate::harness::{ADMIN_TOKEN, Link, Proxy, Request, Server, wait_for};

const MAX_OPEN_RUNS: usize = 6;
const LINES: usize = 400;

const PIPELINE: &str = r#"
stages:
  build:
    run: |
      . "$T/step.sh"
      head -c 200000 /dev/urandom > app
      echo "SUM=$(sha256sum < app)" >> "$PIPELINE_OUTPUT"
    artifacts: { app: app }
  left: &use
    needs: build
    inputs: app
    run: . "$T/step.sh"; test "$SUM" = "$(sha256sum < app)"
  right: *use
  deploy: { <<: *use, needs: [left, right], retries: 0 }
"#;

/// Notes that it has started, fails if another attempt of its stage is alive, and talks for a while.
const STEP: &str = r#"
me="$PIPELINE_RUN $PIPELINE_STAGE"
echo "$me $PIPELINE_ATTEMPT" >> "$T/started"
exec 9> "$T/locks/$me"
flock -n 9 || { echo "$me" >> "$T/overlaps"; exit 1; }
for from in 1 101 201 301; do seq -f "$me $PIPELINE_ATTEMPT line %g" $from $((from + 99)); sleep 0.1; done
"#;

/// What is put to the test.
trait Rig {
    const LEASE: Duration;
    const FAULTS: &[&str];

    fn server(&self) -> &Server;

    /// Calls `outage` while the fault lasts, and returns once the server answers again.
    fn suffer(&mut self, fault: &str, rng: &mut Rng, outage: &dyn Fn());

    fn has_its_runners(&mut self) -> bool;
}

struct Chaos<R> {
    rng: Rng,
    proxy: Proxy,
    rig: R,
    /// The number that the server gave for each key.
    runs: BTreeMap<String, i64>,
    open: BTreeSet<i64>,
    /// The longest form in which each log has been read from the server.
    logs_seen: BTreeMap<(i64, String, u32), String>,
    faults: BTreeMap<&'static str, u32>,
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

impl<R: Rig> Chaos<R> {
    fn new(rig: R, seed: u64) -> Self {
        let server = rig.server();
        server.write("step.sh", STEP);
        // Runners in containers are another user.
        server.shell("mkdir locks; chmod a+rwx . locks; chmod a+r step.sh");
        server.add(PIPELINE);
        Self {
            rng: Rng::with_seed(seed),
            proxy: Proxy::to(&server.address),
            rig,
            runs: Default::default(),
            open: Default::default(),
            logs_seen: Default::default(),
            faults: Default::default(),
        }
    }

    /// A server may not have found its database again yet.
    fn get(&self, path: &str) -> String {
        let ask = || self.rig.server().api("GET", &format!("/pipelines/shop/runs/{path}")).try_send();
        wait_for(path, || ask().filter(|answer| !matches!(answer.status, 502 | 503))).expect(200).text
    }

    fn run(&self, number: i64) -> Run {
        serde_json::from_str(&self.get(&number.to_string())).unwrap()
    }

    fn log(&self, run: i64, stage: &str, attempt: u32) -> String {
        self.get(&format!("{run}/stages/{stage}/log?attempt={attempt}"))
    }

    /// The first sending sometimes loses its answer.
    fn trigger(&mut self) {
        let key = format!("key-{}", self.runs.len());
        let proxy = &self.proxy;
        let send = || {
            Request::new("POST", &proxy.url(), "/api/v1/pipelines/shop/runs")
                .token(ADMIN_TOKEN)
                .header("idempotency-key", &key)
                .try_send()
        };
        if self.rng.u8(..4) == 0 {
            proxy.set(Link::OneWay);
            assert!(send().is_none());
            proxy.set(Link::Up);
        }
        let number = wait_for("a trigger", || send().filter(|answer| !matches!(answer.status, 502 | 503)))
            .expect(201)
            .json()["number"]
            .as_i64()
            .unwrap();
        self.runs.insert(key, number);
        self.open.insert(number);
    }

    /// Keeps the runners busy, and notes what the server shows of the live logs.
    fn look(&mut self) {
        for number in self.open.clone() {
            let run = self.run(number);
            for stage in run.stages.iter().filter(|stage| stage.status == Status::Running) {
                let log = self.log(number, &stage.name, stage.attempt);
                let before = self.logs_seen.insert((number, stage.name.clone(), stage.attempt), log.clone());
                assert!(log.starts_with(&before.unwrap_or_default()), "the log of {number} {} lost bytes", stage.name);
            }
            if run.status.is_finished() {
                self.open.remove(&number);
            }
        }
        while self.open.len() < MAX_OPEN_RUNS {
            self.trigger();
        }
    }

    fn fault(&mut self) {
        // One in six outlasts the lease.
        let length = if self.rng.u8(..6) == 0 {
            R::LEASE.mul_f64(1.0 + self.rng.f64() / 2.0)
        } else {
            R::LEASE.mul_f64(self.rng.f64() / 4.0)
        };
        let untried = R::FAULTS.iter().find(|kind| !self.faults.contains_key(**kind));
        let kind = untried.or_else(|| self.rng.choice(R::FAULTS)).unwrap();
        self.rig.suffer(kind, &mut self.rng, &|| std::thread::sleep(length));
        *self.faults.entry(kind).or_default() += 1;
    }

    /// Waits for the run, then does as a person would: retries what errored. Returns how often.
    fn see_through(&self, number: i64) -> usize {
        let name = format!("shop/{number}");
        self.rig.server().outcome(&name);
        assert!(self.rig.server().stage(&name, "deploy").attempt <= 1, "{name} deployed again unasked");
        let mut retries = 0;
        while let Some(stage) = self.run(number).stages.into_iter().find(|stage| stage.status == Status::Errored) {
            retries += 1;
            assert!(retries < 10, "{name} keeps erroring: {:?}", stage.reason);
            self.rig.server().cli(&format!("retry {name} {}", stage.name)).success();
            self.rig.server().outcome(&name);
        }
        assert_eq!(self.rig.server().outcome(&name), "passed passed passed passed = passed", "{:#?}", self.run(number));
        retries
    }

    /// Returns the number of attempts and of log bytes.
    fn check(&self, number: i64, started: &[&str]) -> (usize, usize) {
        let run = self.run(number);
        let mut attempts = 0;
        let mut bytes = 0;
        for stage in &run.stages {
            for attempt in &stage.attempts {
                let me = format!("{number} {} {}", stage.name, attempt.number);
                let starts = started.iter().filter(|line| **line == me).count();
                let log = self.log(number, &stage.name, attempt.number);
                let lines: Vec<&str> =
                    log.split_inclusive('\n').filter(|line| line.starts_with(&me) && line.ends_with('\n')).collect();
                assert!(
                    lines.iter().zip(1..).all(|(line, n)| *line == format!("{me} line {n}\n")),
                    "{me} has a gap or a repeat:\n{log}"
                );
                match attempt.number == stage.attempt {
                    true => assert_eq!((attempt.status, starts, lines.len()), (Status::Passed, 1, LINES), "{me}"),
                    false => assert!(attempt.status == Status::Errored && starts <= 1, "{me}: {attempt:?}"),
                }
                let seen = self.logs_seen.get(&(number, stage.name.clone(), attempt.number));
                assert!(seen.is_none_or(|seen| log.starts_with(seen)), "{me} lost bytes that had been shown");
                attempts += 1;
                bytes += log.len();
            }
        }
        self.rig.server().cli(&format!("artifact get shop/{number} app --out got")).success();
        assert_eq!(self.rig.server().shell("sha256sum < got/app"), run.stages[0].outputs["SUM"]);
        (attempts, bytes)
    }
}

fn nothing_acknowledged_is_lost_and_nothing_runs_twice(rig: impl Rig, faults: u64) {
    let count = setting("PIPELINE_CHAOS_FAULTS").unwrap_or(faults);
    let seed = setting("PIPELINE_CHAOS_SEED").unwrap_or(1);
    let mut chaos = Chaos::new(rig, seed);
    for _ in 0..count {
        chaos.look();
        std::thread::sleep(Duration::from_millis(chaos.rng.u64(..500)));
        chaos.look();
        chaos.fault();
    }

    let numbers: BTreeSet<i64> = chaos.runs.values().copied().collect();
    assert!(numbers.iter().copied().eq(1..=chaos.runs.len() as i64), "each key should have made one run");
    chaos.rig.server().api("GET", &format!("/pipelines/shop/runs/{}", numbers.len() + 1)).send().expect(404);
    let retries: usize = numbers.iter().map(|&number| chaos.see_through(number)).sum();
    assert_eq!(chaos.rig.server().read("overlaps"), "", "two attempts of a stage were alive at once");
    let started = chaos.rig.server().read("started");
    let started: Vec<&str> = started.lines().collect();
    let (attempts, bytes) =
        numbers.iter().map(|&number| chaos.check(number, &started)).fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    assert!(chaos.rig.has_its_runners());
    println!("{count} faults with seed {seed}: {:?}", chaos.faults);
    println!(
        "{} runs, {attempts} attempts of which {} errored, {retries} retries by hand, {bytes} bytes of log",
        numbers.len(),
        attempts - 4 * numbers.len()
    );
}
