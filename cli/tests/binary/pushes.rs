//! Every push builds once, at the right commit, and those that should not build say why.

use std::net::TcpListener;

use serde_json::json;

use crate::harness::{
    ADMIN_TOKEN, Containers, Hook, Repository, Server, assert_has, assert_lacks, postgres_database, wait_for,
    wait_until,
};

const STAGES: &str = "stages: { a: { run: 'true' } }";

/// A repository whose pipeline `shop` is read from it.
fn shop_with<'a>(server: &'a Server, yaml: &str) -> (Repository<'a>, Hook<'a>) {
    let shop = Repository::new(server, "shop");
    shop.push(&[(".pipeline.yml", yaml)]);
    server.cli("add --repo shop.git").success();
    (shop, Hook::of(server))
}

fn commits_built(server: &Server) -> Vec<String> {
    server.runs("shop").into_iter().map(|run| run.commit.unwrap().to_string()).collect()
}

fn builds_each_move_once(server: &Server) {
    let (shop, hook) = shop_with(server, &format!("source: {{ poll: never }}\n{STAGES}"));
    shop.shell("git commit -q --allow-empty -m 'In the same push'");
    let first = shop.push(&[]);
    assert_eq!(hook.pushed("heads/main", &first), "shop/1");
    assert_eq!(server.status("shop/1").changes[1].subject, "In the same push");
    assert_has(&hook.pushed("heads/main", &first), "built as shop/1");

    let second = shop.push(&[]);
    let third = shop.push(&[]);
    assert_eq!(hook.pushed("heads/main", &third), "shop/2");
    assert_has(&hook.pushed("heads/main", &second), "built as shop/2");
    assert_has(&hook.pushed("heads/main", &"f".repeat(40)), "has not moved");
    assert_has(&hook.pushed("heads/main", &"0".repeat(40)), "has not moved");
    let changes = server.status("shop/2").changes;
    assert_eq!(changes.iter().map(|it| it.commit.as_str()).collect::<Vec<_>>(), [&third, &second]);
    assert_has(&changes[1].author, "Test Author");

    shop.shell(&format!("git reset -q --hard {first}"));
    let rewritten = shop.push(&[("other", "history")]);
    assert_eq!(hook.pushed("heads/main", &rewritten), "shop/3");
    let last = shop.push(&[]);
    std::thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(|| hook.pushed("heads/main", &last)))));
    assert_eq!(commits_built(server), [first, third, rewritten, last]);

    server.cli("remove shop --yes").refused("a run of it has not ended");
    (1..=4).for_each(|number| drop(server.cli(&format!("cancel shop/{number}")).success()));
    server.cli("remove shop").refused("its 4 runs");
    server.cli("remove shop --yes").success();
    server.cli("status shop").refused("there is no pipeline");
    hook.request("github", "ping", "{}").send().expect(401);
}

#[test]
fn repeats_late_deliveries_and_force_pushes_build_each_move_once() {
    builds_each_move_once(&Server::start());
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn each_move_is_built_once_on_postgresql() {
    let database = postgres_database();
    builds_each_move_once(&Server::with("", &["--database", &database]));
}

#[test]
fn patterns_paths_and_skip_ci_choose_the_pushes_and_only_chooses_the_stages() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let (shop, hook) = shop_with(
        &server,
        "source: { branches: [main, 'fix/*'], tags: ['v*'], paths: [src], ignore_paths: ['**/*.md'], poll: never }
stages:
  test: { run: 'true' }
  release: { needs: [test], only: { branches: [main] }, run: 'true' }",
    );
    let pushed = |git_ref, file| hook.pushed(git_ref, &shop.push(&[(file, git_ref)]));
    assert_eq!(pushed("heads/main", "src/é.rs"), "shop/1");
    assert_eq!(server.outcome("shop/1"), "passed passed = passed");
    assert_has(&pushed("heads/main", "docs/a"), "none of the pipeline's `paths`");
    assert_has(&pushed("heads/main", "src/notes.md"), "none of the pipeline's `paths`");
    let quiet = shop
        .shell("date > src/b; git add .; git commit -qm 'B [Skip CI]'; git push -q origin HEAD; git rev-parse HEAD");
    assert_has(&hook.pushed("heads/main", &quiet), "[skip ci]");

    shop.shell("git checkout -qb wip");
    assert_has(&pushed("heads/wip", "src/c"), "does not take this ref");
    shop.shell("git checkout -qb fix/it");
    assert_eq!(pushed("heads/fix/it", "src/c"), "shop/2");
    assert_eq!(server.outcome("shop/2"), "passed skipped = passed");
    assert_eq!(server.reason("shop/2", "release"), "only for `main`");

    let tag = shop.shell("git tag -am One v1; git push -q origin v1 :wip; git rev-parse v1");
    assert_eq!(hook.pushed("tags/v1", &tag), "shop/3");
    assert_eq!(server.status("shop/3").commit.unwrap().as_str(), shop.shell("git rev-parse HEAD"));
    assert_eq!(hook.pushed("heads/wip", &"0".repeat(40)), "the ref was deleted");
}

