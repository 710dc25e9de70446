//! What real workspaces contain: sockets, files that cannot be read, hard links and sparse files.

use crate::harness::{Repository, Server, assert_has, assert_lacks};

#[test]
fn what_cannot_be_saved_is_left_out_and_named_unless_the_stage_asked_for_it() {
    let server = Server::start();
    let (_runner, _) = server.ordinary_runner(&[]);
    server.add(
        r#"
x-litter: &litter |
  mkdir -p out/closed reports; echo ok > out/app; touch out/private; chmod 0 out/closed out/private; mkfifo out/pipe
  perl -MIO::Socket::UNIX -e 'IO::Socket::UNIX->new(Local => "out/socket", Listen => 1)'
  echo '<testsuite><testcase name="t"/></testsuite>' > reports/real; ln -s real reports/linked.xml
stages:
  whole: { run: *litter, artifacts: { whole: out/ }, reports: { junit: "**/*.xml" }, cache: { paths: out/, key: . } }
  glob: { run: *litter, artifacts: { glob: "out/*" } }
  pipe: { run: *litter, artifacts: { pipe: out/pipe } }
  private: { run: *litter, artifacts: { private: [out/, out/private] } }
  closed: { run: *litter, artifacts: { closed: out/closed/ } }"#,
    );
    server.cli("trigger shop").success();
    assert_eq!(server.outcome("shop/1"), "passed passed failed failed failed = failed");
    let log = server.log("shop/1", "whole");
    for line in [
        "Left `out/socket` out of the artifact `whole`: it is a socket",
        "Left `out/pipe` out of the artifact `whole`: it is a FIFO",
        "Left `out/private` out of the artifact `whole`: the runner's user may not read it",
        "Left `out/closed` out of the search for reports",
        "Tests: 1 passed",
        "The cache of `out/` cannot be saved: `out/closed` cannot be read",
    ] {
        assert_has(&log, line);
    }
    assert_lacks(&log, "Warning");
    for name in ["whole", "glob"] {
        server.cli(&format!("artifact get shop/1 {name} --out {name}")).success();
        assert_eq!(server.shell(&format!("cd {name}; find . -mindepth 2")), "./out/app");
    }
    assert_has(&server.reason("shop/1", "pipe"), "`out/pipe` is not a file, folder or link");
    assert_has(&server.reason("shop/1", "private"), "`out/private` cannot be read");
}

#[test]
fn hard_links_and_sparse_files_change_no_digest_and_fit_on_a_small_disk() {
    let server = Server::start();
    let _runners = (server.runner("large", &["--label", "large"]), server.runner_on_a_small_disk());
    server.add(
        "
x-first: &first mkdir d; seq 200000 > d/0; truncate -s 20M d/holes; echo end >> d/holes
stages:
  linked: { runs_on: small, steps: [*first, 'for n in $(seq 9); do ln d/0 d/$n; done'], artifacts: { linked: d/ } }
  copied: { runs_on: large, steps: [*first, 'for n in $(seq 9); do cp d/0 d/$n; done'], artifacts: { copied: d/ } }
  use-linked: { runs_on: small, needs: [linked, copied], inputs: linked, run: 'echo got $(stat -c %h d/5) $(wc -c < d/holes) $(tail -n 1 d/9)' }
  use-copied: { runs_on: large, needs: [linked, copied], inputs: copied, run: 'echo got $(stat -c %h d/5)' }",
    );
    server.cli("trigger shop --wait").success();
    assert_eq!(
        server.stage("shop/1", "linked").artifacts[0].digest,
        server.stage("shop/1", "copied").artifacts[0].digest
    );
    assert_has(&server.log("shop/1", "use-linked"), "\ngot 10 20971524 200000\n");
    assert_has(&server.log("shop/1", "use-copied"), "\ngot 1\n");

    let next = "stages: { a: { runs_on: small, inputs: shop/linked, run: 'echo got $(stat -c %h d/5)' } }";
    server.add(&format!("name: next\ntriggers: [{{ upstream: shop }}]\n{next}"));
    server.cli("trigger next --wait").success();
    assert_has(&server.log("next/1", "a"), "\ngot 10\n");
}

#[test]
fn one_commit_gives_one_digest_whatever_its_submodules_and_the_runners_umask() {
    let server = Server::start();
    let [theme, shop] = ["theme", "shop"].map(|name| Repository::new(&server, name));
    theme.push(&[("style.css", "")]);
    shop.shell("mkdir site; git submodule add -q ../theme.git site/theme");
    shop.push(&[("site/index.html", "")]);
    server.add("source: { git: shop.git, poll: never }\nstages: { a: { run: 'true', artifacts: { site: site/ } } }");
    for umask in ["022", "077"] {
        let mut command = server.command("sh");
        command.args(["-c", &format!("umask {umask}; exec {} runner --once --work {umask}", crate::harness::BINARY)]);
        command
            .env("PIPELINE_URL", &server.url)
            .env("PIPELINE_TOKEN", server.token(&format!("r{umask} --role runner")));
        let _runner = server.start_runner(&mut command);
        server.cli("trigger shop --wait").success();
    }
    assert_eq!(server.stage("shop/1", "a").artifacts, server.stage("shop/2", "a").artifacts);
    server.cli("artifact get shop/1 site --out got").success();
    assert_eq!(server.shell("cd got; find . -type f | sort | xargs"), "./site/index.html ./site/theme/style.css");
}
