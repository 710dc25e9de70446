//! `pipeline run`.

use rustix::process::Signal;

use crate::harness::{BINARY, Repository, Sandbox, assert_has, assert_lacks};

#[test]
fn it_runs_on_a_copy_of_the_working_tree_as_it_stands() {
    let sandbox = Sandbox::new();
    let [library, shop] = ["library", "shop"].map(|name| Repository::new(&sandbox, name));
    library.push(&[("part", "committed")]);
    shop.shell("git submodule add -q ../library.git");
    let yaml = r#"
params: { WHO: nobody }
stages:
  build:
    runs_on: [anything]
    run: |
      test ! -e ignored; test ! -e deleted; test $(git rev-list --count HEAD) = 2
      echo $(cat changed) $(cat new) $(cat library/part) $WHO > result
      rm changed
    artifacts: { result: result }
  later: { needs: build, run: 'false' }"#;
    shop.push(&[
        ("ci/shop.yml", yaml),
        ("changed", "committed"),
        ("deleted", ""),
        ("moved/x", ""),
        (".gitignore", "ignored"),
    ]);
    shop.shell("echo edited > changed; echo untracked > new; echo inside > library/part; touch ignored; rm deleted");
    shop.shell("mv moved there; ln -s there moved");
    let state = || shop.shell("git status --porcelain; git count-objects; git for-each-ref; cat changed");
    let before = state();

    let arguments = ["run", "shop/ci/shop.yml", "--to", "build", "--param", "WHO=me", "--out", "kept"];
    assert_has(&sandbox.run(&mut sandbox.pipeline(&arguments)).success(), "shop/1 passed");
    assert_eq!(sandbox.read("kept/result/result"), "edited untracked inside me\n");
    assert_eq!(state(), before);
    assert_lacks(&sandbox.shell("ls"), "pipeline-run-");
}

#[test]
fn a_failure_exits_with_1_and_shows_the_end_of_the_log() {
    let sandbox = Sandbox::new();
    sandbox.write("plain/note", "not in git\n");
    sandbox
        .write("plain/shop.yml", "stages: { ok: { run: echo fine }, bad: { run: 'cat note; false; echo unreached' } }");
    let quiet = sandbox.run(&mut sandbox.pipeline(&["run", "plain/shop.yml"])).exits(1);
    assert_has(&quiet.stderr, "  not in git\n  # Failed:");
    assert_lacks(&quiet.stderr, "fine");
    assert_has(&sandbox.run(&mut sandbox.pipeline(&["run", "plain/shop.yml", "-v"])).exits(1).stderr, "ok | fine\n");
    sandbox.run(&mut sandbox.pipeline(&["run", "plain/shop.yml", "--to", "bda"])).refused("did you mean `bad`?");
}

#[test]
fn ctrl_c_cancels_the_run_and_lets_it_clean_up() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "p/shop.yml",
        r#"stages: { work: { run: hold work }, tidy: { needs: work, when: always, run: 'touch "$T/tidied"' } }"#,
    );
    let mut run = sandbox.spawn(&mut sandbox.pipeline(&["run", "p/shop.yml"]));
    sandbox.reached("work", 1);
    run.signal(Signal::INT);
    assert_has(&run.wait().exits(1).stdout, "shop/1 cancelled");
    assert!(sandbox.path("tidied").exists());
}

#[test]
fn on_a_terminal_the_stages_are_redrawn_in_place() {
    let sandbox = Sandbox::new();
    sandbox.write("p/shop.yml", "stages: { first: { run: hold it }, second: { needs: first, run: 'true' } }");
    let line = format!("stty rows 24 cols 80; {BINARY} run p/shop.yml");
    let mut run = sandbox.spawn(sandbox.command("script").args(["-qefc", &line, "/dev/null"]).env("TERM", "xterm"));
    crate::harness::wait_until("the board", || {
        run.stdout().contains("running") && run.stdout().contains("waits for `first`")
    });
    sandbox.release("it");
    let screen = run.wait().success();
    let last_board = console::strip_ansi_codes(screen.rsplit_once("\x1b[2A").unwrap().1);
    assert_has(&last_board, "✓ first   passed");
    assert_has(&last_board, "✓ second  passed");
}
