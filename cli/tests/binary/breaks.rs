//! Breaks: when they open and close, the ladder, claims and the stopped line.

use pipeline_core::breaks::bisect::Verdict;
use serde_json::json;

use crate::harness::{
    Hook, Mailbox, Posts, Repository, Request, Server, assert_has, assert_lacks, both_databases, wait_until,
};

const SHOP: &str = r#"
source: { poll: never }
stages:
  build: { run: 'echo "$PIPELINE_NAME" >> "$T/builds"' }
  test: { needs: build, run: 'if [ -e bug ]; then echo checking; echo "error: the basket is empty"; exit 1; fi' }
  deploy: { needs: build, environment: live, run: 'echo "$PIPELINE_RUN" >> "$T/live"' }
escalation:
  - { notify: [culprits] }
  - { after: 4s, notify: [team@example.org] }
  - { after: 8s, notify: [lead@example.org], stop_the_line: true }
"#;

#[test]
fn of_sixteen_commits_the_eleventh_is_named_and_the_ladder_presses_until_the_fix() {
    let mailbox = Mailbox::new("none");
    let mut server = Server::with(&mailbox.config, &[]);
    let repository = Repository::new(&server, "shop");
    repository.push(&[
        (".pipeline.yml", SHOP),
        (".mailmap", "Kim <kim@example.org> <dev11@example.org>\nPat <pat@example.org> <old@example.org>"),
    ]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop").success();
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop --wait").success();
    let bad = repository.shell(
        "for n in $(seq 16); do
           echo $n > file; with=; [ $n != 11 ] || { touch bug; with='Co-authored-by: P <old@example.org>'; }
           git add -A; git commit -q --author \"Dev $n <dev$n@example.org>\" -m \"Change $n\" -m \"$with\"
         done; git push -q origin main; git rev-parse HEAD~5",
    );
    Hook::of(&server).pushed("refs/heads/main", &repository.shell("git rev-parse HEAD"));

    let first = mailbox.await_mail("dev3", "It went red in shop/2");
    assert_has(&first.plain, "error: the basket is empty");
    assert_eq!(first.headers["subject"], "shop test on main is broken");
    let link = mailbox
        .await_mail("kim", "Claim it")
        .plain
        .split("Claim it: ")
        .nth(1)
        .unwrap()
        .lines()
        .next()
        .unwrap()
        .to_owned();
    assert_has(&Request::new("GET", &link, "").send().expect(200).text, "Claim it as kim@example.org");
    assert_eq!(server.json("break show 1")["claim"], json!(null));
    Request::new("POST", &link.replace("kim", "eve"), "").form(&[]).send().expect(404);
    Request::new("POST", &link, "").form(&[("note", "mine")]).send().expect(200);

    let it = server.await_break(1, |it| it.bisect.verdict != Verdict::Running);
    assert_eq!((server.json("break list")["breaks"][0]["culprit"].take(), it.suspects.len()), (json!(bad), 16));
    assert!(
        it.bisect.trials.len() <= 6 && server.read("builds").matches("shop~bisect").count() == it.bisect.trials.len()
    );
    assert_eq!((it.authors, it.revert), (vec!["Kim".into(), "Pat".into()], Some(format!("git revert {bad}"))));
    assert_lacks(&server.cli("status").success(), "bisect");

    // By now the rungs would have fired, but for the claim.
    wait_until("their time to pass", || {
        pipeline_core::time::Timestamp::from(std::time::SystemTime::now()).since(it.opened_at).as_secs() > 8
    });
    let held = server.await_break(1, |_| true);
    assert!(held.rungs_fired < 3 && held.next_rung_at >= Some(held.claim.unwrap().until));
    server.cli("break claim shop --to pat --for 1s -m yours").success();
    mailbox.await_mail("pat", "handed to you");
    assert_has(&mailbox.await_mail("team", "It has been red").plain, &format!("git revert {bad}"));
    server.await_break(1, |it| it.notifications.iter().all(|it| it.state_in_words() == "delivered"));
    server.restart();
    mailbox.await_mail("lead", "The line is stopped");

    let repository = Repository::reopen(&server, "shop");
    repository.push(&[("more", "")]);
    server.cli("trigger shop").success();
    server.await_reason("shop/3", "deploy", "the line is stopped: shop test on main is broken (break 1)");
    server.await_break(1, |it| it.failures == 2);
    server.cli("cancel shop/3 --wait").success();
    repository.shell(&format!("git rm -q bug; git commit -qm 'Revert {bad}'; git push -q origin main"));
    server.cli("trigger shop --wait").success();
    assert_eq!((server.read("live"), server.json("break list")["breaks"].take()), ("1\n2\n4\n".into(), json!([])));

    let everyone = (1..=16)
        .filter(|n| *n != 11)
        .map(|n| format!("dev{n}"))
        .chain(["kim", "pat", "team", "lead"].map(String::from));
    for user in everyone {
        let fix = mailbox.await_mail(&user, "Fixed by shop/4");
        let all = mailbox.to(&user);
        assert_eq!(fix.headers["in-reply-to"], all[0].headers["message-id"]);
        assert_eq!(
            all.len(),
            match user.as_str() {
                "team" | "lead" => 2,
                "pat" => 4,
                _ => 3,
            },
            "{user}"
        );
    }
    assert_has(&server.page("/breaks/1"), "✗ culprit");
}

#[test]
fn only_a_pass_on_the_same_or_a_later_commit_closes_a_break() {
    for database in both_databases() {
        let server = Server::with("", &["--database", &database]);
        let repository = Repository::new(&server, "shop");
        let _runner = server.runner("one", &["--slots", "4"]);
        let file = "source: { poll: never }\nbisect: false\nstages:\n  build: { run: '[ ! -e unbuilt ]' }\n  test: { needs: build, run: sh test }";
        repository.push(&[(".pipeline.yml", file)]);
        server.cli("add --repo shop.git").success();
        let run = |script: &str| {
            repository.push(&[("test", script)]);
            server.cli("trigger shop").success().trim().to_owned()
        };
        let open = || {
            server.json("break list")["breaks"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["stage"].to_string())
                .collect::<String>()
        };

        let late_failure = run("hold a; false");
        let _ = server.outcome(&run("true"));
        server.release("a");
        assert_eq!((server.outcome(&late_failure).as_str(), open().as_str()), ("passed failed = failed", ""));

        let late_pass = run("hold b");
        let _ = server.outcome(&run("[ -e $T/mended ]"));
        assert_eq!(server.await_break(1, |it| it.suspects.len() == 2).culprit, None);
        server.release("b");
        server.outcome(&late_pass);
        let narrowed = server.await_break(1, |it| it.culprit.is_some());
        assert_eq!((narrowed.open, narrowed.culprit), (true, server.status("shop/4").commit));

        let cancelled = run("hold c");
        server.reached("c", 1);
        server.cli(&format!("cancel {cancelled} --wait")).success();
        repository.shell("git push -q origin HEAD~3:refs/heads/unwatched; touch unbuilt");
        server.cli("trigger shop --ref unwatched --wait").success();
        server.outcome(&run("true"));
        assert_eq!(open(), r#""build""test""#);

        server.write("mended", "");
        server.cli("retry shop/4 test --wait").success();
        let flaky = server.await_break(1, |it| !it.open);
        assert_eq!((flaky.bisect.verdict, flaky.culprit), (Verdict::Flaky, None));
        repository.push(&[(".pipeline.yml", "stages: { renamed: { run: 'true' } }")]);
        server.cli("trigger shop --wait").success();
        assert_eq!(open(), "");
    }
}

#[test]
fn a_late_failure_of_a_deleted_branch_or_a_renamed_stage_opens_nothing() {
    let server = Server::start();
    let repository = Repository::new(&server, "shop");
    let _runner = server.runner("one", &["--slots", "4"]);
    let source = "source: { poll: never, branches: [main, topic] }";
    repository.push(&[(".pipeline.yml", &format!("{source}\nstages: {{ test: {{ run: 'hold a; false' }} }}"))]);
    repository.shell("git push -q origin main:topic");
    server.cli("add --repo shop.git").success();
    ["main", "topic"].iter().for_each(|branch| drop(server.cli(&format!("trigger shop --ref {branch}")).success()));
    server.reached("a", 2);
    repository.shell("git push -q origin :topic");
    let commit = repository.push(&[(".pipeline.yml", &format!("{source}\nstages: {{ unit: {{ run: 'true' }} }}"))]);
    server.outcome(&Hook::of(&server).pushed("heads/main", &commit));
    server.release("a");
    assert_eq!(["shop/1", "shop/2"].map(|run| server.outcome(run)), ["failed = failed"; 2]);
    assert_eq!(server.json("break list")["breaks"], json!([]));
}

#[test]
fn an_error_goes_to_the_operators_and_a_failure_without_a_ladder_to_its_author() {
    let mailbox = Mailbox::new("none");
    let server = Server::with(&format!("operators = ['ops@example.org']\n{}", mailbox.config), &[]);
    let repository = Repository::new(&server, "shop");
    repository.push(&[(".pipeline.yml", "stages: { test: { secrets: KEY, run: 'false' } }")]);
    server.cli("add --repo shop.git").success();
    let _runner = server.runner("one", &[]);
    (0..2).for_each(|_| drop(server.cli("trigger shop --wait").exits(1)));
    mailbox.await_mail("ops", "the secret `KEY` is not set");
    assert_eq!((server.json("break list")["breaks"].take(), mailbox.to("author").len()), (json!([]), 0));
    server.set_secret("KEY", "--pipeline shop", "now-it-is-set");
    server.cli("trigger shop --wait").exits(1);
    mailbox.await_mail("author", "It went red in shop/3");
    mailbox.await_mail("ops", "Fixed by");
    assert_eq!(mailbox.all().len(), 3);
}

#[test]
fn a_stopped_line_holds_what_it_feeds_and_marks_pull_requests_but_lets_the_fix_deploy() {
    let server = Server::start();
    let forge = Posts::new();
    let repository = Repository::new(&server, "shop");
    let file = "source: { pull_requests: true, poll: never }\nescalation: [{ stop_the_line: true, trigger: [medic, stranger] }]\n\
                stages:\n  stage: { environment: test, run: 'true' }\n  smoke: { needs: stage, run: '[ ! -e bug ]' }";
    repository.push(&[(".pipeline.yml", file)]);
    server.cli("add --repo shop.git").success();
    server.add("name: site\ntriggers: [{ upstream: shop }]\nstages: { deploy: { environment: live, run: 'true' } }");
    server.add("name: medic\ntriggers: [{ breaks: shop }]\nparams: { BREAK_STAGE: '' }\nstages: { note: { run: 'echo $BREAK_STAGE > $T/noted' } }");
    server.add("name: stranger\nstages: { note: { run: 'true' } }");
    ["test --pipeline shop", "live --pipeline site"]
        .iter()
        .for_each(|rules| drop(server.cli(&format!("env create {rules}")).success()));
    let set = json!({ "kind": "github", "token": "the-token", "api": forge.url, "repository": "team/shop" });
    server.api("PUT", "/pipelines/shop/forge").json(set).send().expect(204);
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop --wait").success();
    server.outcome("site/1");
    let proposed = repository.shell("git checkout -qb topic; git commit -q --allow-empty -m Topic; git push -q origin topic topic:refs/pull/7/head; git rev-parse HEAD; git checkout -q main");
    server.cli("trigger shop --ref refs/pull/7/head --wait").success();
    let await_marks = |expected: &str| {
        let marks = || {
            forge
                .at(&format!("/repos/team/shop/statuses/{proposed}"))
                .into_iter()
                .filter(|post| post.json["context"] == "pipeline/shop/line")
        };
        wait_until(expected, || {
            marks().map(|post| post.json["state"].as_str().unwrap().to_owned()).collect::<Vec<_>>().join(" ")
                == expected
        });
    };

    repository.push(&[("bug", "")]);
    server.cli("trigger shop --wait").exits(1);
    await_marks("success failure");
    assert_eq!((server.outcome("medic/1").as_str(), server.read("noted").as_str()), ("passed = passed", "smoke\n"));
    let refused =
        server.await_break(1, |it| it.notifications.iter().any(|it| it.error.is_some())).notifications.pop().unwrap();
    assert_has(&refused.error.unwrap(), "`stranger` has no `{ breaks: shop }`");

    for run in ["site/2", "site/3"] {
        server.cli("trigger site").success();
        server.await_reason(run, "deploy", "the line is stopped");
    }
    server.cli_as(&server.token("eve --role operator --pipeline site"), "break override 1 -m please").exits(2);
    server.cli("break override 1 --run site/2 -m urgent").success();
    assert_eq!(
        (server.outcome("site/2").as_str(), server.status("site/3").status.as_str()),
        ("passed = passed", "blocked")
    );
    assert_has(&server.cli("audit").success(), "break 1 of shop lets site/2 deploy: urgent");

    repository.shell("git rm -q bug; git commit -qm Mend; git push -q origin main");
    server.cli("trigger shop --wait").success();
    server.outcome("site/3");
    await_marks("success failure success");
}

#[test]
fn what_is_over_its_budget_says_so_with_the_critical_path_and_may_open_a_break() {
    let server = Server::start();
    server.add(
        "budget: 1s\nstages:\n  quick: { run: 'true', budget: 1h }\n  \
         slow: { run: '[ $PIPELINE_RUN != 1 ] || sleep 1.2', budget: { limit: 1s, break: true } }\n  last: { needs: [quick, slow], run: 'true' }",
    );
    let _runner = server.runner("one", &[]);
    assert_has(&server.cli("trigger shop --wait").exits(0).stderr, "over its budget of 1s\n  Critical path: slow ");
    let run = server.status("shop/1");
    assert_eq!(
        (run.budget.unwrap().over, run.stages[0].is_over_budget(), run.critical_path),
        (true, false, vec!["slow".into(), "last".into()])
    );
    assert_has(&server.page("/pipelines/shop/runs/1"), "! over budget");
    assert_has(&server.cli("break list").success(), "shop slow is over its budget");
    wait_until("a run within the budget", || {
        server.cli("trigger shop --wait").success().contains("passed") && !server.await_break(1, |_| true).open
    });
}
