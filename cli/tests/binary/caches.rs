//! Caches never change what a stage builds, and never fail it.

use crate::harness::{Nginx, Repository, Server, assert_has, assert_lacks, wait_until};

fn build(server: &Server) {
    server.cli("trigger shop --wait").success();
}

#[test]
fn make_rebuilds_a_file_a_folder_and_a_link_from_a_changed_source() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let makefile = "all: obj/file obj/folder obj/link
obj/file: word\n\tmkdir -p obj; cp word $@
obj/folder: word\n\tmkdir -p $@; cp word $@/copy
obj/link: word\n\tln -sfn $$(cat word) $@; touch obj/$$(cat word)\n";
    shop.push(&[("Makefile", makefile), ("lock", ""), ("word", "old\n")]);
    server.add(
        "source: { git: shop.git, poll: never }
stages: { a: { cache: { paths: obj/, key: lock }, run: 'make -sL; echo built $(cat obj/file obj/folder/copy; readlink obj/link)' } }",
    );
    build(&server);
    shop.push(&[("word", "new\n")]);
    build(&server);
    assert_has(&server.log("shop/2", "a"), "Restored the cache");
    assert_has(&server.log("shop/2", "a"), "\nbuilt new new new\n");
}

#[test]
fn a_virtualenv_works_from_the_cache_and_is_restored_to_no_other_path() {
    let server = Server::start();
    let _runners =
        (server.runner("one", &["--label", "one", "--slots", "3"]), server.runner("two", &["--label", "two"]));
    Repository::new(&server, "shop").push(&[("lock", "")]);
    server.add(
        r#"
source: { git: shop.git, poll: never }
params: { HOLD: 'true' }
x-stage: &stage
  cache: [{ paths: venv/, key: lock }, { paths: plain/, key: lock }]
  run: |
    test -d venv || { python3 -m venv --without-pip venv; echo made venv; }
    test -d plain || { mkdir plain; echo made plain; }
    (. venv/bin/activate; test "$(command -v python)" = "$PWD/venv/bin/python")
    $HOLD
stages:
  a: { <<: *stage, runs_on: one }
  beside: { runs_on: one, run: 'true' }
  b: { <<: *stage, runs_on: one, needs: a }
  sibling: { <<: *stage, runs_on: one, needs: a }
  c: { <<: *stage, runs_on: two, needs: b }"#,
    );
    let stages = ["a", "b", "sibling", "c"];
    let made = |run: &str, stage: &str| {
        let log = server.log(run, stage);
        Vec::from_iter(log.lines().filter_map(|line| line.strip_prefix("made "))).join(" ")
    };
    build(&server);
    assert_eq!(stages.map(|stage| made("shop/1", stage)), ["venv plain", "", "venv", "venv plain"]);
    assert_has(&server.log("shop/1", "a"), "it mentions the workspace's path");
    build(&server);
    assert_eq!(stages.map(|stage| made("shop/2", stage)), [""; 4]);

    // While one attempt has the stage's path, the next gets another.
    for times in [1, 2] {
        server.run(&mut server.client(&["trigger", "shop", "--to", "a", "--param", "HOLD=hold a"])).success();
        server.reached("a", times);
    }
    server.release("a");
    wait_until("both runs", || server.runs("shop").iter().all(|run| run.status.is_finished()));
    assert_eq!([made("shop/3", "a"), made("shop/4", "a")], ["", "venv"]);
}

#[test]
fn a_cache_that_does_not_fit_on_the_disk_fails_nothing() {
    let server = Server::start();
    Repository::new(&server, "shop").push(&[("lock", "")]);
    // Small files take a whole block each, so the second cache is larger on disk than its archive.
    server.add(
        "source: { git: shop.git, poll: never }
stages:
  a:
    cache: [{ paths: large/, key: lock }, { paths: many/, key: lock }]
    run: |
      ls
      test $PIPELINE_RUN = 2 || { mkdir large many; head -c 9M /dev/urandom > large/x; seq 1500 | split -l 1 -a 3 - many/; }
      head -c 3M /dev/urandom > output",
    );
    let large = server.runner("large", &[]);
    build(&server);
    drop(large);
    let _small = server.runner_on_a_small_disk();
    build(&server);
    let log = server.log("shop/2", "a");
    assert_has(&log, "the runner's disk has only");
    assert_has(&log, "No space left on device");
    assert_lacks(&log, "\nmany\n");
}

#[test]
fn a_cache_keeps_hard_links_and_repositories_and_leaves_out_what_is_excluded() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[("lock", "")]);
    server.add(
        r#"
source: { git: shop.git, poll: never }
stages:
  a:
    cache: { paths: [deps/, "!deps/tmp"], key: lock }
    run: |
      test -d deps && echo found $(ls deps) $(stat -c %h deps/b) $(ls -d deps/clone/.git) && exit
      git init -q --template= deps/clone; mkdir deps/tmp; mkfifo deps/pipe; head -c 1M /dev/urandom > deps/a; ln deps/a deps/b"#,
    );
    build(&server);
    assert_has(&server.log("shop/1", "a"), "Left `deps/pipe` out of the cache of `deps/`: it is a FIFO");
    assert_has(&server.log("shop/1", "a"), "(1.0 MiB)");
    build(&server);
    assert_has(&server.log("shop/2", "a"), "\nfound a b clone 2 deps/clone/.git\n");
}

#[test]
fn a_cache_brings_back_no_file_that_the_commit_has_deleted() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[("lock", ""), ("vendor/patch", ""), ("vendor/old/patch", "")]);
    server.add(
        "source: { git: shop.git, poll: never }
stages: { a: { cache: { paths: vendor/, key: lock }, run: 'echo found $(ls vendor); touch vendor/fetched' } }",
    );
    build(&server);
    shop.shell("git rm -qr vendor");
    shop.push(&[]);
    build(&server);
    assert_has(&server.log("shop/2", "a"), "\nfound fetched\n");
}

#[test]
fn a_cache_that_does_not_arrive_uses_up_none_of_the_stages_time() {
    let server = Server::start();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let rule = format!("location ~ /cache-families/ {{ proxy_pass http://{}; }}", silent.local_addr().unwrap());
    let nginx = Nginx::before(&server, &rule);
    let _runner = server.start_runner(server.runner_command("far", &[]).env("PIPELINE_URL", &nginx.url));
    Repository::new(&server, "shop").push(&[("lock", "")]);
    server.add("source: shop.git\nstages: { a: { timeout: 14s, cache: { paths: deps, key: lock }, run: touch deps } }");
    build(&server);
    assert_has(&server.log("shop/1", "a"), "the server is too slow in sending it");
}
