//! `admin backup`, `restore` and `verify`.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::data_folders::go_on_working;
use crate::harness::{BINARY, Repository, Sandbox, Server, Shared, assert_has, wait_until};

/// Onto an empty folder of a sandbox of its own.
fn restored(from: &Server, backup: &str) -> Server {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir data");
    sandbox.run(sandbox.pipeline(&["admin", "restore", "--data", "data"]).arg(from.path(backup))).success();
    sandbox.write("token", from.read("token"));
    Server::on_sqlite(sandbox, BINARY)
}

#[test]
fn a_backup_of_a_running_server_is_restored_onto_an_empty_folder_and_says_the_same() {
    let old = Server::on_folder(Server::kept_folders().last().unwrap());
    old.cli("admin backup backup --data data").success();
    assert_eq!(
        old.shell("cd backup; sha256sum --quiet -c SHA256SUMS; stat -c %a . secret-key pipeline.db"),
        "700\n600\n600"
    );
    old.cli("admin backup backup --data data").refused("it is not empty");
    old.cli("admin restore backup --data data").refused("it is not empty");
    old.cli("server --data backup --listen 127.0.0.1:0").refused("it is a backup");
    old.cli("admin backup data/inner/backup --data data").refused("it lies in the data folder");
    old.cli("admin verify --data data --blobs nowhere").refused("there is no folder nowhere");
    old.cli("admin backup other --data nowhere").refused("it has no pipeline.db");

    let before = old.answers();
    let new = restored(&old, "backup");
    drop(old);
    assert_eq!(new.answers(), before);
    go_on_working(&new);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_cluster_is_backed_up_from_postgresql_and_its_bucket_and_comes_back_as_one_server() {
    let shared = Shared::new();
    let mut first = Server::on_folder(Server::kept_folders().last().unwrap());
    first.process.kill();
    first.run(first.pipeline(&["admin", "transfer", "--data", "data"]).envs(&shared.variables)).success();
    std::fs::copy(first.path("data/secret-key"), &shared.key_file).unwrap();
    let cluster = shared.server("");
    cluster.write("token", first.read("token"));
    let admin = |line: &str| cluster.run(cluster.pipeline(&["admin"]).args(line.split(' ')).envs(&shared.variables));

    assert_eq!(admin("verify --config server.toml --json").json()["flaws"], json!([]));
    assert_eq!(admin("backup backup --config server.toml --json").json()["secret_key_file"], shared.key_file);
    cluster.cli("admin backup stale --data data").refused("its server keeps the database elsewhere");
    admin("backup keyless --data data").refused("there are secrets, and no key");
    assert_eq!(cluster.shell("ls -A keyless"), "");
    admin("verify nowhere --config server.toml").refused("it is no backup");
    let new = restored(&cluster, "backup");
    std::fs::copy(&shared.key_file, new.path("data/secret-key")).unwrap();
    assert_eq!(new.answers(), cluster.answers());
    go_on_working(&new);
}

#[test]
fn backups_beside_runs_and_pruning_have_every_blob_that_they_name() {
    let server = Server::start();
    let _runner = server.runner("one", &["--slots", "2"]);
    server.add("stages: { a: { run: 'seq 3000; echo $PIPELINE_RUN > n', artifacts: { n: n } } }");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                server.cli("trigger shop --wait").success();
                server.cli("admin prune --count 1").success();
            }
        });
        let backups = [1, 2, 3].map(|at| {
            wait_until("a run to expire", || server.runs("shop").get(at).is_some_and(|run| run.expired_at.is_some()));
            server.admin(&format!("backup backup-{at} --json"))
        });
        is_done.store(true, Ordering::Relaxed);
        backups.into_iter().for_each(|backup| assert!(backup.json()["files"].as_u64().unwrap() > 0));
    });
    restored(&server, "backup-3").cli("admin verify --data data").success();
}