#[test]
fn a_newer_push_cancels_the_older_run_unless_that_is_deploying() {
    let server = Server::start();
    let _runner = server.runner("one", &["--slots", "3"]);
    let (shop, hook) = shop_with(
        &server,
        "source: { cancel_older: true, poll: never }
stages:
  build: { run: hold build }
  deploy: { needs: [build], retries: 0, run: hold deploy }",
    );
    let push = || hook.pushed("heads/main", &shop.push(&[]));
    push();
    server.reached("build", 1);
    push();
    assert_has(&server.outcome("shop/1"), "= cancelled");
    assert_has(&server.reason("shop/1", "build"), "shop/2");
    server.release("build");
    server.reached("deploy", 1);
    assert_eq!(push(), "shop/3");
    server.release("deploy");
    assert_eq!(server.outcome("shop/2"), "passed passed = passed");
}

#[test]
fn a_fork_waits_for_approval_and_gets_no_secret_and_no_trusted_runner() {
    let server = Server::start();
    let _runner = server.runner("trusted", &[]);
    let yaml = "source: { pull_requests: true, poll: never }\nstages: { a: { secrets: [KEY], run: 'echo \"[$(printenv KEY | wc -c)]\"' } }";
    let (shop, hook) = shop_with(&server, yaml);
    server.run_with_input(&mut server.client(&["secret", "set", "KEY", "--pipeline", "shop"]), "0123456789").success();
    let opened = |number: u32| {
        // The body claims that it comes from the repository itself. Git says otherwise.
        let side = json!({ "ref": "main", "repo": { "id": 1 } });
        let body = json!({ "pull_request": { "number": number, "state": "open", "head": side, "base": side } });
        hook.deliver(hook.request("github", "pull_request", body.to_string()))
    };
    shop.shell("git commit -q --allow-empty -m Theirs; git push -q origin HEAD:refs/pull/7/head");
    assert_eq!(opened(7), "shop/1");
    assert_eq!(server.status("shop/1").status.as_str(), "blocked");
    server.cli_as(&server.token("reader --role viewer"), "approve shop/1").refused("needs the operator role");
    assert_has(&server.cli("review shop/1 --wait").success(), "shop/1 a");
    server.cli("approve shop/1").success();
    wait_until("the reason", || server.reason("shop/1", "a").contains("`untrusted`"));
    let _cage = server.runner("cage", &["--label", "untrusted"]);
    assert_eq!(server.outcome("shop/1"), "passed = passed");
    assert_has(&server.log("shop/1", "a"), "[0]");
    server.cli("approve shop/1").refused("nothing here waits");

    shop.shell("git commit -q --allow-empty -m Ours; git push -q origin HEAD:refs/pull/8/head HEAD:refs/heads/topic");
    assert_eq!(opened(8), "shop/2");
    assert_eq!(server.outcome("shop/2"), "passed = passed");
    assert_has(&server.log("shop/2", "a"), "[11]");
    assert_eq!(["shop/1", "shop/2"].map(|run| server.stage(run, "a").runner.unwrap()), ["cage", "trusted"]);

    server.write("shop/.pipeline.yml", "stages: { a: { only: { branches: [main] }, run: x } }");
    shop.shell("git commit -qam 'Skip it all'; git push -q origin HEAD:refs/pull/9/head");
    assert_eq!(opened(9), "shop/3");
    assert_eq!(server.status("shop/3").status.as_str(), "blocked");

    Repository::new(&server, "private").push(&[]);
    shop.shell("git submodule add -q ../private.git; git commit -qm Peek; git push -q origin HEAD:refs/pull/10/head");
    assert_eq!(opened(10), "shop/4");
    assert_eq!(server.outcome("shop/4"), "failed = failed");
    assert_has(&server.reason("shop/4", "submodules"), "only the submodules that the default branch has");
}

