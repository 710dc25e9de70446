use std::io::Write;
use std::ops::Deref;
use std::os::unix::process::CommandExt;
use std::process::Command;

use pipeline_core::Variables;
use pipeline_core::api::{Break, Run, Runs, Stage};

use super::{BINARY, Output, Process, Request, Sandbox, wait_for, wait_until};

pub const ADMIN_TOKEN: &str = "the-admin-token";

/// A server without a built-in runner, and the command line pointed at it.
pub struct Server {
    pub process: Process,
    pub url: String,
    pub address: String,
    arguments: Vec<String>,
    variables: Variables,
    sandbox: Sandbox,
}

impl Deref for Server {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

/// For a test that has a part for each database: whether the variable names one. If not, it says so past the
/// capture of the test's output, since the test itself is still reported as `ok`.
pub fn is_started(variable: &str) -> bool {
    let is_set = std::env::var_os(variable).is_some();
    if !is_set {
        assert!(std::env::var_os("CI").is_none(), "CI must run the tests through scripts/test");
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let notice = format!("test {test} ... SKIPPED in part, since {variable} is not set; run scripts/test\n");
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    is_set
}

/// The URLs of a new SQLite file and of a new database on PostgreSQL.
pub fn both_databases() -> impl Iterator<Item = String> {
    ["sqlite://shop.db".into()].into_iter().chain(is_started("PIPELINE_TEST_POSTGRES").then(postgres_database))
}

/// The URL of a new, empty database.
pub fn postgres_database() -> String {
    let server = std::env::var("PIPELINE_TEST_POSTGRES").expect("scripts/test should have started PostgreSQL");
    let name = format!("test_{}", fastrand::u64(..));
    let created =
        Command::new("psql").args([&format!("{server}/postgres"), "-qc", &format!("CREATE DATABASE {name}")]).status();
    assert!(created.unwrap().success());
    format!("{server}/{name}")
}

fn launch(
    sandbox: &Sandbox,
    program: &str,
    listen: &str,
    arguments: &[String],
    variables: &Variables,
) -> (Process, String) {
    let mut command = sandbox.command(program);
    command.args(["server", "--data", "data", "--config", "server.toml", "--listen", listen]);
    let mut process = sandbox.spawn(command.args(arguments).envs(variables).env("PIPELINE_ADMIN_TOKEN", ADMIN_TOKEN));
    wait_until("the server to start", || process.stdout().contains("Dashboard") || process.has_ended());
    let address = process.stdout().lines().find_map(|line| line.strip_prefix("Listening on ").map(String::from));
    (process, address.expect("the server should start"))
}

impl Server {
    pub fn start() -> Self {
        Self::with("", &[])
    }

    pub fn with(config: &str, arguments: &[&str]) -> Self {
        Self::of_program(Sandbox::new(), BINARY, config, arguments)
    }

    pub fn of_program(sandbox: Sandbox, program: &str, config: &str, arguments: &[&str]) -> Self {
        let mut variables = Variables::new();
        let names_one = config.contains("database =") || arguments.contains(&"--database");
        if std::env::var_os("PIPELINE_TEST_ALL_ON_POSTGRES").is_some() && !names_one {
            variables.insert("PIPELINE_DATABASE".into(), postgres_database());
        }
        Self::with_variables(sandbox, program, config, arguments, variables)
    }

    pub fn with_variables(
        sandbox: Sandbox,
        program: &str,
        config: &str,
        arguments: &[&str],
        variables: Variables,
    ) -> Self {
        sandbox.write("server.toml", format!("local_slots = 0\n{config}"));
        let arguments: Vec<String> = arguments.iter().map(|argument| argument.to_string()).collect();
        // A loopback address of its own, so that nothing takes its port while it restarts.
        let listen = format!("127.{}.{}.{}:0", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let (process, address) = launch(
            &sandbox,
            program,
            if config.contains("listen =") { "127.0.0.1:0" } else { &listen },
            &arguments,
            &variables,
        );
        Self { process, url: format!("http://{address}"), address, arguments, variables, sandbox }
    }

    /// Also when all others are on PostgreSQL.
    pub fn on_sqlite(sandbox: Sandbox, program: &str) -> Self {
        Self::with_variables(sandbox, program, "", &[], Variables::new())
    }

    /// Whether the text is in its database or its data folder.
    pub fn stores(&self, text: &str) -> bool {
        if let Some(database) = self.variables.get("PIPELINE_DATABASE") {
            self.shell(&format!("pg_dump {database} > data/dump.sql"));
        }
        self.shell("find data -name '*.zst' -exec zstd -dcq {} + > data/decompressed");
        let searched = self.run(self.command("grep").args(["-rqF", "--", text, "data"]));
        assert_ne!(searched.code, Some(2), "{}", searched.stderr);
        searched.code == Some(0)
    }

    /// One that this process has started in some other way.
    pub fn behind(sandbox: Sandbox, process: Process, address: String) -> Self {
        Self {
            process,
            url: format!("http://{address}"),
            address,
            arguments: vec![],
            variables: Variables::new(),
            sandbox,
        }
    }

    /// Kills it, unless it has ended, and starts it again on the same data and address.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.sandbox, BINARY, &self.address, &self.arguments, &self.variables).0;
    }

    pub fn login_link(&self) -> String {
        self.process.stdout().split_whitespace().find(|word| word.contains("/login?code=")).unwrap().into()
    }

    /// The command line, as the admin.
    pub fn client(&self, arguments: &[&str]) -> Command {
        let mut command = self.pipeline(arguments);
        command.env("PIPELINE_URL", &self.url).env("PIPELINE_TOKEN", ADMIN_TOKEN);
        command
    }

    /// Runs a command line whose arguments hold no spaces.
    #[track_caller]
    pub fn cli(&self, line: &str) -> Output {
        self.cli_as(ADMIN_TOKEN, line)
    }

    #[track_caller]
    pub fn cli_as(&self, token: &str, line: &str) -> Output {
        self.run(self.client(&line.split(' ').collect::<Vec<_>>()).env("PIPELINE_TOKEN", token))
    }

    /// `pipeline admin`, with the server's own settings.
    #[track_caller]
    pub fn admin(&self, line: &str) -> Output {
        let mut command = self.pipeline(&["admin"]);
        self.run(
            command.args(line.split(' ')).args(["--data", "data", "--config", "server.toml"]).envs(&self.variables),
        )
    }

    /// On whichever database it has.
    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        let (program, arguments) = match self.variables.get("PIPELINE_DATABASE") {
            Some(database) => ("psql", [database.as_str(), "-qAt", "-c"]),
            None => ("sqlite3", ["-cmd", ".timeout 60000", "data/pipeline.db"]),
        };
        self.run(self.command(program).args(arguments).arg(statement)).success().trim_end().into()
    }

    /// Without credentials.
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(method, &self.url, path)
    }

