//! Environments: who may deploy, gates, locks, order, freezes and rollbacks.

use serde_json::json;

use crate::harness::{ADMIN_TOKEN, Process, Repository, Server, assert_has, assert_lacks, both_databases, wait_until};

const TWO_STEPS: &str = r#"
params: { BUILD: "true", DEPLOY: "true" }
stages:
  build:
    run: $BUILD; echo "$PIPELINE_RUN" > app; echo "TAG=v$PIPELINE_RUN" >> "$PIPELINE_OUTPUT"; echo built >> "$T/builds"
    artifacts: { app: app }
  migrate: { needs: build, environment: live, run: 'echo "m$PIPELINE_RUN" >> "$T/live"' }
  check: { needs: migrate, run: $DEPLOY }
  deploy: { needs: check, environment: live, inputs: app, run: 'echo "d$(cat app)$TAG" >> "$T/live"' }
"#;

fn shop_on(server: Server, yaml: &str, rules: &str) -> (Server, Process) {
    server.add(yaml);
    server.cli(&format!("env create live --pipeline shop{rules}")).success();
    let runner = server.runner("one", &["--slots", "8"]);
    (server, runner)
}

fn shop(yaml: &str, rules: &str) -> (Server, Process) {
    shop_on(Server::start(), yaml, rules)
}

fn trigger_with(server: &Server, param: &str) {
    server.run(&mut server.client(&["trigger", "shop", "--param", param])).success();
}

