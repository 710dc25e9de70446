//! The .deb and the tarball, each installed on a Debian of its own. `PIPELINE_BINARY` names another binary to pack.

use std::process::Command;

use crate::harness::{BINARY, Sandbox, assert_has, docker, project};

/// As a user who is not root, far from any checkout.
const MAIN_JOB: &str = r#"
cd; git init -q -b main shop; cd shop
printf 'all:\n\techo built\n' > Makefile; mkdir bin; printf '#!/bin/sh\necho made\n' > bin/make; chmod +x bin/make; PATH=$PWD/bin:$PATH
pipeline init; git add -A; git -c user.name=a -c user.email=a@example.org commit -qm First
pipeline server --data ../data > ../banner &
until grep -qs 'Command line' ../banner; do kill -0 $!; sleep 0.1; done
pipeline login < ../data/admin-token; pipeline add --repo .; pipeline trigger shop --wait 2>&1
kill $!; wait
"#;

struct Machine(String);

impl Machine {
    fn with(packages: &Sandbox) -> Self {
        let mount = format!("--volume={}:/packages:ro", packages.path("out").display());
        Self(
            docker(&["run", "--detach", "--init", "--network=none", &mount, "pipeline-test-base:1", "sleep", "1000"])
                .trim()
                .into(),
        )
    }

    #[track_caller]
    fn shell(&self, user: &str, script: &str) -> String {
        docker(&["exec", "--user", user, &self.0, "bash", "-lec", script])
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = Command::new("docker").args(["rm", "--force", &self.0]).output();
    }
}

#[test]
fn each_package_installs_one_binary_that_runs_a_pipeline_with_its_units_completions_and_pages() {
    let sandbox = Sandbox::new();
    let binary = std::env::var("PIPELINE_BINARY").unwrap_or(BINARY.into());
    let mut package = sandbox.command(project().join("scripts/package"));
    sandbox.run(package.arg("out").env("PIPELINE_BINARY", binary).env("PIPELINE_COMPRESSION", "1")).success();
    let machine = Machine::with(&sandbox);

    machine.shell("root", "useradd --create-home dev; dpkg --install /packages/*.deb");
    assert_has(&machine.shell("dev", MAIN_JOB), "shop/1 passed");
    let completed = ". /usr/share/bash-completion/completions/pipeline; COMP_WORDS=(pipeline admin ba); COMP_CWORD=2; _pipeline pipeline ba admin; echo $COMPREPLY";
    assert_eq!(machine.shell("dev", completed), "backup\n");
    // The units' own commands, as their own users.
    let command = |unit: &str| {
        format!(
            "$(sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/pipeline-{unit}.service | sed 's/.RUNNER_OPTIONS/--once/')"
        )
    };
    let serve = format!(
        "{} > ~/banner 2>&1 & until grep -qs 'Command line' ~/banner; do kill -0 $!; sleep 0.1; done
         cd; pipeline login < admin-token > /dev/null; echo 'stages: {{ a: {{ run: \"! cat ~pipeline/admin-token\" }} }}' > a.yml
         pipeline add a.yml > /dev/null; pipeline trigger a > /dev/null; pipeline token create one --role runner",
        command("server")
    );
    let token = machine.shell("pipeline", &serve);
    machine.shell("pipeline-runner", &format!("PIPELINE_TOKEN={} {}", token.trim(), command("runner")));
    assert_has(&machine.shell("pipeline", "pipeline status a/1"), "a/1  ✓ passed");
    machine.shell("pipeline", "pipeline admin backup /tmp/copy --config /etc/pipeline/server.toml");
    machine.shell("root", "dpkg --purge pipeline; test -e /var/lib/pipeline/pipeline.db; test ! -e /usr/bin/pipeline");

    let machine = Machine::with(&sandbox);
    machine.shell("root", "useradd --create-home dev");
    machine.shell("dev", "cd; tar xf /packages/*.tar.gz; pipeline-*/install");
    assert_has(&machine.shell("dev", &format!("PATH=~/.local/bin:$PATH; {MAIN_JOB}")), "shop/1 passed");
    machine.shell("root", "~dev/pipeline-*/install; grep -q =/usr/local/bin/pipeline /usr/local/lib/systemd/system/pipeline-server.service");
    machine.shell("pipeline", "cat /etc/pipeline/server.toml; pipeline --version");

    let page = sandbox
        .shell("tar xf out/*.tar.gz; man --warnings -l pipeline-*/share/man/man1/pipeline-admin-backup.1.gz 2>&1");
    assert_has(&page, "while the server runs");
    let verify = "sed -i \"s|/usr/bin/|$(echo $PWD/pipeline-*/bin/)|\" pipeline-*/lib/systemd/system/*; systemd-analyze verify --man=no pipeline-*/lib/systemd/system/* 2>&1";
    assert_eq!(sandbox.shell(verify), "");
}
