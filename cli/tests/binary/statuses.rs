//! Commit statuses and the set-up of a forge, against a stand-in that keeps the rules which each vendor documents.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{FORGE_TOKEN, ForgeApi, Hook, Repository, Server, assert_has, assert_lacks, wait_until};

const KINDS: [&str; 4] = ["github", "gitea", "gitlab", "bitbucket"];
const PLAIN: &str = "source: { git: shop.git, poll: never, pull_requests: true }\nstages: { a: { run: 'true' } }";

#[test]
fn each_forge_hears_of_a_run_in_its_own_words_and_within_its_limits() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[]);
    let expected = [
        "pending failure pending success",
        "pending failure pending success",
        "pending running failed pending running success",
        "INPROGRESS FAILED INPROGRESS SUCCESSFUL",
    ];
    for (kind, expected) in KINDS.into_iter().zip(expected) {
        let name = format!("{kind}-{}", "long".repeat(12));
        let stages = ["a", "b", "c"].map(|it| format!("{}: {{ run: $CODE }}", it.repeat(60))).join(", ");
        server.add(&format!(
            "name: {name}\nsource: {{ git: shop.git }}\nparams: {{ CODE: 'false' }}\nstages: {{ {stages} }}"
        ));
        let forge = ForgeApi::of(&server, &name, kind, "");
        server.cli(&format!("trigger {name} --wait")).exits(1);
        server.cli(&format!("trigger {name} --wait --param CODE=true")).success();
        assert_eq!(ForgeApi::drained(&server, &name), Value::Null);
        assert_eq!(forge.states(), expected);
    }
}

#[test]
fn each_stage_has_a_status_and_only_a_condition_or_an_allowed_failure_makes_it_a_success() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let commit = Repository::new(&server, "shop").push(&[]);
    server.add(
        "
source: { git: shop.git }
stages:
  lint: { run: 'false', allow_failure: true }
  nightly: { run: 'false', only: { events: schedule } }
  test: { run: 'test -e $T/fixed' }
  zip: { needs: test, run: 'true' }",
    );
    let forge = ForgeApi::of(&server, "shop", "github", "");
    server.cli("forge shop --stage-statuses").success();
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(
        forge.summary(&server, &commit),
        "shop=failure, shop: lint=success, shop: nightly=success, shop: test=failure, shop: zip=error"
    );
    server.write("fixed", "");
    server.cli("retry shop/1 test --wait").success();
    let latest = forge.latest(&server, &commit);
    assert!(latest.values().all(|status| status["state"] == "success"), "{latest:?}");
    assert_eq!(latest["shop"]["description"], "shop/1 passed with a warning: allowed failure of lint");
    assert_has(latest["shop: zip"]["target_url"].as_str().unwrap(), "/pipelines/shop/runs/1/stages/zip");
}

#[test]
fn statuses_keep_their_order_through_a_rate_limit_an_outage_and_a_crash() {
    let mut server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[]);
    server.add(PLAIN);
    let forge = ForgeApi::of(&server, "shop", "github", "");
    forge.state().calls.clear();
    forge.state().refusals = vec!["502 Bad Gateway", "403 Forbidden\r\nRetry-After: 3"];
    server.cli("trigger shop --wait").success();
    wait_until("the refusal", || server.cli("forge shop").success().contains("github answered"));
    server.restart();
    assert_eq!(ForgeApi::drained(&server, "shop"), Value::Null);
    let calls = forge.state().calls.clone();
    assert!(calls[1] - calls[0] >= Duration::from_secs(3), "it should wait as long as it was asked to");
    assert_eq!(forge.states(), "pending success");

    // One that can never be taken holds up none after it, and does not follow them when it is tried again.
    forge.state().refusals = vec!["422 Unprocessable"];
    server.cli("trigger shop --wait").success();
    assert_eq!(ForgeApi::drained(&server, "shop"), Value::Null);
    forge.connect(&server, "shop", FORGE_TOKEN, "").success();
    assert_eq!(ForgeApi::drained(&server, "shop"), Value::Null);
    assert_eq!(forge.states(), "pending success pending success");
    forge.state().refusals = vec!["422 Unprocessable"; 3];
    server.cli("trigger shop --wait").success();
    let trouble = ForgeApi::drained(&server, "shop").to_string();
    assert_has(&trouble, "422");
    assert_lacks(&trouble, FORGE_TOKEN);
    assert_has(&server.cli("forge shop --remove").success(), "reports to no forge");
}