#[test]
fn a_faulty_file_makes_a_red_run_and_the_next_commit_builds_again() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let sound = format!("source: {{ poll: never }}\n{STAGES}");
    let (shop, hook) = shop_with(&server, &sound);
    assert_eq!(hook.pushed("heads/main", &shop.push(&[(".pipeline.yml", "stages:\n  a:\n    rnu: x\n")])), "shop/1");
    assert_eq!(server.outcome("shop/1"), "failed = failed");
    let page = server.request("GET", "/pipelines/shop/runs/1").token(ADMIN_TOKEN).send().expect(200).text;
    for shown in [server.cli("status shop/1").stdout, page] {
        assert_has(&shown, ".pipeline.yml:3:5");
    }
    server.cli("retry shop/1 pipeline-file").refused(".pipeline.yml:3:5");
    hook.pushed("heads/main", &shop.push(&[(".pipeline.yml", &sound)]));
    assert_eq!(server.outcome("shop/2"), "passed = passed");
}

#[test]
fn a_push_is_found_at_start_up_and_after_a_pause() {
    let mut server = Server::start();
    shop_with(&server, &format!("source: {{ poll: 1h }}\n{STAGES}"));
    let push = |server: &Server| {
        server.shell("cd shop; git commit -q --allow-empty -m More; git push -q origin HEAD; git rev-parse HEAD")
    };
    server.process.kill();
    let first = push(&server);
    server.restart();
    wait_until("the run", || commits_built(&server) == [first.as_str()]);

    server.cli("pause shop").success();
    let second = push(&server);
    assert_has(&Hook::of(&server).pushed("heads/main", &second), "was paused by");
    server.restart();
    server.cli("trigger shop").refused("`pipeline resume shop`");
    server.cli("resume shop").success();
    wait_until("the run", || commits_built(&server) == [first.as_str(), &second]);
}

#[test]
fn a_mistyped_branch_is_reported_and_its_correction_is_built() {
    let server = Server::start();
    let file = |branch| format!("source: {{ branches: [{branch}, 'fix/*'], poll: never }}\n{STAGES}");
    let (shop, hook) = shop_with(&server, &file("main"));
    assert_eq!(hook.pushed("heads/main", &shop.push(&[(".pipeline.yml", &file("mian"))])), "shop/1");
    assert_has(&hook.pushed("heads/main", &shop.push(&[])), "does not take this ref");
    assert_has(&server.cli("status").stderr, "no branch `mian`");
    let corrected = shop.push(&[(".pipeline.yml", &file("main"))]);
    hook.pushed("heads/main", &corrected);
    assert_eq!(commits_built(&server)[1..], [corrected]);

    // Two pushes to a new branch, both made before the first one's delivery arrives.
    shop.shell("git checkout -qb fix/it");
    let pushes = [shop.push(&[]), shop.push(&[])];
    assert_eq!(hook.pushed("heads/fix/it", &pushes[0]), "shop/3");
    assert_eq!(commits_built(&server)[2..], pushes);

    server.cli("pause shop").success();
    assert_has(&hook.pushed("heads/fix/it", &shop.push(&[])), "was paused");
    server.cli("resume shop").success();
    wait_until("the run", || server.runs("shop").len() == 5);
}

