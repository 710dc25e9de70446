//! What a runner keeps between stages changes nothing that a stage sees.

use crate::harness::{Repository, Server, assert_has, assert_lacks, wait_until};

/// Differs for each file that is written anew.
const BIRTH: &str = "stat -c '%i %w' untouched/file";

fn kept_items(server: &Server) -> usize {
    server.path("work-one/kept").read_dir().unwrap().count()
}

fn shop(server: &Server) -> Repository<'_> {
    let shop = Repository::new(server, "shop");
    shop.push(&[("untouched/file", "always the same\n"), (".gitignore", "*.log\n")]);
    shop
}

#[test]
fn a_vandalised_checkout_is_handed_on_as_a_fresh_one() {
    const RUNS: usize = 8;
    const STAGES: usize = 4;
    let server = Server::start();
    let _kept = server.runner("one", &["--label", "kept"]);
    let _fresh = server.runner("two", &["--label", "fresh", "--keep-size", "0"]);
    server.write("vandal.py", include_str!("harness/vandal.py"));
    Repository::new(&server, "library").push(&[("file", "of the submodule\n"), ("inner/file", "too\n")]);
    let shop = shop(&server);
    shop.shell("git submodule -q add ../library.git library");
    let describe = "python3 $T/vandal.py describe > $T/$PIPELINE_RUN-$PIPELINE_STAGE";
    let mut stages = format!("  s0: {{ runs_on: fresh, run: {describe} }}\n");
    for stage in 1..=STAGES {
        let script = format!("{describe}; {BIRTH} >> $T/births; python3 $T/vandal.py vandalise $PIPELINE_RUN-{stage}");
        stages += &format!("  s{stage}: {{ needs: s{}, runs_on: kept, run: \"{script}\" }}\n", stage - 1);
    }
    server.add(&format!("source: {{ git: shop.git, poll: never }}\nstages:\n{stages}"));

    for run in 1..=RUNS {
        shop.shell(&format!("mv library ../aside; python3 $T/vandal.py change {run}; mv ../aside library"));
        shop.push(&[]);
        server.cli("trigger shop --wait").success();
        let fresh = server.read(&format!("{run}-s0"));
        assert!(fresh.ends_with("fsck 0\ntimes 1\n"), "{fresh}");
        for stage in 1..=STAGES {
            assert_eq!(server.read(&format!("{run}-s{stage}")), fresh, "run {run}, stage {stage}");
        }
    }
    let written: usize = server.shell("sort -u births | wc -l").parse().unwrap();
    assert!(written <= RUNS, "the files were written {written} times");
}

#[test]
fn a_folder_that_the_runners_user_cannot_clean_gives_way_to_a_fresh_checkout() {
    let server = Server::start();
    let (_runner, _) = server.ordinary_runner(&[]);
    shop(&server).push(&[("src/deep/file", "good\n")]);
    server.add(
        "source: { git: shop.git, poll: never }
stages:
  a: { run: 'echo bad > src/deep/file; touch src/deep/more; chmod 0 src/deep' }
  b: { needs: a, run: 'echo found $(ls src/deep; cat src/deep/file); touch src/more; chmod 555 src' }
  c: { needs: b, run: 'echo found $(ls src; stat -c %a src)' }",
    );
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "b"), "\nfound file good\n");
    assert_has(&server.log("shop/1", "c"), "\nfound deep 755\n");
}

#[test]
fn checkouts_are_not_shared_between_pipelines_or_with_forks() {
    let server = Server::start();
    let _runners = (server.runner("one", &[]), server.runner("two", &["--label", "untrusted"]));
    let shop = shop(&server);
    let stages =
        format!("source: {{ git: shop.git, poll: never }}\nstages: {{ a: {{ run: \"{BIRTH} >> $T/births\" }} }}");
    server.add(&stages);
    server.add(&format!("name: other\n{stages}"));
    for number in [1, 2] {
        shop.shell(&format!(
            "git commit -q --allow-empty -m {number}; git push -q origin HEAD:refs/pull/{number}/head"
        ));
    }
    let fork = |number| format!("shop --ref refs/pull/{number}/head");
    for what in ["shop", "other", "shop", "other", &fork(1), &fork(2), &fork(1)] {
        server.cli(&format!("trigger {what} --wait")).success();
    }
    let births = server.read("births");
    let births = Vec::from_iter(births.lines());
    let first_with_same = births.iter().map(|birth| births.iter().position(|it| it == birth).unwrap());
    assert_eq!(Vec::from_iter(first_with_same), [0, 1, 0, 1, 4, 5, 4]);
}

