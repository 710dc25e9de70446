//! Fragments, libraries and matrices, from the files to the runs.

use crate::harness::{Repository, Sandbox, Server, assert_has, assert_lacks};

const ROOT: &str = "source: { git: ., poll: never }\ninclude: ['services/*/stages.yml']
stages: { ship: { needs: 'services/*:test', inputs: 'services/api:app', run: 'cat services/api/out/*' } }";

const API: &str = "stages:
  build:
    matrix: { OS: [a, b] }
    run: mkdir out; echo \"$OS in ${PWD##*/}\" > out/$OS
    artifacts: { app: 'out/${OS}' }
  test: { needs: build, run: 'true' }";

#[test]
fn fragments_are_read_at_the_commit_or_sent_along_and_a_matrix_is_one_group() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[(".pipeline.yml", ROOT), ("services/api/stages.yml", API)]);
    for (add, run) in [("add shop/.pipeline.yml", "shop/1"), ("add --repo shop.git --replace", "shop/2")] {
        server.cli(add).success();
        server.cli("trigger shop --wait").success();
        assert_has(&server.log(run, "ship"), "a in api\nb in api\n");
    }
    server.cli("artifact get shop/2 services/api:app@b --out got").success();
    assert_eq!(server.read("got/services/api/out/b"), "b in api\n");
    let page = server.page("/pipelines/shop/runs/2");
    assert_has(&page, "<title>services/api:build: 2 of 2 passed</title>");
    assert_has(&page, "/artifacts/services%2Fapi%3Aapp%40a");
    assert_has(&server.page("/pipelines/shop/runs/2/stages/services%2Fapi%3Abuild"), "<th>OS</th>");
    assert_lacks(&server.page("/pipelines/shop"), "build@a");

    server.cli("trigger shop --to services/api:build --wait").success();
    assert_eq!(server.outcome("shop/3"), "passed passed skipped skipped = passed");
    shop.push(&[("services/web/stages.yml", "stages:\n  test: { rn: x }")]);
    server.cli("trigger shop").refused("services/web/stages.yml:2:11");
    server.cli("validate shop/.pipeline.yml").refused("services/web/stages.yml:2:11");
}

#[test]
fn the_graph_is_printed_as_text_dot_and_mermaid() {
    let sandbox = Sandbox::new();
    sandbox.write(".pipeline.yml", ROOT);
    sandbox.write(
        "services/api/stages.yml",
        [&[0xff, 0xfe][..], &API.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()].concat(),
    );
    let graph = |options: &[&str]| sandbox.run(sandbox.pipeline(&["graph"]).args(options)).success();
    assert_has(&graph(&[]), "services/api:build@a, services/api:build@b");
    assert_has(&graph(&["--format", "dot"]), "\"services/api:test\" -> \"ship\";");
    assert_has(&graph(&["--format", "mermaid"]), "s2 --> s3");
    assert_lacks(&graph(&["--to", "services/api:test"]), "ship");
}

#[test]
fn a_library_is_copied_with_a_lock_and_loads_without_its_repository() {
    let sandbox = Sandbox::new();
    let library = Repository::new(&sandbox, "library");
    let templates =
        "templates: { base: { params: { WHO: }, run: 'sh $LIBRARY/greet', reuse: true }, greet: { extends: base } }";
    library.push(&[("library.yml", templates), ("greet", "echo \"hello $WHO\"")]);
    library.shell("git tag v1; git push -q origin v1");
    let declare = |version: &str| {
        sandbox.write(
            "shop/.pipeline.yml",
            format!("include: web/s.yml\nlibraries: {{ acme: {{ git: ../library.git, ref: {version} }} }}"),
        )
    };
    sandbox.write("shop/web/s.yml", "stages: { hi: { extends: acme/greet, with: { WHO: wörld } } }");
    let call =
        |command: &str, options: &[&str]| sandbox.run(sandbox.pipeline(&[command, "shop/.pipeline.yml"]).args(options));
    declare("main");
    call("vendor", &[]).refused("a branch moves");
    declare("v1");
    call("validate", &[]).refused("run `pipeline vendor`");
    call("vendor", &[]).success();

    sandbox.shell("mv library.git away.git; sed -i 's/$/\\r/' shop/.pipeline/vendor.lock");
    call("vendor", &["--check"]).success();
    let ran = call("run", &["--verbose"]).exits(0);
    assert_has(&(ran.stdout + &ran.stderr), "hello wörld");
    sandbox.shell("echo '# mine' >> shop/.pipeline/vendor/acme/library.yml");
    call("validate", &[]).refused("has been changed since it was copied");
    assert_has(&call("vendor", &["--check"]).exits(1).stdout, "library.yml");

    sandbox.shell("mv away.git library.git");
    library.shell("echo 'echo anew' > greet; git commit -qam moved; git tag -f v1; git push -qf origin v1");
    call("vendor", &[]).refused("has moved");
    call("vendor", &["--update"]).success();
    let ran = call("run", &["--verbose"]).exits(0);
    assert_has(&(ran.stdout + &ran.stderr), "anew");
}
