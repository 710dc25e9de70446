//! Several servers on one PostgreSQL and one bucket, which is moto's. `chaos` has them fail.

use std::collections::BTreeSet;

use serde_json::json;

use crate::harness::{
    Hook, Mailbox, Repository, Sandbox, Server, Shared, assert_has, assert_lacks, postgres_database, wait_until,
};

const SHOP: &str = r#"
source: { poll: never }
stages:
  build:
    secrets: [KEY]
    run: echo "first $KEY"; hold build; seq 20000; head -c 14000000 /dev/urandom > app; sha256sum app > sum
    artifacts: { app: [app, sum] }
  test: { needs: build, inputs: app, secrets: [KEY], run: 'sha256sum -c sum; test "$KEY" = the-real-key' }
"#;

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn what_goes_in_through_one_server_comes_out_of_another() {
    let shared = Shared::new();
    let [one, two, three] = std::thread::scope(|scope| {
        [(); 3].map(|()| scope.spawn(|| shared.server(""))).map(|starting| starting.join().unwrap())
    });
    Repository::new(&one, "shop").push(&[(".pipeline.yml", SHOP)]);
    one.cli("add --repo shop.git").success();
    three.set_secret("KEY", "--pipeline shop", "the-real-key");
    one.cli("trigger shop").success();
    // No other server has fetched it, and none can now.
    one.shell("rm -rf shop.git");
    drop(one);

    let _runner = two.runner("one", &[]);
    two.reached("build", 1);
    let mut follower = three.spawn(&mut three.client(&["logs", "shop/1", "build", "--follow"]));
    wait_until("the live log", || follower.stdout().contains("first ***"));
    two.release("build");
    assert_has(&follower.wait().success(), "19999\n20000\n");
    assert_eq!(three.outcome("shop/1"), "passed passed = passed");
    three.cli("artifact get shop/1 app --out got").success();
    assert_eq!(three.shell("cd got; sha256sum -c sum; find ../data -path '*blobs/*'"), "app: OK");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn schedules_webhooks_and_rungs_act_once_and_outlive_the_server_that_did_them() {
    let shared = Shared::new();
    let mailbox = Mailbox::new("none");
    let config = format!("lease = '20s'\n{}", mailbox.config);
    let [first, second, third] = [(); 3].map(|()| shared.server(&config));
    let _runner = third.runner("one", &[]);
    second.add("name: nightly\ntriggers: [{ cron: '* * * * *' }]\nstages: { a: { run: 'true' } }");
    let repository = Repository::new(&third, "shop");
    let file = "source: { poll: never }\nbisect: false\nstages: { test: { run: 'test ! -e bug' } }
escalation: [{ notify: [team@example.org] }, { after: 10s, notify: [lead@example.org] }]";
    repository.push(&[(".pipeline.yml", file)]);
    third.cli("add --repo shop.git").success();
    let hooks = [&first, &second, &third].map(Hook::of);
    let commit = repository.push(&[("bug", "")]);
    let outcomes = std::thread::scope(|scope| {
        hooks.each_ref().map(|hook| scope.spawn(|| hook.pushed("heads/main", &commit))).map(|it| it.join().unwrap())
    });
    assert!(outcomes.contains(&"shop/1".into()), "{outcomes:?}");
    wait_until("the first rung", || second.json("notify list shop")["notifications"][0]["state"] == "delivered");

    // It started first, so the background work is its own.
    drop(first);
    mailbox.await_mail("lead", "shop");
    second.outcome("nightly/1");
    assert_eq!((third.runs("shop").len(), mailbox.to("team").len(), mailbox.to("lead").len()), (1, 1, 1));
    let minutes = Vec::from_iter(third.runs("nightly").iter().map(|run| run.created_at.0 / 60_000));
    assert_eq!(BTreeSet::from_iter(&minutes).len(), minutes.len());
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn commits_that_the_database_has_forgotten_are_shared_again() {
    let shared = Shared::new();
    let first = shared.server("");
    let repository = Repository::new(&first, "shop");
    repository.push(&[(".pipeline.yml", "source: { poll: never }\nstages: { a: { run: git fsck --full } }")]);
    first.cli("add --repo shop.git").success();
    let trigger = |file| (repository.push(&[(file, "")]), first.cli("trigger shop").success());
    ["a", "b"].into_iter().for_each(|file| drop(trigger(file)));
    // As after a restore.
    first.shell(&format!("psql {} -c 'DELETE FROM packs WHERE number > 1'", shared.variables["PIPELINE_DATABASE"]));
    trigger("c");
    first.shell("rm -rf shop.git");

    let second = shared.server("");
    let _runner = second.runner("one", &[]);
    assert_eq!(["shop/2", "shop/3"].map(|run| second.outcome(run)), ["passed = passed"; 2]);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_server_with_another_key_or_another_store_is_refused() {
    let shared = Shared::new();
    let _first = shared.server("");
    let sandbox = Sandbox::new();
    let start = |config: &str, (name, value): (&str, &str)| {
        sandbox.write("it.toml", config);
        let mut command = sandbox.pipeline(&["server", "--listen", "127.0.0.1:0", "--config", "it.toml"]);
        sandbox.run(command.envs(&shared.variables).env(name, value))
    };
    let key = format!("secret_key_file = '{}'", shared.key_file);
    start("", ("A", "")).refused("give every server the same `secret_key_file`");
    start(&key, ("PIPELINE_BLOBS", "s3://bucket/other")).refused("not the one that the database goes with");
    start(&key, ("PIPELINE_BLOBS", "")).refused("not the one that the database goes with");
    start(&key, ("PIPELINE_DATABASE", &postgres_database())).refused("goes with another database");
    start(&key, ("PIPELINE_BLOBS", "gs://bucket")).refused("neither a folder nor s3://");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn an_installation_moves_whole_from_sqlite_and_goes_on() {
    let shared = Shared::new();
    let mut old = Server::on_sqlite(Sandbox::new(), crate::harness::BINARY);
    let file = format!(
        "{SHOP}  release: {{ needs: test, inputs: app, environment: live, run: 'test -e .pipeline.yml; sha256sum -c sum' }}"
    );
    let repository = Repository::new(&old, "shop");
    repository.push(&[(".pipeline.yml", &file), ("é", "")]);
    for line in ["add --repo shop.git", "env create live --pipeline shop --approval", "share shop --priority 2"] {
        old.cli(line).success();
    }
    old.set_secret("KEY", "--pipeline shop", "the-real-key");
    old.release("build");
    let runner = old.runner("one", &[]);
    let token = old.token("reader --role viewer");
    old.cli("trigger shop").success();
    old.await_reason("shop/1", "release", "waits for an approval");
    let told = |server: &Server| {
        let lines =
            ["status shop/1", "env show live", "token list", "audit", "share shop", "artifact trace shop/1 app"];
        (lines.map(|line| server.json(line)), server.log("shop/1", "build"))
    };
    drop(runner);
    let before = told(&old);
    let transfer = |old: &Server| {
        old.run(old.pipeline(&["admin", "transfer", "--data", "data", "--json"]).envs(&shared.variables))
    };
    transfer(&old).refused("another server");
    old.process.kill();
    let done = transfer(&old).json();
    assert_eq!((&done["repositories"], &done["damaged"]), (&json!(1), &json!([])));
    transfer(&old).refused("the new database is in use");
    std::fs::copy(old.path("data/secret-key"), &shared.key_file).unwrap();
    old.shell("rm -rf data; mv shop.git away.git");

    let new = shared.server("");
    assert_eq!(told(&new), before);
    new.cli_as(&token, "status shop/1").success();
    new.release("build");
    let _runner = new.runner("two", &[]);
    new.cli("approve shop/1 --wait").success();
    old.shell("mv away.git shop.git");
    assert_eq!(new.cli("trigger shop --to test --wait").exits(0).stdout.lines().next(), Some("shop/2"));
    assert_lacks(&new.log("shop/2", "build"), "the-real-key");
}
