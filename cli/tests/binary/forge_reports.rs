//! What a forge is told beyond statuses: check runs of a GitHub App, and the comment on a pull request.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{ForgeApi, Hook, Repository, Server, assert_has, assert_lacks};

const REPORT: &str = r#"<testsuite><testcase classname="cart" name="adds"/>
<testcase classname="cart" name="tells @team ``` &lt;img src=x&gt;"><failure message="1 != 2&#10;/close">
  File "/usr/lib/python3/unittest/case.py", line 57, in run
  File "/builds/workspace/tests/test_cart.py", line 12, in test_tells</failure></testcase></testsuite>"#;

#[test]
fn an_app_fetches_with_tokens_that_it_renews_and_reports_checks_with_annotations() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let file = "
source: { poll: never }
stages:
  check: { steps: [puppet_check: { path: puppet }] }
  test: { run: 'test -e $T/fixed', reports: { junit: report.xml } }";
    let manifest = format!("{}file {{ '/x':\n  ensure => ,\n}}\n", "# A comment\n".repeat(2));
    let commit = shop.push(&[
        (".pipeline.yml", file),
        ("report.xml", REPORT),
        ("tests/test_cart.py", ""),
        ("puppet/manifests/site.pp", &manifest),
    ]);
    server.shell("openssl genrsa -traditional -out app.pem 2048; openssl genrsa -out other.pem 2048");
    let forge = ForgeApi::start(&server, "github");
    // So short that each call needs a new one. The stand-in takes only the latest.
    forge.state().app_token_lifetime = Duration::from_secs(60);
    let add = |key: &str| {
        server.cli(&format!("add --repo {0}/team/shop.git --api {0}/api --app-id 12 --app-key {key}", forge.url))
    };
    add("server.toml").refused("not an RSA key");
    add("other.pem").refused("as the GitHub App: github answered 401");
    assert_has(&add("app.pem").exits(0).stderr, "The forge's webhook calls");
    let issued = forge.state().app_tokens.len();
    assert!(issued > 2, "{issued}");

    forge.state().app_token_lifetime = Duration::from_secs(3600);
    server.cli("trigger shop --wait").exits(1);
    let checks = forge.latest(&server, &commit);
    assert_eq!(forge.state().app_tokens.len(), issued + 1);
    assert_eq!(forge.summary(&server, &commit), "shop=failure, shop: check=failure, shop: test=failure");
    let place = |name: &str| {
        let first = &checks[name]["output"]["annotations"][0];
        json!([first["path"], first["start_line"], first["annotation_level"]])
    };
    assert_eq!(place("shop: test"), json!(["tests/test_cart.py", 12, "failure"]));
    assert_eq!(place("shop: check"), json!(["puppet/manifests/site.pp", 4, "failure"]));
    assert_eq!(Vec::from_iter(checks.values().map(|check| check["id"].as_u64() < Some(3))), [true; 3]);

    // GitHub has revoked the token before its time.
    forge.state().app_tokens.push("another".into());
    server.write("fixed", "");
    server.cli("retry shop/1 test --wait").exits(1);
    assert_eq!(forge.summary(&server, &commit), "shop=failure, shop: check=failure, shop: test=success");
    assert!(!server.stores("ghs_") && !server.stores("PRIVATE KEY"));
}

#[test]
fn one_comment_tells_of_failures_catalog_changes_and_migrations_and_peoples_text_stays_text() {
    let file = "
source: { poll: never, pull_requests: true, branches: [main, topic] }
stages:
  test: { run: 'test ! -e report.xml', reports: { junit: '*.xml' } }
  diff: { only: { paths: puppet/ }, steps: [puppet_diff: { path: puppet, from: main }] }
  deploy: { only: { branches: main }, environment: live, steps: [migrate: { path: db, url: 'sqlite://${T}/app.db' }] }";
    for kind in ["github", "gitlab", "gitea"] {
        let server = Server::start();
        let _runner = server.runner("one", &[]);
        let shop = Repository::new(&server, "shop");
        let site = |text: &str| format!("node default {{ file {{ '/motd': content => \"{text}\\n\" }} }}");
        // Puppet takes seconds to load, and what it finds does not depend on the forge.
        let has_diff = kind == "github";
        let file = Vec::from_iter(file.lines().filter(|line| has_diff || !line.contains("puppet"))).join("\n");
        shop.push(&[
            (".pipeline.yml", &file),
            ("passing.xml", "<testsuite><testcase name='a'/></testsuite>"),
            ("puppet/manifests/site.pp", &site("Hello")),
            ("db/1_users.sql", "CREATE TABLE users (id int);"),
        ]);
        server.cli("add --repo shop.git").success();
        server.cli("env create live --pipeline shop").success();
        let hook = Hook::of(&server);
        let forge = ForgeApi::of(&server, "shop", kind, "--comment");
        server.cli("trigger shop --wait").success();
        let comments = || {
            assert_eq!(ForgeApi::drained(&server, "shop"), Value::Null);
            forge.state().comments.clone()
        };

        // The branch's run has ended before the pull request is opened.
        shop.shell("git checkout -qb topic");
        let changes = [("report.xml", REPORT), ("db/2_drop.sql", "DROP TABLE users;")];
        let head = shop.push(&[changes[0], changes[1], ("puppet/manifests/site.pp", &site("Hello @all"))]);
        server.outcome(&hook.pushed("heads/topic", &head));
        assert_eq!(comments().len(), 0);
        shop.shell("git push -q origin HEAD:refs/pull/5/head");
        hook.opened(5, "topic");
        let first = comments().remove(0);
        let text = first["body"].as_str().unwrap();
        assert_eq!(first["on"], "5");
        ["**Stage** ` test ` **failed:**", "tells @team", "2_drop.sql", "warning: "]
            .iter()
            .for_each(|part| assert_has(text, part));
        assert_lacks(text, "1_users.sql");
        assert_eq!(text.contains("+Hello @all"), has_diff, "{text}");
        let outside_blocks: String = text.split("```\n").step_by(2).collect();
        let outside_code: String = outside_blocks.split('`').step_by(2).collect();
        assert!(!outside_code.contains(['@', '<']) && !text.lines().any(|line| line.starts_with('/')), "{text}");

        let fix = |change: &str| {
            let head = shop.shell(&format!(
                "{change}; git commit -qam Fix --allow-empty; git push -q origin HEAD HEAD:refs/pull/5/head; git rev-parse HEAD"
            ));
            server.outcome(&hook.pushed("heads/topic", &head));
            comments()
        };
        let updated = fix("git rm -q report.xml");
        assert_eq!(updated.len(), 1);
        assert_has(updated[0]["body"].as_str().unwrap(), "): passed\n");
        forge.state().comments[0] = Value::Null;
        assert_eq!(fix("true").len(), 2);
    }
}
