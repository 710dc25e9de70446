//! The examples and the README's first command really run.

use std::collections::BTreeSet;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{
    BINARY, Containers, Repository, Request, Sandbox, Server, assert_has, project, wait_for, wait_until,
};

/// The scripts and examples as they stand, committed to a repository of their own.
fn fresh_clone(sandbox: &Sandbox) -> Repository<'_> {
    let clone = Repository::new(sandbox, "clone");
    clone.shell(&format!("cp -r {0}/scripts {0}/pipelines .", project().display()));
    clone.push(&[]);
    clone
}

#[test]
fn the_demo_runs_an_example_on_a_server_and_prints_a_link_that_works() {
    let sandbox = Sandbox::new();
    fresh_clone(&sandbox);
    let mut command = sandbox.command("bash");
    let mut demo =
        sandbox.spawn(command.args(["clone/scripts/demo", "--listen", "127.0.0.1:0"]).env("PIPELINE_BINARY", BINARY));
    let printed =
        wait_for("the demo", || Some(demo.stdout()).filter(|printed| printed.contains("Ctrl-C") || demo.has_ended()));
    let link = printed.split_whitespace().find(|word| word.contains("/login?code="));
    let answer = link.and_then(|link| Request::new("GET", link, "").try_send());
    demo.signal(Signal::TERM);
    demo.wait();
    assert_has(&printed, "word-count/1 passed");
    answer.unwrap().expect(303);
}

#[test]
fn the_example_catches_a_bug_that_is_not_committed_yet() {
    let sandbox = Sandbox::new();
    fresh_clone(&sandbox);
    sandbox.shell("sed -i 's/to_lowercase/to_string/' clone/pipelines/word-count/wordcount.rs");
    let failed = sandbox.run(&mut sandbox.pipeline(&["run", "clone/pipelines/word-count/pipeline.yml"])).exits(1);
    assert_has(&failed.stderr, "✗ unit-tests  failed");
    assert_has(&failed.stderr, "✗ smoke-test  failed");
}

/// The Puppet example, with its fleet under a name that no other test has.
fn puppet_web<'a>(sandbox: &'a Sandbox, containers: &Containers) -> Repository<'a> {
    let clone = fresh_clone(sandbox);
    clone.shell(&containers.fill("sed -i 's/fleet: trial/fleet: FLEET/' pipelines/puppet-web/pipeline.yml"));
    clone.push(&[]);
    clone
}

#[test]
fn the_puppet_example_runs_with_no_server_and_leaves_no_container() {
    let sandbox = Sandbox::new();
    let containers = Containers::new();
    puppet_web(&sandbox, &containers);
    let ran =
        sandbox.run(&mut sandbox.pipeline(&["run", "clone/pipelines/puppet-web/pipeline.yml", "--verbose"])).exits(0);
    for part in [
        "-2 | Notice: /Stage[main]/Profile::Shop/Package[nginx]/ensure: created",
        "2 scenarios (2 passed)",
        "Destroyed the fleet",
    ] {
        assert_has(&ran.stderr, part);
    }
    assert_eq!(containers.ids(), [""; 0]);
}