#[test]
fn a_step_cannot_change_what_is_kept_for_another_stage() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    shop(&server);
    server.add(
        r#"
source: { git: shop.git, poll: never }
stages:
  build: { run: 'echo good > small; seq 2000000 > large', artifacts: { small: small, large: large } }
  attack:
    needs: build
    checkout: false
    run: |
      cd $T/work-one/kept
      ls */archive.zst
      for file in */archive.zst; do printf X | dd of=$file bs=1 seek=40 conv=notrunc; done
      for file in */tree/untouched/file */record; do echo bad >> $file || true; done
  use: { needs: attack, inputs: [small, large], run: 'echo found $(cat small untouched/file; seq 2000000 | cmp - large)' }"#,
    );
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "use"), "\nfound good always the same\n");
    assert_lacks(&server.log("shop/1", "use"), "this runner's copy");
}

#[test]
fn what_is_kept_stays_within_the_limit_and_goes_when_the_runner_exits() {
    let server = Server::start();
    let mut runner = server.runner("one", &["--keep-size", "3MiB"]);
    shop(&server);
    server.add(
        "source: { git: shop.git, poll: never }
stages: { a: { run: 'head -c 1M /dev/urandom > app; head -c 9M /dev/urandom > untouched/x', artifacts: { app: app } } }",
    );
    for _ in 0..5 {
        server.cli("trigger shop --wait").success();
    }
    let size = || server.shell("du -sk work-one/kept 2> /dev/null | cut -f 1").parse::<u32>().unwrap();
    wait_until("the step's files and the oldest artifacts to go", || {
        (2048..3072).contains(&size()) && kept_items(&server) == 3
    });
    runner.signal(rustix::process::Signal::TERM);
    runner.wait().success();
    assert_eq!(kept_items(&server), 0);
}

#[test]
fn a_stage_goes_to_a_free_runner_that_has_its_inputs_and_else_to_another() {
    let server = Server::start();
    let _runners = ["one", "two", "three"].map(|name| server.runner(name, &["--slots", "1", "--label", name]));
    let mut stages = "  s0: { runs_on: one, run: head -c 2M /dev/urandom > app, artifacts: { app: app } }\n".to_owned();
    stages.extend((1..=9).map(|at| format!("  s{at}: {{ needs: s{}, inputs: app, run: test -s app }}\n", at - 1)));
    stages += "  busy: { needs: s9, runs_on: one, run: hold busy }
  wait: { needs: s9, runs_on: two, run: hold wait }
  last: { needs: wait, inputs: app, run: test -s app }";
    server.add(&format!("stages:\n{stages}"));
    server.cli("trigger shop").success();
    server.reached("busy", 1);
    // If runners took turns, both others would download it. On a busy machine one may, if the builder is slow to ask.
    let downloads = (1..=9).filter(|at| !server.log("shop/1", &format!("s{at}")).contains("from this runner's copy"));
    assert!(downloads.count() < 2);
    server.release("wait");
    wait_until("the last stage to pass", || server.stage("shop/1", "last").status.is_finished());
    assert_lacks(&server.log("shop/1", "last"), "on runner one");
    server.release("busy");
}

#[test]
fn a_commit_without_files_is_checked_out_before_and_after_one_that_has_some() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    server.add("source: { git: shop.git, poll: never }\nstages: { a: { run: 'echo found $(ls) .; touch new' } }");
    for (run, files, found) in [(1, &[][..], "found ."), (2, &[("deep/file", "")], "found deep ."), (3, &[], "found .")]
    {
        shop.shell("rm -rf deep");
        shop.push(files);
        server.cli("trigger shop --wait").success();
        assert_has(&server.log(&format!("shop/{run}"), "a"), &format!("\n{found}\n"));
    }
}
