//! What the built-in steps work on: containers, small HTTP servers, and other people's test files.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Once;

use super::project;

/// Has sshd, Puppet and the facter blocklist.
pub const HOST_IMAGE: &str = "pipeline-example-host:1";

pub fn docker(arguments: &[&str]) -> String {
    let output = Command::new("docker").args(arguments).output().unwrap();
    assert!(output.status.success(), "docker {arguments:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A fleet's name that no other test has. Its containers are removed when the test ends.
pub struct Containers(pub String);

impl Containers {
    pub fn new() -> Self {
        static IMAGE: Once = Once::new();
        IMAGE.call_once(|| {
            assert!(Command::new(project().join("pipelines/puppet-web/make-image")).output().unwrap().status.success())
        });
        Self(format!("test{}", fastrand::u32(..)))
    }

    /// The ids of those that exist, by their hosts' names.
    pub fn ids(&self) -> Vec<String> {
        let listing =
            docker(&["ps", "--all", "--filter=label=pipeline.fleet", r#"--format={{.Label "pipeline.host"}} {{.ID}}"#]);
        let mut own: Vec<&str> = listing
            .lines()
            .filter(|line| line.strip_prefix(&self.0).is_some_and(|rest| rest.starts_with(['-', '~'])))
            .collect();
        own.sort();
        own.iter().map(|line| line.split(' ').nth(1).unwrap().into()).collect()
    }

    /// Runs a script on the host with this number, by way of the engine rather than SSH.
    #[track_caller]
    pub fn shell(&self, number: usize, script: &str) -> String {
        docker(&["exec", &self.ids()[number - 1], "sh", "-ec", script]).trim_end().into()
    }

    /// Puts the name and the image where the text has `FLEET` and `IMAGE`.
    pub fn fill(&self, text: &str) -> String {
        text.replace("FLEET_", "\0").replace("FLEET", &self.0).replace('\0', "FLEET_").replace("IMAGE", HOST_IMAGE)
    }
}

impl Drop for Containers {
    fn drop(&mut self) {
        for id in self.ids() {
            let _ = Command::new("docker").args(["rm", "--force", &id]).output();
        }
    }
}

/// Answers each request's header lines and body with a status line and a body. Returns its address.
pub fn serve_http(mut answer: impl FnMut(&[String], String) -> (String, Vec<u8>) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            let mut body = String::new();
            let head: Vec<String> =
                reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let length =
                head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
            if !head.is_empty() && reader.take(length.unwrap_or(0)).read_to_string(&mut body).is_ok() {
                let (status, body) = answer(&head, body);
                let head = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n", body.len());
                let _ = (&stream).write_all(&[head.as_bytes(), &body].concat());
            }
        }
    });
    address
}

/// A folder of the corpus.
pub fn corpus(name: &str) -> PathBuf {
    let folder = PathBuf::from(std::env::var_os("PIPELINE_CORPUS").expect("PIPELINE_CORPUS should be set")).join(name);
    assert!(folder.is_dir(), "PIPELINE_CORPUS should name a folder with `{name}` in it");
    folder
}
