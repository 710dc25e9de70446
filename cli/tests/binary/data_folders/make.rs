//! Makes this version's data folder. A feature that stores something new gets a line here.

use rustix::process::Signal;

use crate::harness::{
    BINARY, Containers, Hook, Mailbox, Posts, Provider, Repository, Sandbox, Server, project, wait_until,
};

pub const PASSWORD: &str = "a pässword of some length";

/// They are empty at rest, or on one server with SQLite.
const MAY_BE_EMPTY: [&str; 5] = ["blob_holds", "installation", "loose_artifacts", "loose_chunks", "packs"];

const SHOP: &str = r#"
group: web
source: { poll: never }
params: { SIZE: small }
settings: config
budget: 1h
include: [lib/stages.yml]
templates: { say: { params: { WORD: }, run: 'echo "$WORD $OS"' } }
stages:
  build:
    run: mkdir -p dist deps; cp version dist; seq 2000; echo "VERSION=$(cat version)" >> "$PIPELINE_OUTPUT"
    artifacts: { app: dist/ }
    cache: { paths: deps/, key: .pipeline.yml }
  test: { extends: say, with: { WORD: é }, matrix: { OS: [debian, fedora] }, needs: [build, "lib:check"] }
  release:
    needs: [test]
    inputs: [app]
    environment: live
    secrets: [KEY]
    steps:
      - migrate: { url: "sqlite://live.db", path: db }
      - echo "$(cat dist/version) with $KEY in $CITY"
"#;

const BRITTLE: &str = r#"
source: { poll: never }
escalation: [{ notify: [culprits, { webhook: "POSTS/hook" }], stop_the_line: true }]
stages:
  test:
    retries: 1
    reports: { junit: junit.xml, access_log: access.log }
    run: |
      echo '127.0.0.1 - - [10/Oct/2026:13:55:36 +0200] "GET / HTTP/1.1" 200 1' > access.log
      if [ "$PIPELINE_ATTEMPT" = 1 ]; then result='<failure message="now and then"/>'; fi
      echo "<testsuite><testcase name='flaky'>$result</testcase></testsuite>" > junit.xml
      [ -z "$result" ] && [ ! -e bug ]
"#;

const HOSTS: &str = r#"
source: { poll: never }
stages:
  check: { steps: [{ puppet_check: { path: puppet } }, { features: { path: features } }] }
  boxed: { image: { name: "IMAGE", memory: 256MiB }, run: "true" }
  apply:
    steps:
      - provision: { fleet: FLEET, provider: docker, image: "IMAGE", keep: true, hosts: [{ roles: [motd] }] }
      - puppet_apply: { fleet: FLEET, modules: { motd: { git: "MODULE" } } }
  topology: { environment: FLEET, steps: [{ topology: { path: model } }] }
"#;

#[test]
#[ignore = "scripts/make-data-folder runs it"]
fn a_data_folder_that_uses_every_feature() {
    let provider = Provider::start();
    let mailbox = Mailbox::new("none");
    let posts = Posts::new();
    let containers = Containers::new();
    let config = format!("notify_allow = ['127.0.0.1']\n{}{}", mailbox.config, provider.config("staff = 'viewer'"));
    let mut server = Server::with_variables(Sandbox::new(), BINARY, &config, &[], Default::default());
    let mut runner = server.runner("builder", &["--label", "linux"]);

    provider.register(&server.url);
    provider.put_account("one", "visitor", &["staff"]);
    provider.log_in(&server.url, "one").expect(303);
    server.run_with_input(&mut server.client(&["user", "add", "rené", "--role", "operator"]), PASSWORD).success();
    server.write("token", server.token("reader --role viewer --pipeline shop"));

    deploy(&server);
    go_red(&server, &posts);
    make_hosts(&server, &containers);
    server.add("name: nightly\ntriggers: [{ cron: '0 2 * * *', timezone: Europe/Paris }]\nstages: { a: { run: x, runs_on: gpu } }");
    for line in [
        "trigger nightly",
        "cancel nightly/1",
        "pause nightly",
        "share shop --priority 2 --concurrency 4",
        "secret rotate-key",
    ] {
        server.cli(line).success();
    }
    wait_until("the messages to be delivered", || server.page("/metrics").contains("pipeline_messages_waiting 0\n"));
    runner.signal(Signal::TERM);
    runner.wait().success();

    let key = server.answer("/provenance-key");
    let mut answers = server.answers();
    answers.insert("/provenance-key".into(), key);
    server.write("answers.json", serde_json::to_string(&answers).unwrap());
    server.process.signal(Signal::TERM);
    server.process.wait().success();
    for table in
        server.shell("sqlite3 data/pipeline.db .tables").split_whitespace().filter(|it| !MAY_BE_EMPTY.contains(it))
    {
        assert_ne!(
            server.shell(&format!("sqlite3 data/pipeline.db 'SELECT COUNT(*) FROM {table}'")),
            "0",
            "nothing uses `{table}`"
        );
    }
    let archive = project().join(concat!("cli/tests/data-folders/", env!("CARGO_PKG_VERSION"), ".tar.gz"));
    server.shell(&format!("tar czf {} --owner=0 --group=0 --numeric-owner data answers.json token", archive.display()));
}

