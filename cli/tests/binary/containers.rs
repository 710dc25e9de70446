//! Stages in containers, on the real engine.

use rustix::process::Signal;

use crate::harness::{
    Containers, HOST_IMAGE, Sandbox, Server, assert_has, assert_lacks, docker, serve_http, wait_for, wait_until,
};

/// The user `ci`, with the password `open sesame`.
const HTPASSWD: &str = "ci:$2b$04$9mZhKyOQvCENLjFMuqudOuyOi60yr2b0JJhiwqqOViT5pCJlBJgJu";

const HELPER: &str = "#!/bin/sh\ncat >/dev/null; echo '{\"Username\": \"ci\", \"Secret\": \"open sesame\"}'";

/// An image of BusyBox that no other test has.
struct Image(String);

impl Image {
    fn new(sandbox: &Sandbox, prefix: &str) -> Self {
        let name = format!("{prefix}pipeline-test-{}", fastrand::u32(..));
        sandbox.shell(&format!(
            "mkdir -p image/bin image/tmp; cd image; chmod 1777 tmp; echo {name} > name; cp \"$(command -v busybox)\" bin
             for tool in $(bin/busybox --list); do [ -e bin/$tool ] || ln -s busybox bin/$tool; done; tar -c . | docker import - {name}"
        ));
        Self(name)
    }

    fn containers(&self) -> usize {
        docker(&["ps", "--all", "--format={{.Image}}"]).lines().filter(|image| *image == self.0).count()
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = std::process::Command::new("docker").args(["rmi", "--force", &self.0]).output();
    }
}

#[test]
fn steps_share_a_container_with_limits_and_a_healthy_service_beside_it() {
    let server = Server::start();
    let image = Image::new(&server, "");
    let _runner = server.start_runner(server.runner_command("one", &["--containers-only"]).env("OF_THE_HOST", "1"));
    let file = r#"
stages:
  build:
    image: { name: IMAGE, cpus: 0.5, memory: 32MiB }
    services:
      web:
        image: IMAGE
        env: { WORD: sesame }
        command: [sh, -c, 'sleep 1; echo $WORD > /tmp/index.html; httpd -f -p 8080 -h /tmp']
        health: wget -q -O - localhost:8080
    steps:
      - echo one > /tmp/kept; echo two >&2; echo "[$OF_THE_HOST]"; test ! -e /usr
      - cat /tmp/kept > out; wget -q -O - web:8080 >> out; echo V=7 >> $PIPELINE_OUTPUT
      - cd /sys/fs/cgroup; cat cpu.max memory.max 2>/dev/null || cat cpu/cpu.cfs_quota_us memory/memory.limit_in_bytes
    artifacts: { out: out }
  use: { image: IMAGE, needs: build, inputs: out, run: 'cat out; exit $V' }
  greedy: { image: { name: IMAGE, memory: 16MiB }, run: 'dd if=/dev/zero of=/dev/null bs=200M count=1' }
  sick: { image: IMAGE, services: { db: { image: IMAGE, command: [sh, -c, 'echo no disk; sleep 1'], health: 'false' } }, run: 'true' }
  dying: { image: IMAGE, services: { db: { image: IMAGE, command: [sh, -c, 'sleep 2; echo boom'] } }, run: 'while pidof sleep; do usleep 200000; done; usleep 3000000' }
  bare: { needs: use, when: always, run: 'true' }
"#;
    server.add(&file.replace("IMAGE", &image.0));
    server.cli("trigger shop").success();
    server.await_reason("shop/1", "bare", "run only containers");
    server.cli("cancel shop/1 --force").success();
    server.outcome("shop/1");
    ["two\n[]\n", "50000", "33554432"].iter().for_each(|part| assert_has(&server.log("shop/1", "build"), part));
    assert_has(&server.log("shop/1", "use"), "one\nsesame\n");
    assert_has(&server.reason("shop/1", "use"), "exited with code 7");

    for (stage, reason, words) in [
        ("greedy", "code 137", "more than its 16.0 MiB"),
        ("sick", "`db` has ended", "no disk"),
        ("dying", "`db` has ended", "boom\n"),
    ] {
        let run = server.cli(&format!("trigger shop --to {stage}")).success();
        server.outcome(run.trim());
        assert_has(&server.reason(run.trim(), stage), reason);
        assert_has(&server.log(run.trim(), stage), words);
    }
    assert_eq!(image.containers(), 0);
}