#[test]
fn verify_names_what_is_damaged_and_a_restore_saves_the_rest() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { a: { run: 'seq 3000; echo a > a; echo b > b', artifacts: { a: a, b: b } } }");
    server.cli("trigger shop --wait").success();
    crate::harness::wait_until("one blob for the log", || {
        server.shell("ls data/blobs/logs/0 | sed 's/.*[.]//'") == "zst"
    });
    assert_has(&server.admin("verify").success(), "Read ");
    server.admin("backup backup").success();

    let blob = |at: usize| format!("blobs/artifacts/*/{}.zst", server.stage("shop/1", "a").artifacts[at].digest);
    let damage = |folder: &str| {
        server.shell(&format!(
            "cd {folder}; printf x | dd of=$(echo {}) conv=notrunc; rm {}; truncate -s 1 blobs/logs/*/*",
            blob(0),
            blob(1)
        ))
    };
    damage("data");
    let said = server.admin("verify").exits(1).stderr;
    ["of shop/1: its bytes are not", "of shop/1: it is missing", "logs/0/", "found 3 flaws"]
        .iter()
        .for_each(|part| assert_has(&said, part));
    assert_has(&server.admin("backup second").exits(1).stderr, "in the original; the backup has all the rest");
    for line in ["admin verify second", "admin restore second --data from-second"] {
        assert_has(&server.cli(line).exits(1).stderr, "it is missing (found as the backup was made)");
    }

    assert_has(&server.cli("admin verify backup").success(), "found no flaw");
    damage("backup");
    assert_has(&server.cli("admin verify backup").exits(1).stderr, "it is missing");
    assert_has(&server.cli("admin restore backup --data saved").exits(1).stderr, "all the rest is restored");
    assert!(server.path("saved/pipeline.db").exists());
    server.shell("echo >> backup/pipeline.db");
    server.cli("admin restore backup --data lost").refused("its pipeline.db is damaged");
    assert_eq!(server.shell("ls -A lost"), "");
    server.cli("admin restore data --data lost").refused("it is no backup");
}

#[test]
fn what_cannot_be_read_is_a_flaw_and_a_backup_that_broke_off_is_not_taken_for_whole() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[(
        ".pipeline.yml",
        "source: { poll: never }\nstages: { a: { run: 'echo a > a', artifacts: { a: a } } }",
    )]);
    ["add --repo shop.git", "trigger shop --wait"].iter().for_each(|line| drop(server.cli(line).success()));
    server.shell("mkdir -p backup/lost+found; chmod 0 backup/lost+found");
    server.admin("backup backup").success();

    // Not even root can read a link to itself.
    server.shell("for blob in */blobs/artifacts/*/*; do rm $blob; ln -s ${blob##*/} $blob; done");
    server.shell("find data/mirrors/*.git/objects -type f -delete");
    let said = server.admin("backup second").exits(1).stderr;
    ["of shop/1: it cannot be read", "mirrors/"].iter().for_each(|part| assert_has(&said, part));
    assert_has(&server.cli("admin restore backup --data saved").exits(1).stderr, "it cannot be read");

    server.shell("sed -i '$d' second/SHA256SUMS");
    assert_has(&server.cli("admin verify second").exits(1).stderr, "it is not in SHA256SUMS");
    server.shell("mv second/SHA256SUMS second/SHA256SUMS.part");
    for line in ["admin verify second", "admin restore second --data lost", "server --data second --listen 127.0.0.1:0"]
    {
        server.cli(line).refused("broke off");
    }
}

#[test]
fn root_restores_for_the_owner_of_the_folder() {
    let server = Server::start();
    server.admin("backup backup").success();
    // Another user than root cannot give the folder away, and then restores for itself.
    server.shell("mkdir new; chown nobody new || true");
    let owner = server.shell("stat -c %U new");
    server.cli("admin restore backup --data new").success();
    assert_eq!(server.shell("find new -printf '%u\\n' | sort -u"), owner);
}