#[test]
fn polling_goes_on_while_other_repositories_hang_or_are_gone() {
    let server = Server::start();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for (name, git) in
        [("hangs", format!("http://{}/a.git", silent.local_addr().unwrap())), ("gone", "gone.git".into())]
    {
        server.add(&format!("name: {name}\nsource: {{ git: '{git}', poll: 1s }}\n{STAGES}"));
    }
    let (shop, _) = shop_with(&server, &format!("source: {{ poll: 1s }}\n{STAGES}"));
    let trouble =
        |name| server.api("GET", &format!("/pipelines/{name}")).send().json()["trouble"].as_str().map(String::from);
    for count in 1..=2 {
        let commit = shop.push(&[]);
        wait_until("the run", || commits_built(&server).get(count - 1) == Some(&commit));
    }
    assert_eq!(trouble("hangs"), None, "its look should still be under way");
    assert_has(&wait_for("the trouble", || trouble("gone")), "gone.git");
}

#[test]
fn a_private_repository_is_fetched_with_a_key_from_a_host_that_is_known() {
    let server = Server::start();
    let containers = Containers::new();
    server.write("fleet.yml", containers.fill("{ fleet: FLEET, provider: docker, image: 'IMAGE', hosts: {} }"));
    let fleet = server.run(&mut server.pipeline(&["hosts", "provision", "fleet.yml", "--json"])).success();
    let host = serde_json::from_str::<serde_json::Value>(&fleet).unwrap()["hosts"][0].take();
    let address = host["address"].as_str().unwrap();
    let port = &host["ssh_port"];
    let key = server.shell("for key in key wrong; do ssh-keygen -q -t ed25519 -N '' -f $key; done; cat key.pub");
    let commit = "git -c user.name=A -c user.email=a@example.org commit -qm One";
    containers.shell(1, &format!(
        "useradd -m -p '*' git; cd /home/git; mkdir .ssh shop; echo '{key}' > .ssh/authorized_keys; cd shop; git init -q -b main
         echo \"{STAGES}\" > .pipeline.yml; git add .; {commit}; chown -R git /home/git"
    ));
    server.shell(&format!(
        "ssh-keyscan -p {port} {address} > known; echo \"$(cut -d' ' -f1 known | head -n 1) $(cat wrong.pub)\" > forged"
    ));

    let add = |key, known| {
        server
            .cli(&format!("add --repo ssh://git@{address}:{port}/home/git/shop --ssh-key {key} --known-hosts {known}"))
    };
    add("wrong", "known").refused("Permission denied");
    add("key", "forged").refused("Host key verification failed");
    add("key", "known").success();
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop --wait").success();
    assert_eq!(
        server.status("shop/1").commit_url.unwrap(),
        format!("https://{address}/home/git/shop/commit/{}", commits_built(&server)[0])
    );
    assert!(!server.stores("OPENSSH PRIVATE"));
    assert_lacks(&server.api("GET", "/pipelines/shop").send().text, "PRIVATE");
}

#[test]
fn an_excluded_branch_is_not_built_not_deployed_from_and_not_let_into_an_environment() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let file = r#"
source: { poll: never, branches: ["**", "!private/**"] }
stages:
  test: { run: 'true' }
  publish: { only: { branches: ["**", "!wip/**"] }, run: 'true' }
  ship: { environment: live, run: 'true' }"#;
    let commit = shop.push(&[(".pipeline.yml", file)]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop --branch !wip/**").success();
    let hook = Hook::of(&server);
    let push = |branch: &str| {
        shop.shell(&format!("git push -q origin HEAD:refs/heads/{branch}"));
        hook.pushed(&format!("heads/{branch}"), &commit)
    };
    assert_has(&push("private/x"), "does not take this ref");
    assert_eq!(push("wip/x"), "shop/1");
    server.outcome("shop/1");
    assert_eq!(["publish", "ship"].map(|stage| server.stage("shop/1", stage).attempt), [0, 0]);
    assert_eq!(server.outcome(&push("done/x")), "passed passed passed = passed");
}