#[test]
fn files_belong_to_the_runner_even_if_root_has_made_them() {
    let server = Server::start();
    let image = Image::new(&server, "");
    let (_runner, user) = server.ordinary_runner(&[]);
    let file = "stages:
  own: { image: IMAGE, run: 'touch a ~/b; stat -c \"owner %u\" a' }
  root: { image: { name: IMAGE, root: true }, run: 'touch /bin/new; umask 077; mkdir d; id -u > d/f', artifacts: { d: d/ } }";
    server.add(&file.replace("IMAGE", &image.0));
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "own"), &format!("owner {user}\n"));
    server.cli("artifact get shop/1 d --out got").success();
    assert_eq!(server.read("got/d/f"), "0\n");
    wait_until("the workspaces to go", || server.shell("ls work-one/attempts").is_empty());
}

#[test]
fn neither_a_cancel_nor_a_crash_leaves_a_container() {
    let server = Server::start();
    let image = Image::new(&server, "");
    let file = "stages: { a: { image: IMAGE, retries: 0, services: { db: { image: IMAGE, command: [sleep, 900] } },
                run: 'trap \"echo tidied; exit 1\" TERM; echo started; sleep 900 & wait' } }";
    server.add(&file.replace("IMAGE", &image.0));
    let start = || {
        let run = server.cli("trigger shop").success().trim().to_owned();
        wait_until("the step", || server.cli(&format!("logs {run} a")).stdout.contains("\nstarted\n"));
        assert_eq!(image.containers(), 2);
        run
    };
    let mut runner = server.runner("one", &[]);
    let run = start();
    server.cli(&format!("cancel {run} --wait")).success();
    assert_has(&server.log(&run, "a"), "\ntidied\n");
    assert_eq!(image.containers(), 0);

    start();
    runner.kill();
    wait_until("the containers to go", || image.containers() == 0);

    // Nothing of the runner is left to clean up.
    let mut runner = server.runner("one", &[]);
    start();
    runner.signal(Signal::STOP);
    let below = "below() { for child in $(cat /proc/$1/task/*/children); do echo $child; below $child; done; }";
    server.shell(&format!("{below}; all=$(below {}); kill -STOP $all; kill -KILL $all", runner.id()));
    runner.kill();
    wait_until("the containers to go", || image.containers() == 0);
}

#[test]
fn a_private_registry_takes_a_secret_that_no_step_gets() {
    let server = Server::start();
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    server.write("users", HTPASSWD);
    let settings = format!(
        "version: 0.1\nstorage: {{ inmemory: {{}} }}\nhttp: {{ addr: '{address}' }}\nauth: {{ htpasswd: {{ realm: test, path: users }} }}"
    );
    let _registry =
        server.spawn(server.command("docker-registry").args(["serve", &server.write("registry.yml", settings)]));
    wait_for("the registry", || std::net::TcpStream::connect(address).ok());
    let image = Image::new(&server, &format!("{address}/"));
    server.shell(&format!(
        "echo 'open sesame' | docker login -u ci --password-stdin {address}; docker push -q {0}; docker rmi {0}",
        image.0
    ));

    let _runner = server.runner("one", &[]);
    server.add(&format!(
        "stages: {{ a: {{ image: {{ name: '{}', username: ci, password: '${{secret:KEY}}' }}, run: env }} }}",
        image.0
    ));
    server.set_secret("KEY", "--pipeline shop", "not the password");
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/1", "a"), "cannot pull the image");
    server.set_secret("KEY", "--pipeline shop", "open sesame");
    server.cli("retry shop/1 a --wait").success();
    assert_has(&server.log("shop/1", "a"), "PIPELINE_STAGE=a");
    assert_lacks(&server.log("shop/1", "a"), "KEY=");

    // Without a login in the file, the one that `docker login` has saved is used, or a credential helper.
    server.add(&format!("stages: {{ a: {{ image: {{ name: '{}', pull: always }}, run: 'true' }} }}", image.0));
    server.cli("trigger shop --wait").success();
    server.write(".docker/config.json", "{}");
    server.cli("trigger shop --wait").exits(1);
    server.write(".docker/config.json", format!(r#"{{"credHelpers": {{"{address}": "test"}}}}"#));
    server.write_program("bin/docker-credential-test", HELPER);
    server.cli("trigger shop --wait").success();
}

#[test]
fn a_registry_that_limits_pulls_errors_the_stage_and_blames_no_commit() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let address = serve_http(|head, _| match head[0].starts_with("GET /v2/ ") {
        true => ("200 OK".into(), b"{}".into()),
        false => {
            let errors =
                r#"{"errors": [{"code": "TOOMANYREQUESTS", "message": "You have reached your pull rate limit"}]}"#;
            ("429 Too Many Requests\r\nContent-Type: application/json".into(), errors.into())
        }
    });
    server.add(&format!(
        "
defaults: {{ retries: 0 }}
stages:
  stage: {{ image: '{address}/app', run: 'true' }}
  hosts: {{ steps: [provision: {{ fleet: limited, provider: docker, image: '{address}/app', hosts: [{{}}] }}] }}"
    ));
    server.cli("trigger shop").success();
    assert_eq!(server.outcome("shop/1"), "errored errored = errored");
    assert_has(&server.reason("shop/1", "hosts"), "cannot pull the image");
}

#[test]
fn a_container_has_one_path_a_user_with_a_name_and_a_home_and_honours_a_shebang() {
    let server = Server::start();
    let image = Image::new(&server, "");
    let _host_image = Containers::new();
    let (_runner, _) = server.ordinary_runner(&[]);
    let file = r##"
x-debian: &debian |
  #!/bin/bash
  [[ $(getent passwd "$(id -u)" | cut -d: -f6) == "$HOME" ]]
  mkdir ~/.ssh; echo 'Port 2345' > ~/.ssh/config; ssh -G somewhere 2>/dev/null | grep -x 'port 2345'
  git init -q; git commit -q --allow-empty -m Works
  echo "is $(whoami) in $PWD"; id -gn
stages:
  bare: { image: BUSYBOX, run: "#!/bin/awk -f\nBEGIN { system(\"echo is $(whoami) in $PWD\") }" }
  own: { image: DEBIAN, run: *debian }
  root: { image: { name: DEBIAN, root: true }, run: *debian }"##;
    server.add(&file.replace("BUSYBOX", &image.0).replace("DEBIAN", HOST_IMAGE));
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "bare"), "\nis pipeline in /mnt/pipeline/workspace\n");
    assert_has(&server.log("shop/1", "own"), " in /mnt/pipeline/workspace\n");
    assert_has(&server.log("shop/1", "root"), "\nis root in /mnt/pipeline/workspace\n");
}

