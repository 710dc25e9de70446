//! Starting up, logging in, and the commands that only read.

use rustix::process::Signal;

use crate::harness::{ADMIN_TOKEN, Sandbox, Server, assert_has, assert_lacks, wait_for};

#[test]
fn a_server_needs_no_configuration_and_login_remembers_it() {
    let sandbox = Sandbox::new();
    sandbox.write("files/shop.yml", "stages: { a: { run: 'true' } }");
    sandbox.write("files/faulty.yml", "stages: { a: {} }");
    let mut server =
        sandbox.spawn(&mut sandbox.pipeline(&["server", "--listen", "127.0.0.1:0", "--pipelines", "files"]));
    let login = wait_for("the banner", || {
        server.stdout().lines().find_map(|line| Some(line.strip_prefix("Command line: ")?.to_owned()))
    });
    assert_has(&server.stderr(), "faulty.yml:1:11");
    assert_eq!(sandbox.shell("stat -c %a pipeline-data/admin-token"), "600");

    assert_has(&sandbox.shell(&login.replacen("pipeline", crate::harness::BINARY, 1)), "as admin");
    assert_eq!(sandbox.shell("stat -c %a .config/pipeline/login.json"), "600");
    sandbox.run(&mut sandbox.pipeline(&["trigger", "shop", "--wait"])).success();
    sandbox.run(&mut sandbox.pipeline(&["server", "--listen", "127.0.0.1:0"])).refused("another server is using it");

    let other = Server::start();
    sandbox.run(sandbox.pipeline(&["status"]).env("PIPELINE_URL", &other.url)).refused("needs a token or a login");
    sandbox.run_with_input(&mut sandbox.pipeline(&["login", &other.url]), "wrong").refused("the token is unknown");

    server.signal(Signal::TERM);
    server.wait().success();
    sandbox.run(&mut sandbox.pipeline(&["status"])).refused("cannot reach the server");
    sandbox.run(&mut sandbox.pipeline(&["logout"])).success();
    assert_eq!(sandbox.shell("ls .config/pipeline"), "");
}

#[test]
fn a_faulty_configuration_is_refused_with_its_place() {
    let sandbox = Sandbox::new();
    let start = |config: &str| {
        sandbox.write("c.toml", config);
        sandbox.run(&mut sandbox.pipeline(&["server", "--config", "c.toml", "--listen", "127.0.0.1:0"]))
    };
    start("\u{feff}data = 'd'\r\nleese = '1m'\r\n").refused("c.toml: line 2, column 1: unknown field `leese`");
    start("lease =\u{a0}'1m'").refused("no-break space");
    start("lease = '0s'").refused("`lease` must be");
    start("database = 'mysql://x'").refused("must start with postgres:// or sqlite://");
    assert_lacks(&start("database = postgres://me:hunter2@db").exits(2).stderr, "hunter2");
}

#[test]
fn validate_reports_on_every_file_and_exits_with_2() {
    let sandbox = Sandbox::new();
    sandbox.write("good.yml", "stages: { a: { run: x } }");
    sandbox.write("bad.yml", "stages:\n  a: { run: x, needs: b, tmeout: 1m }");
    sandbox.run(&mut sandbox.pipeline(&["validate", "good.yml"])).success();
    let all = sandbox.run(&mut sandbox.pipeline(&["validate", "gone.yml", "bad.yml", "good.yml"])).exits(2);
    for part in
        ["cannot read gone.yml", "bad.yml:2:23", "bad.yml:2:26", "did you mean `timeout`?", "bad.yml has 2 problems"]
    {
        assert_has(&all.stderr, part);
    }
    assert_has(&all.stdout, "good.yml: `good` is valid");
    let json = sandbox.run(&mut sandbox.pipeline(&["validate", "--json", "bad.yml"])).exits(2).stdout;
    assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["files"][0]["diagnostics"][1]["column"], 26);
    sandbox.run(&mut sandbox.pipeline(&["validate", "/dev/zero"])).refused("limit of 2 MiB");
}

#[test]
fn status_shows_pipelines_runs_and_why_a_stage_is_not_running() {
    let server = Server::start();
    server.add("name: café\nstages: { été: { run: x, runs_on: gpu } }");
    assert_has(&server.cli("status").success(), "no runs yet");
    server.cli("trigger café").success();
    assert_has(&server.cli("status").success(), "café/1  ○ queued");
    assert_has(&server.cli("status café").success(), "café/1  ○ queued");
    assert_has(&server.cli("status café/1").success(), "no online runner has the label `gpu`");
    assert_eq!(server.cli("status café/1 --json").json()["stages"][0]["name"], "été");
    server.cli("status cafe").refused("did you mean `café`?");
    server.cli("logs café/1 ete").refused("has no stage `ete`");
    server.cli("logs café été").refused("NAME/NUMBER");
}

#[test]
fn a_token_opens_what_its_role_allows_until_it_is_revoked() {
    let server = Server::start();
    server.add("stages: { a: { run: x } }");
    let [viewer, operator, runner] =
        ["viewer", "operator", "runner"].map(|role| server.token(&format!("{role} --role {role}")));
    server.cli_as(&viewer, "status").success();
    server.cli_as(&viewer, "trigger shop").refused("needs the operator role on `shop`");
    server.cli_as(&operator, "trigger shop").success();
    server.cli_as(&operator, "token create more --role admin").refused("needs the admin role");
    server.cli_as(&runner, "status").refused("opens only the runner routes");
    server.cli_as(ADMIN_TOKEN, "runner --work w").refused("needs a runner's token");

    assert_lacks(&server.cli("token list --json").success(), &viewer);
    server.cli("token revoke viewer").success();
    server.cli_as(&viewer, "status").refused("unknown, revoked or expired");
}

#[test]
fn pipelines_tokens_and_queued_runs_outlive_the_server() {
    let mut server = Server::start();
    server.add("stages: { a: { run: 'true' } }");
    let token = server.token("ci --role operator");
    server.cli("trigger shop").success();
    server.restart();
    let _runner = server.runner("one", &[]);
    assert_eq!(server.outcome("shop/1"), "passed = passed");
    assert_eq!(server.cli_as(&token, "trigger shop").success(), "shop/2\n");
}
