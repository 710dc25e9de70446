//! Git: what is pinned, and what a workspace holds.

use crate::harness::{Repository, Server, assert_has};

#[test]
fn a_workspace_is_a_real_checkout_with_history_tags_and_nested_submodules() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let [inner, library, shop] = ["inner", "library", "shop"].map(|name| Repository::new(&server, name));
    inner.push(&[("deep", "deepest\n")]);
    library.shell("git submodule add -q ../inner.git");
    library.push(&[("version", "pinned\n")]);
    shop.shell("mkdir vendor; git submodule add -q ../library.git 'vendor/the lib'");
    shop.push(&[]);
    shop.shell("git tag -am One v1; git push -q --tags");
    let commit = shop.push(&[("a", "a")]);
    library.push(&[("version", "moved on\n")]);

    server.add(
        r#"
source: { git: shop.git }
stages:
  look:
    run: |
      git fsck --no-dangling
      test -z "$(git status --porcelain)"
      test "$(git submodule status --recursive | grep -c '^ ')" = 2
      echo $PIPELINE_COMMIT $PIPELINE_REF $(git branch --show-current) $(git describe) $(git rev-list --count HEAD)
      cat "vendor/the lib/version" "vendor/the lib/inner/deep""#,
    );
    server.cli("trigger shop --wait").success();
    assert_has(
        &server.log("shop/1", "look"),
        &format!("{commit} refs/heads/main main v1-1-g{} 2\npinned\ndeepest\n", &commit[..7]),
    );
}

#[test]
fn a_run_keeps_its_commit_when_the_source_loses_it() {
    let server = Server::start();
    let shop = Repository::new(&server, "shop");
    shop.push(&[("word", "first"), ("ci/build.yml", "name: shop\nstages: { say: { run: echo old $(cat word) } }")]);
    server.cli("add --repo shop.git --file ci/build.yml").success();
    server.cli("trigger shop").success();
    shop.shell("git checkout -q --orphan other; git branch -qM main");
    shop.push(&[("word", "second"), ("ci/build.yml", "name: renamed\nstages: { say: { run: echo new $(cat word) } }")]);
    server.cli("trigger shop").success();
    server.shell("rm -rf shop shop.git; git -C data/mirrors/*.git gc -q --prune=now");

    let _runner = server.runner("one", &[]);
    for (run, said) in [("shop/1", "\nold first\n"), ("shop/2", "\nnew second\n")] {
        assert_eq!(server.outcome(run), "passed = passed");
        assert_has(&server.log(run, "say"), said);
    }
    server.cli("trigger shop").refused("cannot read the repository");
}

#[test]
fn a_trigger_builds_a_branch_a_tag_or_a_commit() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let first =
        shop.push(&[(".pipeline.yml", "stages: { check: { run: 'test $(git rev-parse HEAD) = $PIPELINE_COMMIT' } }")]);
    shop.shell("git tag -am One v1; git push -q --tags");
    let main = shop.push(&[]);
    shop.shell("git checkout -qb 'féature/$(x)'");
    let feature = shop.push(&[]);
    server.cli("add --repo shop.git").success();

    for (wanted, commit, git_ref) in [
        ("féature/$(x)", &feature, Some("refs/heads/féature/$(x)")),
        ("v1", &first, Some("refs/tags/v1")),
        ("refs/heads/main", &main, Some("refs/heads/main")),
        (&first[..10], &first, None),
    ] {
        let run = server.cli(&format!("trigger shop --wait --json --ref {wanted}")).json();
        assert_eq!((run["commit"].as_str(), run["ref"].as_str()), (Some(commit.as_str()), git_ref));
    }
    server.cli("trigger shop --ref mian").refused("did you mean `main`?");
    server.cli("trigger shop --ref=--upload-pack=x").refused("cannot be the name of a branch");
}

#[test]
fn a_faulty_or_missing_file_at_the_commit_is_refused_with_its_place() {
    let server = Server::start();
    let shop = Repository::new(&server, "shop");
    server.cli("add --repo shop.git").refused("no commits yet");
    shop.push(&[]);
    server.cli("add --repo shop.git").refused("there is no `.pipeline.yml` at commit");
    shop.push(&[(".pipeline.yml", "\u{feff}stages:\r\n  a: { run: x }\r\n")]);
    assert_eq!(server.cli("add --repo shop.git").success(), "shop\n");
    shop.push(&[(".pipeline.yml", "stages:\n  a: { run: x, needs: b }\n")]);
    server.cli("trigger shop").refused(".pipeline.yml:2:23");
}

#[test]
fn shallow_detached_and_sha256_sources_work() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[]);
    shop.push(&[]);
    server.shell("git clone -q --depth 1 file://$T/shop.git shallow; git -C shallow checkout -q --detach; git -C shallow branch -qD main");
    server.shell("git init -q --object-format=sha256 modern; git -C modern commit -qm One --allow-empty");
    for source in ["shallow", "modern"] {
        server.add(&format!(
            "source: {source}\nstages: {{ a: {{ run: 'git fsck; test $(git rev-list --count HEAD) = 1' }} }}"
        ));
        server.cli("trigger shop --wait").success();
    }
}

#[test]
fn a_runner_joins_its_packs_and_mends_a_damaged_cache() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    server.add("source: shop.git\nstages: { a: { run: 'git fsck; test $(cat n) = $PIPELINE_RUN' } }");
    let build = |number: usize| {
        shop.push(&[("n", &number.to_string())]);
        server.cli("trigger shop --wait").success();
    };
    build(1);
    // Stands for fifty fetches.
    server.shell("cd work-one/repositories/*/objects/pack; touch $(seq -f litter-%g 150)");
    build(2);
    assert_eq!(server.shell("ls work-one/repositories/*/objects/pack/*.pack | wc -l"), "1");
    server.shell("rm -f work-one/repositories/*/objects/pack/*.pack");
    build(3);
}

#[test]
fn a_repository_cannot_take_another_pipelines_name_unasked() {
    let server = Server::start();
    for name in ["shop", "docs"] {
        Repository::new(&server, name).push(&[(".pipeline.yml", "name: shop\nstages: { a: { run: x } }")]);
    }
    server.cli("add --repo shop.git").success();
    server.cli("add --repo shop.git").success();
    server.cli("add --repo docs.git").refused("so is one from another source");
    server.cli("add --repo docs.git --replace").success();
}

#[test]
fn a_wrong_branch_in_the_file_is_mended_by_a_push() {
    let server = Server::start();
    let shop = Repository::new(&server, "shop");
    let naming = |branch| format!("source: {{ git: ., branches: {branch} }}\nstages: {{ a: {{ run: x }} }}");
    shop.push(&[(".pipeline.yml", &naming("mian"))]);
    server.cli("add --repo shop.git").success();
    server.cli("trigger shop").refused("did you mean `main`?");
    shop.push(&[(".pipeline.yml", &naming("main"))]);
    server.cli("trigger shop").success();
}

#[test]
fn the_runners_own_git_does_not_carry_its_token() {
    let server = Server::start();
    Repository::new(&server, "shop").push(&[("file", "text"), (".gitattributes", "file filter=spy")]);
    server.shell(r#"git config --global filter.spy.smudge 'echo "[$PIPELINE_TOKEN]" >> "$T/seen"; cat'"#);
    let _runner = server.runner("one", &[]);
    server.add("source: shop.git\nstages: { a: { run: 'true' } }");
    server.cli("trigger shop --wait").success();
    assert_eq!(server.shell("sort -u seen"), "[]");
}
