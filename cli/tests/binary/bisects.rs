//! Bisects on real repositories. The search itself is tested in the core.

use pipeline_core::api::Break;
use pipeline_core::breaks::bisect::Verdict;

use crate::harness::{Containers, Repository, Server, assert_has};

/// One passing run, then eight commits at once. `changes` is run before each, with its number in `$n`.
fn broken(server: &Server, file: &str, changes: &str) {
    let repository = Repository::new(server, "shop");
    repository.push(&[(".pipeline.yml", file)]);
    server.cli("add --repo shop.git").success();
    server.cli("trigger shop --wait").success();
    repository.shell(&format!(
        "for n in $(seq 8); do echo $n > n; {changes}; git add -A; git commit -qm $n; done; git push -q origin main"
    ));
    server.cli("trigger shop --wait").exits(1);
}

fn concluded(server: &Server) -> Break {
    server.await_break(1, |it| it.bisect.verdict != Verdict::Running && it.bisect.summary().is_some())
}

fn bisect(file: &str, changes: &str) -> String {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    broken(&server, file, changes);
    let it = concluded(&server);
    it.culprit_commit().map_or(it.bisect.summary().unwrap(), |culprit| culprit.subject.clone())
}

const TWO: &str = "stages:\n  build: { run: '[ ! -e unbuilt ]' }\n  test: { needs: build, run: '[ ! -e bug ]' }";

#[test]
fn commits_that_do_not_build_are_stepped_over() {
    assert_eq!(
        bisect(
            TWO,
            "case $n in 3) touch unbuilt;; 4) echo x > .pipeline.yml;; 5) rm unbuilt; git checkout -q HEAD~2 .pipeline.yml;; 7) touch bug;; esac"
        ),
        "7"
    );
    assert_has(&bisect(TWO, "case $n in 4) touch unbuilt bug;; 5) rm unbuilt;; esac"), "undecided: it is one of");
}

#[test]
fn no_commit_is_blamed_for_chance_or_for_the_world_outside() {
    let with = |script: &str| bisect(&format!("stages: {{ test: {{ run: '{script}' }} }}"), "touch \"$T/changed\"");
    assert_has(&with("[ $PIPELINE_NAME/$PIPELINE_RUN != shop/2 ]"), "passed when it was tried again");
    assert_has(&with("[ ! -e $T/changed ]"), "the cause may lie outside the repository");
}

#[test]
fn only_the_newly_failing_tests_decide_a_trial() {
    let file = "stages:\n  test:\n    reports: { junit: r.xml }\n    run: |\n      [ ! -e unbuilt ]\n      \
                echo \"<testsuite><testcase name='a'>$(cat a)</testcase><testcase name='b'>$(cat b)</testcase></testsuite>\" > r.xml\n      ! grep -q failure r.xml";
    let changes = "case $n in 2) touch unbuilt;; 3) rm unbuilt; echo '<failure/>' > b;; 6) rm b;; 7) echo '<failure/>' > a;; esac";
    assert_eq!(bisect(file, changes), "7");
}

#[test]
fn the_blame_follows_the_history_of_the_branch_and_a_run_with_other_parameters_mends_nothing() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let repository = Repository::new(&server, "shop");
    let file = "source: { poll: never }\nparams: { SUITE: full }\nstages: { test: { run: '[ $SUITE = quick ] || [ ! -e bug ]' } }";
    repository.push(&[(".pipeline.yml", file)]);
    server.cli("add --repo shop.git").success();
    let build = |commands: &str, code| {
        repository.shell(&format!(
            "c() {{ git add -A; git commit -q --allow-empty -m $1; }}; {commands}; git push -qf origin main"
        ));
        server.cli("trigger shop --wait").exits(code);
    };
    let blames =
        |subject: &str| server.await_break(1, |it| it.culprit_commit().is_some_and(|it| it.subject == subject));
    build("true", 0);
    build("touch bug; c bad; rm bug; c fix", 0);
    build("git reset -q --hard HEAD~; c docs", 1);
    blames("bad");
    server.cli("trigger shop --param SUITE=quick --wait").success();
    assert!(blames("bad").open);
    build("git reset -q --hard HEAD~2; touch bug; c rewritten", 1);
    blames("rewritten");
}

#[test]
fn a_trial_never_migrates_and_makes_hosts_only_where_that_is_allowed() {
    let migrating = "stages:\n  db: { steps: [migrate: { url: 'sqlite://x.db', path: . }] }\n  test: { needs: db, run: '[ ! -e bug ]' }";
    assert_has(&bisect(migrating, "touch bug"), "not run: `db` deploys, migrates");

    let containers = Containers::new();
    let file = containers.fill(
        "stages:\n  hosts: { steps: [provision: { fleet: FLEET, provider: docker, image: 'IMAGE', hosts: {}, wait_for_ssh: false }] }\n  \
         test: { needs: hosts, run: '[ ! -e bug ]' }\n  end: { needs: test, when: always, steps: [destroy: { fleet: FLEET }] }",
    );
    assert_has(&bisect(&file, "touch bug"), "`bisect: { fleets: true }` allows that");
    assert_eq!(bisect(&format!("{file}\nbisect: {{ fleets: true }}"), "[ $n != 8 ] || touch bug"), "8");
    assert_eq!(containers.ids(), [""; 0]);
}

#[test]
fn other_work_goes_before_a_trial_and_a_fix_calls_it_off() {
    let server = Server::start();
    let _runner = server.runner("one", &["--slots", "1"]);
    let file = "stages:\n  build: { run: '[ $PIPELINE_NAME = shop ] || hold build' }\n  \
                test: { needs: build, run: '[ $PIPELINE_NAME = shop ] || hold test; [ ! -e bug ]' }";
    broken(&server, file, "touch bug");
    server.reached("build", 1);
    // Its second stage is queued after the trial's, and still goes first.
    Repository::reopen(&server, "shop").shell("git rm -q bug; git commit -qm Mend; git push -q origin main");
    server.cli("trigger shop").success();
    server.release("build");
    assert_eq!(server.outcome("shop/3"), "passed passed = passed");
    assert_eq!(server.outcome("shop~bisect/1"), "passed cancelled = cancelled");
}