#[test]
fn statuses_that_a_bad_token_could_not_send_go_out_once_it_is_replaced() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[]);
    server.add(PLAIN);
    let forge = ForgeApi::of(&server, "shop", "gitlab", "");
    assert_has(&server.cli("doctor").stdout, "shop reports on team/shop");
    for has_expired in [true, false] {
        let commit = shop.push(&[]);
        forge.state().token = if has_expired { "the-new-token" } else { FORGE_TOKEN }.into();
        forge.state().is_read_only = !has_expired;
        server.cli("trigger shop --wait").success();
        wait_until("the notice", || server.page("/pipelines/shop").contains("no longer accepts the token"));
        assert_has(
            &server.cli("doctor").exits(1).stdout,
            "replace the credentials with `pipeline forge shop --kind gitlab`",
        );
        forge.state().token = FORGE_TOKEN.into();
        forge.state().is_read_only = false;
        forge.connect(&server, "shop", FORGE_TOKEN, "").success();
        assert_eq!(forge.summary(&server, &commit), "shop=success");
        assert_lacks(&server.page("/pipelines/shop"), "no longer accepts");
    }
}

#[test]
fn one_command_checks_the_token_and_keeps_one_webhook_up_to_date() {
    let server = Server::start();
    Repository::new(&server, "shop").push(&[]);
    server.add(PLAIN);
    for kind in KINDS {
        let forge = ForgeApi::start(&server, kind);
        assert_has(&forge.connect(&server, "shop", "wrong", "").exits(1).stderr, "no status can be posted");
        forge.state().is_read_only = true;
        assert_has(&forge.connect(&server, "shop", FORGE_TOKEN, "").exits(1).stderr, "403");
        forge.state().is_read_only = false;
        assert_has(&forge.connect(&server, "shop", FORGE_TOKEN, "--no-webhook").exits(0).stderr, "allows statuses");
        assert_eq!(forge.state().webhooks.len(), 0);
        forge.connect(&server, "shop", FORGE_TOKEN, "").success();
        server.cli("hook shop --rotate").success();
        server.cli("forge shop --check").success();
        let secret = Hook::of(&server).secret;
        let state = forge.state();
        let hooks = Vec::from_iter(state.webhooks.iter().filter(|hook| !hook.is_null()).map(Value::to_string));
        assert_eq!((hooks.len(), state.statuses.len()), (1, 0), "{kind}");
        assert_has(&hooks[0], &secret);
        assert_has(&hooks[0], &format!("{}/hooks/{kind}/shop", server.url));
    }
}

#[test]
fn gitlab_gets_a_ref_for_a_fork_and_bitbucket_the_branch_of_a_pull_request() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[]);
    server.add(PLAIN);
    let hook = Hook::of(&server);
    let gitlab = ForgeApi::of(&server, "shop", "gitlab", "");
    let of_fork = shop.shell("git checkout -qb fork; git commit -qm Fork --allow-empty; git rev-parse HEAD");
    shop.shell("git push -q origin HEAD:refs/merge-requests/3/head");
    hook.pushed("merge-requests/3/head", &of_fork);
    assert_eq!(gitlab.latest(&server, &of_fork)["shop"]["ref"], "refs/merge-requests/3/head");

    let bitbucket = ForgeApi::of(&server, "shop", "bitbucket", "");
    let branch = "feature/a-name-that-goes-on-for-longer-than-an-error-message-would-care-to-quote-it-in-full";
    shop.shell(&format!("git checkout -qb {branch} main"));
    let commit = shop.push(&[]);
    let end = |name| json!({ "branch": { "name": name }, "repository": { "full_name": "team/shop" } });
    let body =
        json!({ "pullrequest": { "id": 4, "state": "OPEN", "source": end(branch), "destination": end("main") } });
    server.outcome(&hook.deliver(hook.request("bitbucket", "pullrequest:created", body.to_string())));
    assert_eq!(bitbucket.latest(&server, &commit)["shop"]["refname"], branch);
}

#[test]
fn a_schedule_reports_on_an_unchanged_commit_only_when_the_result_changes() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[]);
    let file = "source: { git: shop.git }\ntriggers: { cron: '0 3 * * *' }\nstages: { a: { run: 'test ! -e $T/bug' } }";
    server.add(file);
    let forge = ForgeApi::of(&server, "shop", "github", "");
    forge.state().status_limit = 5;
    for number in 1..=5 {
        server.shell(if number == 4 { "touch bug" } else { "rm -f bug" });
        // Each time another schedule, whose last slot is then made up for.
        server.add(&file.replace("0 3", &format!("{number} 3")));
        server.sql("UPDATE schedule_marks SET done_until = 0");
        server.add(&file.replace("0 3", &format!("{number} 3")));
        wait_until("the scheduled run", || server.runs("shop").len() == number);
        server.outcome(&format!("shop/{number}"));
    }
    assert_eq!(ForgeApi::drained(&server, "shop"), Value::Null);
    assert_eq!(forge.states(), "pending success failure success");
}
