//! What several servers share: a database, a bucket and a key.

use pipeline_core::Variables;

use super::{BINARY, Process, Request, Sandbox, Server, postgres_database, project, wait_for};

/// Stands in for AWS.
pub struct Moto {
    pub url: String,
    _process: Process,
}

impl Moto {
    pub fn start(sandbox: &Sandbox) -> Self {
        let mut command = sandbox.command("python3");
        command.arg(project().join("cli/tests/binary/harness/strict_moto.py"));
        let process = sandbox.spawn(command.env("AWS_EC2_METADATA_DISABLED", "true"));
        let url = wait_for("moto", || Some(format!("http://127.0.0.1:{}", process.stdout().split_once('\n')?.0)));
        Self { url, _process: process }
    }
}

pub struct Shared {
    pub variables: Variables,
    pub key_file: String,
    _moto: Moto,
    _sandbox: Sandbox,
}

impl Shared {
    pub fn new() -> Self {
        let database = postgres_database();
        let sandbox = Sandbox::new();
        let moto = Moto::start(&sandbox);
        Request::new("PUT", &moto.url, "/bucket").send().expect(200);
        let variables = [
            ("PIPELINE_DATABASE", &*database),
            ("PIPELINE_BLOBS", "s3://bucket/ci"),
            ("AWS_ENDPOINT", &moto.url),
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ];
        let variables = variables.map(|(name, value)| (name.into(), value.into())).into();
        Self { variables, key_file: sandbox.path("key").display().to_string(), _moto: moto, _sandbox: sandbox }
    }

    /// One more, with a data folder of its own.
    pub fn server(&self, config: &str) -> Server {
        let config = format!("secret_key_file = '{}'\n{config}", self.key_file);
        Server::with_variables(Sandbox::new(), BINARY, &config, &[], self.variables.clone())
    }
}
