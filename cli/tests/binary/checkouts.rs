//! A stage can do what it could in an ordinary clone.

use crate::harness::{Repository, Sandbox, Server, assert_has, assert_lacks};

#[test]
fn a_stage_compares_with_any_branch_describes_its_tag_and_pushes() {
    let server = Server::start();
    let _runners = (server.runner("one", &[]), server.runner("cage", &["--label", "untrusted"]));
    let shop = Repository::new(&server, "shop");
    let first = shop.push(&[("a", "")]);
    shop.shell(&format!(
        "seq -f 'create refs/tags/part-%03g/v1 {first}' 150 | git update-ref --stdin; git push -q --tags"
    ));
    shop.shell("git checkout -qb release/1");
    shop.push(&[("b", "")]);
    shop.shell("touch c; git add c; git commit -qm Theirs; git push -q origin HEAD:refs/pull/1/head");
    server.add("source: { git: shop.git, poll: never }\nparams: { DO: '' }\nstages: { a: { run: 'eval \"$DO\"' } }");
    let said = |git_ref: &str, script: &str| {
        let param = format!("DO=git fsck --no-dangling; echo \"said $({script})\"");
        let run = server.run(&mut server.client(&["trigger", "shop", "--ref", git_ref, "--param", &param])).success();
        assert_eq!(server.outcome(run.trim()), "passed = passed", "{}", server.log(run.trim(), "a"));
        server.log(run.trim(), "a").lines().find_map(|line| line.strip_prefix("said ").map(String::from)).unwrap()
    };
    let changed_since = |base: &str| said("refs/pull/1/head", &format!("git diff --name-only {base}...HEAD | xargs"));
    assert_eq!(["origin/main", "origin/HEAD", "origin/release/1"].map(changed_since), ["b c", "b c", "c"]);
    assert_eq!(said("part-149/v1", "git describe --tags --match 'part-149/*'"), "part-149/v1");
    assert_eq!(said("release/1", "git tag | wc -l"), "150");

    assert_eq!(
        said("main", "git commit -q --allow-empty -m Bump && git push -q && git status -sb"),
        "## main...origin/main"
    );
    assert_eq!(server.shell("git -C shop.git log -1 --format=%s main"), "Bump");
    assert_eq!(said("release/1", "git log -1 --format=%s origin/main"), "Bump");
}

#[test]
fn a_branch_whose_name_looks_like_an_option_builds() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let file = "source: { branches: '**', poll: 1s }\nstages: { a: { run: 'echo on $(git symbolic-ref HEAD) $(git rev-parse @{u})' } }";
    let commit = shop.push(&[(".pipeline.yml", file)]);
    server.cli("add --repo shop.git").success();
    for (number, name) in [(1, "-f"), (2, "--detach"), (3, "-\"#;")] {
        shop.shell(&format!("git push -q origin 'HEAD:refs/heads/{name}'"));
        assert_eq!(server.outcome(&format!("shop/{number}")), "passed = passed");
        assert_has(&server.log(&format!("shop/{number}"), "a"), &format!("on refs/heads/{name} {commit}"));
    }
    assert_eq!(server.json("trigger shop --wait --ref=-f")["ref"], "refs/heads/-f");
}

const HISTORY: &str =
    "source: { poll: never }\nstages: { a: { run: 'echo $(cat word) $(git show origin/main~:word) > $T/seen' } }";

fn make_partial_clone(sandbox: &Sandbox, filter: &str) {
    let origin = Repository::new(sandbox, "origin");
    origin.push(&[(".pipeline.yml", HISTORY), ("word", "old"), ("folder/file", "old")]);
    origin.push(&[("word", "new"), ("folder/file", "new")]);
    sandbox.shell(&format!(
        "git -C origin.git config uploadpack.allowFilter true; git clone -q --filter={filter} file://$T/origin.git shop"
    ));
}

#[test]
fn a_local_run_has_the_history_of_a_partial_clone_and_does_without_if_its_remote_is_away() {
    for filter in ["blob:none", "tree:0"] {
        let sandbox = Sandbox::new();
        make_partial_clone(&sandbox, filter);
        let before = sandbox.shell("git -C shop checkout -qb topic; echo newer > shop/word; ls -R shop/.git/objects");
        let run = || sandbox.run(&mut sandbox.pipeline(&["run", "shop/.pipeline.yml"])).exits(0).stderr;
        assert_lacks(&run(), "warning");
        assert_eq!(sandbox.read("seen"), "newer old\n");
        assert_eq!(sandbox.shell("ls -R shop/.git/objects"), before);

        sandbox.shell("rm -rf origin.git");
        assert_has(&run(), "stages get no history and no other branch");
        assert_eq!(sandbox.read("seen"), "newer\n");
    }
}

#[test]
fn a_partial_clone_can_be_added_as_a_source() {
    for filter in ["blob:none", "tree:0"] {
        let server = Server::start();
        let _runner = server.runner("one", &[]);
        make_partial_clone(&server, filter);
        server.cli("add --repo shop").success();
        server.cli("trigger shop --wait").success();
        assert_eq!(server.read("seen"), "new old\n");
    }
}

#[test]
fn a_local_run_compares_with_the_users_own_origin_also_in_a_shallow_clone() {
    for options in ["", "--depth 1 --no-single-branch"] {
        let sandbox = Sandbox::new();
        let origin = Repository::new(&sandbox, "origin");
        let file = "stages: { a: { run: 'for base in main other; do git diff --name-only origin/$base | xargs; done > $T/seen' } }";
        origin.push(&[(".pipeline.yml", file)]);
        origin.shell("git checkout -qb other");
        origin.push(&[("theirs", "1")]);
        sandbox.shell(&format!(
            "git clone -q {options} file://$T/origin.git shop; cd shop; echo 2 > unpushed; git add .; git commit -qm Mine"
        ));
        sandbox.run(&mut sandbox.pipeline(&["run", "shop/.pipeline.yml"])).success();
        assert_eq!(sandbox.read("seen"), "unpushed\ntheirs unpushed\n");
    }
}
