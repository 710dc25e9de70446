//! The cluster of `deploy/compose.yml`, built and run by Compose, with moto for S3.

use std::process::Command;
use std::time::Duration;

use fastrand::Rng;

use super::{Rig, nothing_acknowledged_is_lost_and_nothing_runs_twice};
use crate::harness::{ADMIN_TOKEN, BINARY, Request, Sandbox, Server, docker, project, wait_for, wait_until};

const BASE: &str = "pipeline-test-base:1";

/// Besides the bucket, it gives the stages `$T`.
const ADDITIONS: &str = r#"
version: "2.4"
services:
  s3:
    image: $BASE
    command: python3 -m moto.server -H 0.0.0.0 -p 5000
    environment: { PYTHONPATH: /opt/moto, AWS_EC2_METADATA_DISABLED: "true" }
    init: true
    networks: [inside]
  runner:
    environment: [T]
    volumes: ["$T:$T"]
"#;

const MAKE_BUCKET: &str =
    "import urllib.request as it; it.urlopen(it.Request('http://127.0.0.1:5000/bucket', method='PUT'))";

/// Its name. Whatever Compose has made for it is removed when the test ends.
struct Project(String);

impl Project {
    fn all(&self, kind: &str, more: &[&str]) -> Vec<String> {
        let filter = format!("--filter=label=com.docker.compose.project={}", self.0);
        docker(&[&[kind, "ls", "--quiet", &filter], more].concat()).lines().map(String::from).collect()
    }

    fn running(&self, service: &str) -> Vec<String> {
        self.all(
            "container",
            &[&format!("--filter=label=com.docker.compose.service={service}"), "--filter=status=running"],
        )
    }

    fn compose(&self, sandbox: &Sandbox, line: &str) -> Command {
        let mut command = sandbox.command("docker-compose");
        command.args(["-p", &self.0, "-f", "top/deploy/compose.yml", "-f", "additions.yml", "--env-file", "variables"]);
        command.args(line.split(' '));
        command
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let remove =
            |arguments: &[&str], ids: Vec<String>| drop(Command::new("docker").args(arguments).args(ids).output());
        remove(&["rm", "--force", "--volumes"], self.all("container", &["--all"]));
        ["network", "volume"].iter().for_each(|kind| remove(&[kind, "rm"], self.all(kind, &[])));
        remove(&["rmi"], ["server", "runner", "balancer", "database"].map(|it| format!("{}_{it}", self.0)).into());
    }
}

struct Cluster {
    project: Project,
    server: Server,
}

impl Cluster {
    fn start() -> Self {
        assert!(Command::new(project().join("scripts/make-cluster-base")).output().unwrap().status.success());
        let top = project().display();
        let sandbox = Sandbox::new();
        let project = Project(format!("test{}", fastrand::u32(..)));
        sandbox.shell(&format!(
            "mkdir -p top/target/release; cp -R '{top}/deploy' '{top}/.dockerignore' top; cp '{BINARY}' top/target/release
             echo \"lease = '{}s'\" >> top/deploy/server.toml; chmod -R a+rX top",
            Self::LEASE.as_secs()
        ));
        let listen = format!("127.{}.8.1:8153", fastrand::u8(1..));
        let network = format!("10.{}.{}", fastrand::u8(200..), fastrand::u8(..));
        let variables = format!(
            "BASE={BASE} LISTEN={listen} NETWORK={network} DATABASE_PASSWORD=dummy PIPELINE_ADMIN_TOKEN={ADMIN_TOKEN} \
             PIPELINE_BLOBS=s3://bucket AWS_ENDPOINT=http://s3:5000 AWS_ACCESS_KEY_ID=dummy AWS_SECRET_ACCESS_KEY=dummy"
        );
        sandbox.write("variables", variables.replace(' ', "\n"));
        sandbox.write("additions.yml", ADDITIONS);
        sandbox.run(&mut project.compose(&sandbox, "up --detach s3")).success();
        sandbox.run(&mut project.compose(&sandbox, "build")).success();
        let make_bucket = ["exec", &project.running("s3")[0], "python3", "-c", MAKE_BUCKET];
        wait_until("the bucket", || sandbox.run(sandbox.command("docker").args(make_bucket)).code == Some(0));
        sandbox.run(&mut project.compose(&sandbox, "up --detach balancer")).success();
        let logs = sandbox.spawn(&mut project.compose(&sandbox, "logs --follow server"));
        let cluster = Self { project, server: Server::behind(sandbox, logs, listen) };
        cluster.await_servers();
        let mut runners = cluster.project.compose(&cluster.server, "up --detach --no-deps runner");
        cluster.server.run(runners.env("RUNNER_TOKEN", cluster.server.token("runners --role runner"))).success();
        cluster
    }

    /// Each of them, and then the balancer.
    fn await_servers(&self) {
        let is_well = |url: &str| Request::new("GET", url, "/healthz").try_send().is_some_and(|it| it.status == 200);
        let address =
            |id: &String| docker(&["inspect", "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}", id]);
        let servers = || Some(self.project.running("server")).filter(|all| all.len() == 3);
        wait_until("the servers", || {
            let addresses = Vec::from_iter(wait_for("three servers", servers).iter().map(address));
            addresses.iter().all(|it| !it.trim().is_empty() && is_well(&format!("http://{}:8153", it.trim())))
        });
        wait_until("the balancer", || (0..6).all(|_| is_well(&self.server.url)));
    }
}

impl Rig for Cluster {
    const LEASE: Duration = Duration::from_secs(6);
    const FAULTS: &[&str] = &[
        "server killed",
        "database killed",
        "server cut off",
        "runner cut off",
        "server frozen",
        "runner killed",
        "all servers killed",
        "database restarted",
        "balancer killed",
    ];

    fn server(&self) -> &Server {
        &self.server
    }

    fn suffer(&mut self, fault: &str, rng: &mut Rng, outage: &dyn Fn()) {
        let (service, harm) =
            fault.replace("all servers", "server").split_once(' ').map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap();
        let mut victims = self.project.running(&service);
        if !fault.starts_with("all") {
            victims = vec![rng.choice(victims).unwrap()];
        }
        let network = format!("{}_{}", self.project.0, if service == "runner" { "outside" } else { "inside" });
        let (before, after): (&[&str], &[&str]) = match &*harm {
            "killed" => (&["kill"], &["start"]),
            "restarted" => (&["stop"], &["start"]),
            "frozen" => (&["pause"], &["unpause"]),
            _ => (&["network", "disconnect", &network], &["network", "connect", "--alias", &service, &network]),
        };
        let to_victims = |arguments: &[&str]| {
            docker(&Vec::from_iter(arguments.iter().copied().chain(victims.iter().map(|it| &**it))))
        };
        to_victims(before);
        outage();
        to_victims(after);
        self.await_servers();
    }

    fn has_its_runners(&mut self) -> bool {
        let restarts = |id: &String| docker(&["inspect", "--format={{.RestartCount}}", id]);
        Vec::from_iter(self.project.running("runner").iter().map(restarts)) == ["0\n"; 2]
    }
}

#[test]
fn three_servers_lose_nothing_and_run_nothing_twice() {
    nothing_acknowledged_is_lost_and_nothing_runs_twice(Cluster::start(), Cluster::FAULTS.len() as u64);
}