/// Leaves shop/1 expired, shop/2 pinned, shop/3 rolled back by shop/4, and shop/5 at the gate of a frozen environment.
fn deploy(server: &Server) {
    let repository = Repository::new(server, "shop");
    let first = repository.push(&[
        (".pipeline.yml", SHOP),
        ("version", "1"),
        ("lib/stages.yml", "stages: { check: { run: echo checked, reuse: true } }"),
        ("config/environments/live.yml", "city: Zürich"),
        ("db/1_items.sql", "CREATE TABLE items (id INTEGER);\n--//@UNDO\nDROP TABLE items;"),
    ]);
    server.cli("add --repo shop.git").success();
    server
        .add("name: docs\ntriggers: [{ upstream: shop }]\nstages: { a: { inputs: shop/app, run: cat dist/version } }");
    server.cli("env create live --pipeline shop --branch main --approval").success();
    server.set_secret("KEY", "--environment live", "the-key-of-live");
    server.set_secret("KEY", "--pipeline shop", "the-key-of-shop");
    let to_the_gate = |run: &str| drop(server.await_reason(run, "release", "waits for an approval"));

    assert_eq!(Hook::of(server).pushed("heads/main", &first), "shop/1");
    to_the_gate("shop/1");
    server.cli("reject shop/1 --reason untested").success();
    for number in [2, 3] {
        repository.push(&[("version", &number.to_string())]);
        server.cli(&format!("trigger shop --param SIZE=large --idempotency-key {number}")).success();
        to_the_gate(&format!("shop/{number}"));
        server.cli(&format!("approve shop/{number} --wait")).success();
        server.outcome(&format!("docs/{}", number - 1));
    }
    server.cli("env rollback live --reason slow --wait").success();
    repository.push(&[("version", "4")]);
    server.cli("trigger shop").success();
    to_the_gate("shop/5");
    for line in ["pin shop/2", "env freeze live --reason holiday", "admin prune --count 2"] {
        server.cli(line).success();
    }
    assert!(server.status("shop/1").expired_at.is_some());
}

fn go_red(server: &Server, posts: &Posts) {
    let repository = Repository::new(server, "brittle");
    repository.push(&[(".pipeline.yml", &BRITTLE.replace("POSTS", &posts.url))]);
    server.cli("add --repo brittle.git").success();
    let forge = ["forge", "brittle", "--kind", "github", "--api", &posts.url, "--repository", "team/brittle"];
    server.run_with_input(&mut server.client(&forge), "the-forge-token").success();
    server.cli("trigger brittle --wait").success();
    repository.push(&[("bug", "")]);
    repository.push(&[("more", "")]);
    server.cli("trigger brittle --wait").exits(1);
    let id = server.json("break list")["breaks"][0]["id"].as_i64().unwrap();
    server.await_break(id, |it| it.culprit.is_some() && it.stops_line);
    server.cli("break override brittle --reason urgent").success();
    server.cli("tests quarantine brittle flaky --reason timing").success();
    // A claim would run out, and the folder then tell of that.
    server.cli("break claim brittle --note looking").success();
    server.cli("break release brittle").success();
}

fn make_hosts(server: &Server, containers: &Containers) {
    let module = Repository::new(server, "motd");
    module.push(&[("manifests/init.pp", "class motd { file { '/etc/motd': content => 'hello' } }")]);
    Repository::new(server, "hosts").push(&[
        (".pipeline.yml", &containers.fill(HOSTS).replace("MODULE", &module.url)),
        ("puppet/manifests/site.pp", "file { \"/a\": }\n"),
        ("features/a.feature", "Feature: A\n  Scenario: B\n    Given it\n"),
        ("features/steps.rb", "Given('it') {}\n"),
        (
            "model/descriptor/application.properties",
            "name = shop\nversion = 1.0\ndsl-id = roboconf-1.0\ngraph-entry-point = main.graph\ninstance-entry-point = main.instances\n",
        ),
        ("model/graph/main.graph", "VM {\ninstaller: target;\nchildren: App;\n}\nApp {\ninstaller: logger;\nexports: ip;\n}\n"),
        ("model/instances/main.instances", "instance of VM {\nname: vm;\ninstance of App {\nname: app;\n}\n}\n"),
        ("model/commands/rest.commands", "stop all /vm/app\n"),
        ("model/targets.yml", &containers.fill("default: { provider: docker, image: 'IMAGE' }")),
    ]);
    for line in [
        "add --repo hosts.git",
        "env create FLEET --pipeline hosts",
        "trigger hosts --wait",
        "topology run rest --environment FLEET --wait",
    ] {
        server.cli(&containers.fill(line)).success();
    }
}