#[test]
fn a_step_has_an_image_of_its_own_on_the_same_workspace() {
    let server = Server::start();
    let [first, second] = [(); 2].map(|()| Image::new(&server, ""));
    let (_runner, _) = server.ordinary_runner(&[]);
    let file = r#"
params: { SECOND: TWO }
stages:
  mixed:
    secrets: { KEY_FILE: { from: KEY, file: true } }
    steps:
      - echo host > trail; echo "FIRST=ONE" >> $PIPELINE_OUTPUT
      - { image: { name: "${FIRST}", root: true }, run: 'cat /name $KEY_FILE >> trail; mkdir of-root' }
      - { image: "${SECOND}", env: { PATH: { expand: "${PATH}:/more" } }, run: 'echo; cat /name >> trail; echo $PATH | grep "/bin:/more"' }
      - rmdir of-root; cat trail
  beside:
    image: ONE
    services: { web: { image: ONE, command: [httpd, -f, -p, "8080", -h, /], health: wget -q -O - localhost:8080/name } }
    steps: [{ image: TWO, run: 'wget -q -O - web:8080/name' }]
  slow:
    image: ONE
    steps:
      - sleep 600 & echo $! > /tmp/server
      - { timeout: 2s, run: 'trap "echo \"last\" words; exit 1" TERM; sleep 601 & wait' }
      - { when: always, timeout: 2s, image: TWO, run: sleep 602 }
      - { when: failed, run: 'kill -0 $(cat /tmp/server); ! ps | grep "sleep 60[1]"; echo "cleaned" up' }
"#;
    server.add(&file.replace("ONE", &first.0).replace("TWO", &second.0));
    server.set_secret("KEY", "--pipeline shop", "the-secret-value");
    server.cli("trigger shop").success();
    assert_eq!(server.outcome("shop/1"), "passed passed failed = failed", "{}", server.log("shop/1", "mixed"));
    assert_has(&server.log("shop/1", "mixed"), &format!("host\n{}\n***{}\n", first.0, second.0));
    assert_has(&server.log("shop/1", "beside"), &format!("\n{}\n", first.0));
    let log = server.log("shop/1", "slow");
    ["last words", "`sleep 602` timed out after 2s", "cleaned up"].iter().for_each(|part| assert_has(&log, part));
    assert_eq!(first.containers() + second.containers(), 0);
}