#[test]
fn on_two_runners_the_puppet_example_passes_and_each_kind_of_fault_turns_its_own_stage_red() {
    let server = Server::start();
    let containers = Containers::new();
    let _runners = [server.runner("one", &["--slots", "1"]), server.runner("two", &["--slots", "1"])];
    let clone = puppet_web(&server, &containers);
    server.cli("add --repo clone.git --file pipelines/puppet-web/pipeline.yml").success();
    let sound = clone.push(&[]);

    // The stages are build, check, compile, image, provision, apply, features and teardown.
    let manifest = "puppet/site-modules/profile/manifests/shop.pp";
    let cases = [
        ("true".into(), "passed passed passed passed passed passed passed passed = passed", "apply", ""),
        (
            format!("sed -i 's/installed,/installed,,/' {manifest}"),
            "passed failed failed passed skipped skipped skipped passed = failed",
            "check",
            "shop.pp:12",
        ),
        (
            format!("sed -i 's/shop.conf.epp/gone.epp/' {manifest}"),
            "passed passed failed passed skipped skipped skipped passed = failed",
            "compile",
            "shop.pp:27: Could not find template",
        ),
        (
            format!("sed -i 's|/dist|/gone|' {manifest}; sed -i 's/count: 2/count: 1/' pipeline.yml"),
            "passed passed passed passed passed failed skipped passed = failed",
            "apply",
            "`File[/var/www/shop]` failed",
        ),
        (
            "sed -i /Cheese/d site/products.txt".into(),
            "passed passed passed passed passed passed failed passed = failed",
            "features",
            "`Every host sells what was built` failed",
        ),
    ];
    for ((change, outcome, stage, reason), number) in cases.into_iter().zip(1..) {
        clone.shell(&format!("git reset -q --hard {sound}; cd pipelines/puppet-web; {change}"));
        clone.push(&[]);
        server.cli("trigger puppet-web").success();
        let run = format!("puppet-web/{number}");
        assert_eq!(server.outcome(&run), outcome, "{:#?}", server.status(&run));
        assert_has(&server.reason(&run, stage), reason);
        assert_eq!(containers.ids(), [""; 0]);
    }
    let runners: BTreeSet<_> =
        server.status("puppet-web/1").stages.into_iter().filter_map(|stage| stage.runner).collect();
    assert_eq!(runners.len(), 2);
}

#[test]
fn the_balancer_example_serves_from_two_servers_then_three_then_two_and_leaves_nothing() {
    let server = Server::start();
    let containers = Containers::new();
    let _runners = [server.runner("one", &["--slots", "1"]), server.runner("two", &["--slots", "1"])];
    let clone = fresh_clone(&server);
    clone.shell(&containers.fill("sed -i 's/environment: trial/environment: FLEET/' pipelines/balancer/pipeline.yml"));
    clone.push(&[]);
    for line in
        ["add clone/pipelines/balancer/pipeline.yml", "env create FLEET --pipeline balancer", "trigger balancer"]
    {
        server.cli(&containers.fill(line)).success();
    }
    // One by one, since on a busy machine the whole takes longer than one wait may.
    for stage in server.status("balancer/1").stages {
        wait_until(&stage.name, || server.stage("balancer/1", &stage.name).status.is_finished());
    }
    assert_eq!(
        server.outcome("balancer/1"),
        format!("{}= passed", "passed ".repeat(9)),
        "{:#?}",
        Vec::from_iter(server.status("balancer/1").stages.into_iter().map(|stage| (stage.name, stage.reason)))
    );
    assert_has(&server.log("balancer/1", "three-answer"), "from /app1/server, /app2/server, /app3/server");
    assert_has(&server.log("balancer/1", "shrink"), "update /front/nginx, because /app1/server has gone");
    assert_eq!((containers.ids(), &server.json("hosts list")["fleets"]), (vec![], &json!([])));
    assert_eq!(server.json(&containers.fill("topology show --environment FLEET"))["topologies"], json!([]));
}