    pub fn api(&self, method: &str, path: &str) -> Request {
        self.request(method, &format!("/api/v1{path}")).token(ADMIN_TOKEN)
    }

    #[track_caller]
    pub fn token(&self, options: &str) -> String {
        self.cli(&format!("token create {options}")).success().trim().into()
    }

    pub fn runner_command(&self, name: &str, options: &[&str]) -> Command {
        let mut command = self.client(&["runner", "--name", name, "--work", &format!("work-{name}")]);
        command.args(options).env("PIPELINE_TOKEN", self.token(&format!("{name} --role runner")));
        command
    }

    /// Returns once the runner takes work.
    #[track_caller]
    pub fn start_runner(&self, command: &mut Command) -> Process {
        let runner = self.spawn(command);
        wait_until("the runner to connect", || runner.stderr().contains("takes work"));
        runner
    }

    #[track_caller]
    pub fn runner(&self, name: &str, options: &[&str]) -> Process {
        self.start_runner(&mut self.runner_command(name, options))
    }

    /// Its work folder has 4 MiB, and it offers the label `small`.
    pub fn runner_on_a_small_disk(&self) -> Process {
        let mut command = self.command(self.binary_on_a_small_disk("work"));
        command.args(["runner", "--work", "work", "--slots", "1", "--label", "small"]).env("PIPELINE_URL", &self.url);
        self.start_runner(command.env("PIPELINE_TOKEN", self.token("small --role runner")))
    }