fn live(server: &Server) -> String {
    server.read("live").split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_file_cannot_give_itself_an_environment_its_secrets_or_its_runners() {
    let server = Server::start();
    let repository = Repository::new(&server, "shop");
    let file = "stages:\n  deploy: { environment: live, secrets: KEY, run: 'echo $KEY $PIPELINE_ENVIRONMENT > $T/live' }\n  \
                peek: { secrets: KEY, run: 'echo $KEY > $T/peek' }\n";
    repository.push(&[(".pipeline.yml", file)]);
    server.cli("add --repo shop.git").success();
    server.set_secret("KEY", "--pipeline shop", "for-all-stages");
    server.set_secret("KEY", "--environment live", "for-live-alone");
    let _plain = server.runner("plain", &[]);
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/1", "deploy"), "there is no environment `live`");

    server.cli("env create live --pipeline other --branch main --runs-on inside").success();
    server.cli("retry shop/1 deploy --wait").exits(1);
    assert_has(&server.reason("shop/1", "deploy"), "`shop` may not deploy to `live`");

    server.cli("env create live --pipeline shop").success();
    server.cli("retry shop/1 deploy").success();
    server.await_reason("shop/1", "deploy", "no online runner has the label `inside`");
    let _inside = server.runner("inside", &["--label", "inside"]);
    assert_eq!(server.outcome("shop/1"), "passed passed = passed");
    assert_eq!((live(&server), server.read("peek")), ("for-live-alone live".into(), "for-all-stages\n".into()));

    repository.shell("git push -q origin main:topic");
    server.cli("trigger shop --ref topic --wait").success();
    assert_eq!(server.reason("shop/2", "deploy"), "`live` takes only `main`");

    server.cli("env set live --branch=").success();
    repository.shell("git commit -q --allow-empty -m Fork; git push -q origin HEAD:refs/pull/1/head");
    server.cli("trigger shop --ref refs/pull/1/head --to deploy --wait").success();
    assert_eq!(server.reason("shop/3", "deploy"), "a commit from a fork deploys nowhere");
}

#[test]
fn a_gate_holds_no_runner_outlasts_a_restart_and_records_who_and_why() {
    let (mut server, _runner) = shop(TWO_STEPS, " --approver ann,bob");
    let [ann, eve] = ["ann", "eve"].map(|name| server.token(&format!("{name} --role operator")));
    server.cli("trigger shop").success();
    server.await_reason("shop/1", "migrate", "waits for an approval by ann or bob");
    assert_eq!(
        (server.status("shop/1").status.as_str(), &server.json("runners")["runners"][0]["busy"]),
        ("blocked", &json!(0))
    );
    server.restart();

    assert_has(&server.cli_as(&eve, "approve shop/1 migrate").exits(2).stderr, "`eve` is not among them");
    assert_has(&server.cli("approve shop/1").exits(2).stderr, "`admin` is not among them");
    server.cli_as(&ann, "reject shop/1 migrate -m <b>not-on-Friday").success();
    assert_eq!(server.outcome("shop/1"), "passed cancelled skipped skipped = cancelled");
    assert_eq!(server.reason("shop/1", "migrate"), "rejected by ann: <b>not-on-Friday");
    assert_lacks(&server.page("/pipelines/shop/runs/1"), "<b>");

    server.cli_as(&eve, "retry shop/1 migrate").success();
    server.await_reason("shop/1", "migrate", "waits for an approval");
    assert_eq!(live(&server), "");
    server.cli_as(&ann, "approve shop/1 migrate --reason Monday --wait").success();
    assert_eq!(live(&server), "m1 d1v1");
    assert_has(&server.cli("env show live").success(), "approved by ann: Monday");
    assert_has(&server.cli("audit").success(), "shop/1 migrate: <b>not-on-Friday");
}

#[test]
fn a_stage_may_ask_for_an_approval_of_its_own() {
    let (server, _runner) = shop(
        "stages:\n  one: { approval: required, run: 'true' }\n  two: { approval: required, environment: live, run: 'true' }",
        "",
    );
    server.cli("trigger shop").success();
    assert_has(&server.cli("approve shop/1").exits(2).stderr, "`one` and `two` wait for approvals; name one");
    server
        .request("POST", "/pipelines/shop/runs/1/approve")
        .token(ADMIN_TOKEN)
        .form(&[("stage", "two")])
        .send()
        .expect(303);
    wait_until("the approved stage", || server.stage("shop/1", "two").status.is_finished());
    assert!(server.stage("shop/1", "one").awaits_approval);
    server.cli("approve shop/1 one --wait").success();
}

#[test]
fn an_author_of_any_commit_that_goes_out_cannot_approve() {
    let server = Server::start();
    let repository = Repository::new(&server, "shop");
    repository.push(&[("README", "")]);
    let url = &repository.url;
    server.add(&format!(
        "source: {{ git: {url}, poll: never }}\nstages:\n  deploy: {{ environment: live, run: 'true' }}"
    ));
    server.cli("env create live --pipeline shop --not-author").success();
    let [ann, bob, cy] = ["ann", "bob", "cy"].map(|name| server.token(&format!("{name} --role operator")));
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop").success();
    server.await_reason("shop/1", "deploy", "but no author");
    assert_has(&server.cli("approve shop/1").exits(2).stderr, "`admin` triggered this run");
    server.cli_as(&ann, "approve shop/1 --wait").success();

    repository.shell("git commit -q --allow-empty --author 'A. N. <ann@example.org>' -m Early -m 'Co-authored-by: Bob <b@example.org>'");
    server.cli("trigger shop --ref main --to deploy").success();
    repository.push(&[]);
    server.cli("trigger shop").success();
    server.await_reason("shop/3", "deploy", "but no author");
    assert_has(&server.cli_as(&ann, "approve shop/3").exits(2).stderr, "`ann` wrote");
    assert_has(&server.cli_as(&bob, "approve shop/3").exits(2).stderr, "`bob` wrote");
    assert_has(&server.cli_as(&cy, "approve shop/3").exits(0).stderr, "Early (A. N.)");
}

#[test]
fn one_run_holds_the_lock_across_its_stages_and_an_older_one_never_follows() {
    for database in both_databases() {
        let (mut server, _runner) = shop_on(Server::with("", &["--database", &database]), TWO_STEPS, "");
        trigger_with(&server, "BUILD=hold slow");
        trigger_with(&server, "DEPLOY=hold inside");
        server.reached("inside", 1);
        server.cli("trigger shop").success();
        server.await_reason("shop/3", "migrate", "waits for `live`, which shop/2 holds");
        server.restart();
        assert_eq!(server.json("env show live")["locked_by"]["number"], 2);
        server.release("inside");
        assert_eq!(server.outcome("shop/3"), "passed passed passed passed = passed");

        server.release("slow");
        assert_eq!(server.outcome("shop/1"), "passed skipped skipped skipped = passed");
        assert_eq!(server.reason("shop/1", "migrate"), "a newer run, shop/3, has been deployed to `live`");
        server.cli("retry shop/2 deploy --wait").success();
        assert_eq!(live(&server), "m2 d2v2 m3 d3v3");

        // What was deployed stays a place to go back to, although its retry was skipped.
        server.cli("env rollback live --wait").success();
        server.cli("retry shop/3 deploy --wait").success();
        assert_eq!(live(&server), "m2 d2v2 m3 d3v3 m2 d2v2");
        server.cli("remove shop --yes").success();
        assert_eq!(server.json("env show live")["pipelines"], json!([]));
    }
}

#[test]
fn pipelines_that_enter_two_environments_in_opposite_orders_both_finish() {
    let server = Server::start();
    for (name, first, second) in [("one", "x", "y"), ("two", "y", "x")] {
        server.add(&format!(
            "name: {name}\nstages:\n  a: {{ environment: {first}, run: hold {name} }}\n  \
             b: {{ needs: a, environment: {second}, run: 'true' }}\n  c: {{ needs: b, environment: {first}, run: 'true' }}"
        ));
        server.cli(&format!("env create {first} --pipeline one,two")).success();
    }
    let _runner = server.runner("one", &["--slots", "4"]);
    server.cli("trigger one").success();
    server.reached("one", 1);
    server.cli("trigger two").success();
    server.await_reason("two/1", "a", "which one/1 holds");
    server.release("one");
    server.release("two");
    assert_eq!([server.outcome("one/1"), server.outcome("two/1")], ["passed passed passed = passed"; 2]);
}

#[test]
fn a_freeze_holds_what_has_not_begun_and_lets_the_rest_finish() {
    let (server, _runner) = shop(TWO_STEPS, "");
    server.cli("trigger shop --wait").success();
    trigger_with(&server, "DEPLOY=hold inside");
    server.reached("inside", 1);
    let viewer = server.token("viewer --role viewer");
    server.cli_as(&viewer, "env freeze live").exits(2);
    server.cli("env freeze live -m sales").success();
    server.release("inside");
    server.cli("trigger shop").success();
    assert_eq!(server.await_reason("shop/3", "migrate", "`live` is frozen by admin: sales").status.as_str(), "blocked");
    assert_eq!(server.outcome("shop/2"), "passed passed passed passed = passed");
    assert_has(&server.cli("approve shop/3").exits(2).stderr, "nothing here waits for an approval");
    assert_has(&server.page("/environments/live"), "frozen by admin: sales");

    assert_has(&server.cli("env rollback live").exits(2).stderr, "--force");
    server.cli("env rollback live --force --wait").success();
    server.cli_as(&viewer, "env unfreeze live").exits(2);

    // One that is queued, for want of a runner, is called back too.
    server.cli("env set live --runs-on inside").success();
    server.cli("env unfreeze live").success();
    server.await_reason("shop/3", "migrate", "label `inside`");
    server.cli("env freeze live").success();
    assert_eq!(server.reason("shop/3", "migrate"), "`live` is frozen by admin");
    server.cli("env set live --runs-on=").success();
    server.cli("env unfreeze live").success();
    server.outcome("shop/3");
    assert_eq!(live(&server), "m1 d1v1 m2 d2v2 m1 d1v1 m3 d3v3");
}

#[test]
fn a_rollback_builds_nothing_steps_further_back_each_time_and_obeys_the_gate() {
    let (server, _runner) = shop(TWO_STEPS, "");
    assert_has(&server.cli("env rollback live").exits(2).stderr, "nothing has been deployed to `live`");
    (1..=3).for_each(|_| drop(server.cli("trigger shop --wait").success()));
    server.cli("trigger shop --param DEPLOY=false --wait").exits(1);
    assert_has(&server.cli("env show live").success(), "shop/4 did not finish its deployment");
    assert_has(&server.cli("env rollback live --to 4").exits(2).stderr, "shop/4 was never deployed whole");

    server.write("live", "");
    (1..=3).for_each(|_| drop(server.cli("env rollback live --wait").success()));
    assert_has(&server.cli("env rollback live").exits(2).stderr, "no deployment before shop/1");
    assert_eq!((live(&server).as_str(), server.read("builds").lines().count()), ("m3 d3v3 m2 d2v2 m1 d1v1", 4));

    server.cli("env set live --approver admin").success();
    server.cli_as(&server.token("viewer --role viewer"), "env rollback live --to 3").exits(2);
    server.cli_as(&server.token("eve --role operator --pipeline shop"), "env rollback live --to shop/3").success();
    server.await_reason("shop/8", "migrate", "waits for an approval by admin");
    server.cli("env rollback live --to 2 --wait").success();
    assert_eq!(server.outcome("shop/8"), "skipped skipped = passed");

    let anonymous = server.token("stranger --role admin --pipeline other");
    assert_has(&server.cli_as(&anonymous, "env show live").exits(2).stderr, "there are no environments");
}

#[test]
fn a_retry_from_before_a_deployment_asks_for_admission_again_and_changes_no_record() {
    let yaml = "stages:\n  version: { environment: test, run: 'echo TAG=$PIPELINE_RUN.$PIPELINE_ATTEMPT >> $PIPELINE_OUTPUT' }\n  \
                backup: { environment: live, run: 'true' }\n  deploy: { needs: [version, backup], environment: live, run: 'echo $TAG >> $T/live' }\n  \
                after: { needs: deploy, environment: test, run: 'true' }";
    let (server, _runner) = shop(yaml, " --approval");
    server.cli("env create test --pipeline shop").success();
    let deploy = |run: &str| {
        server.cli("trigger shop").success();
        server.await_reason(run, "deploy", "waits for `backup`");
        server.await_reason(run, "backup", "approval");
        server.cli(&format!("approve {run} -m first --wait")).success();
    };
    deploy("shop/1");
    server.cli("retry shop/1 version").success();
    server.await_reason("shop/1", "deploy", "waits for an approval");
    server.cli("reject shop/1").success();
    assert_eq!(server.json("env show live")["current"][0]["approval"]["reason"], "first");
    deploy("shop/2");
    server.cli("env rollback live --wait").success();
    server.cli("retry shop/2 version --wait").success();
    assert_has(&server.reason("shop/2", "deploy"), "a newer run, shop/3");
    assert_eq!(live(&server), "1.1 2.1 1.1");
}

#[test]
fn a_deployment_whose_runner_is_lost_is_not_repeated_unasked() {
    let (server, mut runner) = shop("stages:\n  deploy: { environment: live, run: hold deploy }", "");
    server.cli("trigger shop").success();
    server.reached("deploy", 1);
    runner.kill();
    let _again = server.runner("one", &[]);
    assert_eq!(server.outcome("shop/1"), "errored = errored");
    server.release("deploy");
    server.cli("trigger shop --wait").success();
}
