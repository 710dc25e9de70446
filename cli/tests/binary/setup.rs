//! `init` and `doctor`.

use serde_json::Value;

use crate::harness::{Output, Repository, Sandbox, Server, assert_has, assert_lacks};

fn within(sandbox: &Sandbox, folder: &str, line: &str) -> Output {
    sandbox.run(
        sandbox
            .pipeline(&line.split(' ').collect::<Vec<_>>())
            .current_dir(sandbox.path(folder))
            .env("npm_config_offline", "true"),
    )
}

fn stages(run: Value) -> String {
    let stage = |it: &Value| format!("{} {}", it["name"].as_str().unwrap(), it["status"].as_str().unwrap());
    Vec::from_iter(run["stages"].as_array().unwrap().iter().map(stage)).join(", ")
}

#[test]
fn init_writes_a_stage_for_each_thing_that_it_finds_and_they_all_run() {
    let sandbox = Sandbox::new();
    // Maven would fetch its plugins, so the project's wrapper stands in for it.
    let maven = "mkdir -p target/surefire-reports; echo '<testsuite><testcase name=\"a\"/></testsuite>' > target/surefire-reports/a.xml";
    Repository::new(&sandbox, "shop").push(&[
        ("Makefile", "PREFIX := /usr\n.PHONY: deploy\ndeploy:\n\tfalse\nall:\n\techo made\r\ncheck: all\n\techo checked\n"),
        ("api/Cargo.toml", "[package]\nname = 'api'\nedition = '2021'\n"),
        ("api/src/lib.rs", "#[test]\nfn adds() {}\n"),
        ("the web's/package.json", "\u{feff}{ \"scripts\": { \"build\": \"echo bundled\", \"test\": \"echo \\\"Error: no test specified\\\" && exit 1\" } }"),
        ("the web's/node_modules/left/package.json", "{}"),
        ("jobs/pom.xml", "<project/>"),
        ("jobs/mvnw", maven),
        ("jobs/src/test/A.java", ""),
        ("infra/modules/motd/manifests/init.pp", "class motd {}\n"),
        ("infra/manifests/site.pp", "include motd\n"),
        ("legacy/unit.pp", "unit Legacy;\n"),
        ("features/a.feature", "Feature: A\n  Scenario: B\n    Given it\n"),
        ("features/step_definitions/a.rb", "Given('it') {}\n"),
        ("db/${x}/1_items.sql", "CREATE TABLE items (id INTEGER);"),
        ("jobs/sql/V1__types.sql", "CREATE TYPE mood AS ENUM ('good');"),
        ("reports/monthly.sql", "SELECT 1;"),
    ]);
    assert_has(&within(&sandbox, "shop/api", "init").success(), "with 9 stages");
    let ran = within(&sandbox, "shop", "run .pipeline.yml --json --verbose").exits(0);
    ["bundled", "checked", "test adds ... ok", "1 scenario (1 passed)", "1_items.sql"]
        .iter()
        .for_each(|part| assert_has(&ran.stderr, part));
    assert_eq!(
        stages(ran.json()),
        "puppet passed, compile passed, cargo passed, npm passed, maven passed, make passed, features passed, migrate-db---x passed, migrate-jobs-sql skipped"
    );
}

#[test]
fn init_gives_an_empty_folder_a_file_that_runs_and_replaces_none_unasked() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir new");
    within(&sandbox, ".", "init new").success();
    assert_eq!(stages(within(&sandbox, "new", "run --json").json()), "build passed");
    sandbox.write("new/.pipeline.yml", "mine");
    within(&sandbox, "new", "init").refused("is there already");
    assert_has(&within(&sandbox, "new", "init --print").success(), "stages:");
    assert_eq!(sandbox.read("new/.pipeline.yml"), "mine");
    within(&sandbox, "new", "init --force").success();
    assert_lacks(&sandbox.read("new/.pipeline.yml"), "mine");
}

#[test]
fn doctor_fails_for_the_server_the_token_and_only_the_tools_that_the_pipeline_needs() {
    let mut server = Server::start();
    server.shell("mkdir few; ln -s $(command -v git) few");
    server.write_program("few/puppet", "#!/bin/sh\necho no ruby >&2; exit 1");
    let doctor = |server: &Server, token: &str| {
        server.run(server.client(&["doctor"]).env("PATH", server.path("few")).env("PIPELINE_TOKEN", token))
    };
    let viewer = server.token("one --role viewer");
    let runner = server.token("two --role runner");
    let said = doctor(&server, &viewer).success();
    [
        "✓ server",
        "one (viewer)",
        "none is online",
        "✓ git",
        "- puppet-lint",
        "- puppet       it is installed, and fails: no ruby",
    ]
    .iter()
    .for_each(|part| assert_has(&said, part));
    assert_has(&doctor(&server, &runner).success(), "✓ token");
    assert_has(&doctor(&server, "wrong").exits(1).stdout, "✗ token        the token is unknown");

    server.write(".pipeline.yml", "stages: { a: { steps: [{ puppet_check: {} }] } }");
    let said = doctor(&server, &viewer).exits(1);
    ["✗ puppet-lint  `puppet-lint` is not installed; get it with", "- cucumber"]
        .iter()
        .for_each(|part| assert_has(&said.stdout, part));
    assert_has(&said.stderr, "found 2 problems");
    server.process.kill();
    assert_has(&doctor(&server, &viewer).stdout, "✗ server       cannot reach the server");
}

#[test]
fn init_takes_no_goal_of_a_makefile_that_may_deploy() {
    let sandbox = Sandbox::new();
    for (makefile, goals) in [
        ("hello: hello.c run.c\n\tcc $^\ntest: hello\n", "hello test"),
        ("all: deploy\nbuild:\ndeploy: build\n", "build"),
        ("default: site\nsite: push-image\n", ""),
        ("all:\n\t$(MAKE) -C app install\ncheck: check\n", "check"),
        ("prod: prod.tfvars\n\tterraform apply\n", ""),
        ("all: app \\\n\tdeploy\ntest:\n\t${MAKE} publish\n", ""),
        ("all: server\nserver: server.c\n", "all"),
        ("nuke:\n\trm -r /srv\n", ""),
    ] {
        sandbox.write("app/Makefile", makefile);
        let file = within(&sandbox, "app", "init --print").success();
        let taken = Vec::from_iter(file.lines().filter_map(|line| line.split("- run: make ").nth(1)));
        assert_eq!(taken.join(" "), goals, "{makefile}");
    }
    sandbox.write("examples/one/Makefile", "all:\n");
    sandbox.shell("git init -q");
    assert_has(&within(&sandbox, ".", "init examples/one --print").success(), "cd examples/one && make all");
    within(&sandbox, "app", "init Makefile").refused("is a file");
}