    /// One that is not root, whoever runs the tests. Returns its user's id too.
    pub fn ordinary_runner(&self, options: &[&str]) -> (Process, u32) {
        let mut command = self.runner_command("one", options);
        let mut user = rustix::process::getuid().as_raw();
        if user == 0 {
            user = 64_123;
            let group =
                self.shell("chmod a+rx .; mkdir -p work-one; chown 64123 work-one; stat -c %g /var/run/docker.sock");
            command.uid(user).gid(group.trim().parse().unwrap());
        }
        (self.start_runner(&mut command), user)
    }

    /// Adds the pipeline `shop`, unless the text has a name of its own.
    #[track_caller]
    pub fn add(&self, yaml: &str) {
        self.write("shop.yml", yaml);
        self.cli("add shop.yml").success();
    }

    #[track_caller]
    pub fn status(&self, run: &str) -> Run {
        serde_json::from_str(
            &self.api("GET", &format!("/pipelines/{}", run.replace('/', "/runs/"))).send().expect(200).text,
        )
        .unwrap()
    }

    /// Oldest first.
    #[track_caller]
    pub fn runs(&self, pipeline: &str) -> Vec<Run> {
        let page = self.api("GET", &format!("/pipelines/{pipeline}/runs")).send().expect(200);
        serde_json::from_str::<Runs>(&page.text).unwrap().runs.into_iter().rev().collect()
    }

    #[track_caller]
    pub fn stage(&self, run: &str, name: &str) -> Stage {
        self.status(run).stages.into_iter().find(|stage| stage.name == name).unwrap()
    }

    /// Waits for the run to end, and returns the stages' statuses and its own: `passed failed = failed`.
    #[track_caller]
    pub fn outcome(&self, run: &str) -> String {
        let path = format!("/pipelines/{}", run.replace('/', "/runs/"));
        wait_until("the run to be made", || self.api("GET", &path).send().status != 404);
        let run = wait_for("the run to end", || Some(self.status(run)).filter(|run| run.status.is_finished()));
        let stages: Vec<&str> = run.stages.iter().map(|stage| stage.status.as_str()).collect();
        format!("{} = {}", stages.join(" "), run.status)
    }

    /// Waits until the stage's reason has these words.
    #[track_caller]
    pub fn await_reason(&self, run: &str, stage: &str, words: &str) -> Stage {
        wait_for(words, || {
            Some(self.stage(run, stage)).filter(|it| it.reason.as_ref().is_some_and(|it| it.contains(words)))
        })
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.cli(&format!("{line} --json")).success()).unwrap()
    }

    /// Waits until the break with this number is there, and is as wanted.
    #[track_caller]
    pub fn await_break(&self, id: i64, is_wanted: impl Fn(&Break) -> bool) -> Break {
        let look =
            || serde_json::from_str(&self.api("GET", &format!("/breaks/{id}")).send().text).ok().filter(&is_wanted);
        wait_for(&format!("break {id}"), look)
    }

    /// `scope` is `--pipeline shop`.
    #[track_caller]
    pub fn set_secret(&self, name: &str, scope: &str, value: &str) {
        let arguments: Vec<&str> = ["secret", "set", name].into_iter().chain(scope.split(' ')).collect();
        self.run_with_input(&mut self.client(&arguments), value).success();
    }

    /// As the admin sees it.
    #[track_caller]
    pub fn page(&self, path: &str) -> String {
        self.request("GET", path).token(ADMIN_TOKEN).send().expect(200).text
    }

    #[track_caller]
    pub fn reason(&self, run: &str, stage: &str) -> String {
        self.stage(run, stage).reason.unwrap_or_default()
    }

    #[track_caller]
    pub fn log(&self, run: &str, stage: &str) -> String {
        self.cli(&format!("logs {run} {stage}")).success()
    }
}