#[test]
fn the_guestbook_goes_through_staging_and_a_gate_to_production_and_is_rolled_back() {
    let server = Server::start();
    let clone = fresh_clone(&server);
    server.cli("add clone/pipelines/guestbook/pipeline.yml").success();
    server.cli("env create staging --pipeline guestbook").success();
    server.cli("env create production --pipeline guestbook --branch main --approval").success();
    server.set_secret("SIGNING_KEY", "--environment production", "the-real-signing-key");
    let _runner = server.runner("one", &[]);
    let current = |environment: &str| server.json(&format!("env show {environment}"))["current"][0].take();
    let front_page = || server.shell("sites/production/current/guestbook");
    let has_likes = || server.shell("sqlite3 sites/production/guestbook.db .tables").contains("likes");
    let to_the_gate = |run: &str| {
        server.cli(&format!("trigger guestbook --param sites={}", server.path("sites").display())).success();
        server.await_reason(run, "migrate-production", "waits for an approval");
        server.json(&format!("review {run}"))
    };

    let first = clone.shell("git rev-parse HEAD");
    assert_eq!(
        to_the_gate("guestbook/1")["migrations"][0]["scripts"],
        json!(["1_entries.sql", "2_guests.sql", "R__front_page.sql"])
    );
    assert!(!server.path("sites/production").exists());
    server.cli("approve guestbook/1 migrate-production --wait").success();
    assert_eq!(front_page(), format!("Guestbook, version {first}\nA guest: Welcome; sign below."));
    let digest = server.stage("guestbook/1", "build").artifacts[0].digest.to_string();
    assert_eq!(
        [&current("staging")["artifacts"][0]["digest"], &current("production")["artifacts"][0]["digest"]],
        [&digest; 2]
    );
    assert_has(&server.read("sites/production/current/guestbook.conf"), "the-real-signing-key");

    let second = clone.push(&[
        ("pipelines/guestbook/db/3_likes.sql", "CREATE TABLE likes (entry INTEGER);\n--//@UNDO\nDROP TABLE likes;"),
        ("pipelines/guestbook/config/applications/guestbook.yml", "title: Visitors"),
    ]);
    let review = to_the_gate("guestbook/2");
    assert_eq!((&review["commits"][0]["commit"], review["commits"].as_array().unwrap().len()), (&json!(second), 1));
    assert_eq!(review["migrations"][0]["scripts"], json!(["3_likes.sql"]));
    assert_has(&server.page("/pipelines/guestbook/runs/2"), "<code>3_likes.sql</code>");
    server.cli("approve guestbook/2 --wait").success();
    assert_has(&front_page(), &format!("Visitors, version {second}"));

    assert_has(
        &server.cli("env rollback production --wait").exits(0).stderr,
        "the schema is ahead of that run by `3_likes.sql`",
    );
    assert_has(&front_page(), &format!("Guestbook, version {first}"));
    let back = current("production");
    assert_eq!(
        (&back["number"], &back["rollback_to"], &back["artifacts"][0]["digest"]),
        (&json!(3), &json!(1), &json!(digest))
    );
    assert_eq!(server.outcome("guestbook/3"), "passed passed = passed");
    assert!(has_likes());
    assert_has(&server.page("/environments/production"), "The schema is ahead");

    server.cli("env rollback production --to 1 --undo-migrations --wait").success();
    assert!(!has_likes());
    assert_eq!(server.json("env show production")["schemas"][0]["ahead"], json!([]));
}

#[test]
fn the_monorepo_builds_only_what_has_changed_and_the_projects_own_pipeline_starts() {
    let sandbox = Sandbox::new();
    fresh_clone(&sandbox);
    let ran = || {
        let run =
            sandbox.run(&mut sandbox.pipeline(&["run", "clone/pipelines/monorepo/pipeline.yml", "--json"])).json();
        let fresh =
            run["stages"].as_array().unwrap().iter().filter(|stage| stage["attempts"][0]["reused_from"].is_null());
        fresh.map(|stage| stage["name"].as_str().unwrap().replace("pipelines/monorepo/", "")).collect::<Vec<_>>()
    };
    assert_eq!([ran().len(), ran().len()], [8, 0]);
    sandbox.shell("echo '# more' >> clone/pipelines/monorepo/basket/basket.awk");
    assert_eq!(ran(), ["basket:build", "basket:test", "bundle"]);

    sandbox.shell(&format!(
        "cd {}; cp -r .pipeline.yml *.toml Cargo.lock cli core docker fuzz runner server steps store topology $T/clone",
        project().display()
    ));
    sandbox.run(&mut sandbox.pipeline(&["run", "clone/.pipeline.yml", "--to", "format"])).success();
}
