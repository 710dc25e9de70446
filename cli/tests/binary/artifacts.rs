use crate::harness::{Server, assert_has};

const LISTING: &str = r"find dist -printf '%p %y %m %l\n' | LC_ALL=C sort; cat dist/bin/*";

#[test]
fn modes_links_and_empty_folders_reach_the_next_stage_and_the_command_line() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.write("list.sh", LISTING);
    server.add(
        r#"
stages:
  build:
    run: |
      mkdir -p dist/bin dist/empty "dist/déjà vu"
      echo tool > dist/bin/tool; chmod 750 dist/bin/tool
      ln -s bin/tool dist/link; ln -s /nowhere dist/dangling; chmod 555 dist/bin
      sh "$T/list.sh" > "$T/made"
    artifacts: { app: dist }
  use: { needs: build, inputs: app, run: 'sh "$T/list.sh" > "$T/restored"' }"#,
    );
    server.cli("trigger shop --wait").success();
    assert_has(&server.read("made"), "dist/bin/tool f 750");
    assert_eq!(server.read("restored"), server.read("made"));

    let fetched = server.cli("artifact get shop/1 app --out here/deep --json").json();
    assert_eq!(server.shell("cd here/deep; sh $T/list.sh"), server.read("made").trim_end());
    assert_eq!(server.shell("ls -A here/deep; chmod -R u+w here"), "dist");
    assert_eq!(server.shell("zstd -dc data/blobs/artifacts/*/*.zst | sha256sum | cut -c-64"), fetched["digest"]);
    server.cli("artifact get shop/1 ap --out x").refused("did you mean `app`?");
}

#[test]
fn a_declared_artifact_that_is_missing_fails_the_stage_that_owes_it() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        "stages:
  build: { run: touch a.txt, artifacts: { app: [a.txt, 'dist/*.js'] } }
  use: { needs: build, inputs: app, run: 'true' }
  tidy: { needs: use, inputs: app, when: always, run: test ! -e a.txt }",
    );
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.outcome("shop/1"), "failed skipped passed = failed");
    assert_eq!(
        server.reason("shop/1", "build"),
        "artifact `app` is missing: nothing in the workspace matches `dist/*.js`"
    );
    assert_has(&server.log("shop/1", "tidy"), "Input `app` was not built");
    server.cli("artifact get shop/1 app --out x").refused("`build` builds it, and its status is failed");
}

#[test]
fn a_link_from_one_artifact_cannot_lead_another_out_of_the_workspace() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.write("outside/kept", "");
    server.add(
        r#"
stages:
  link: { run: 'ln -s "$T/outside" out', artifacts: { link: out } }
  file: { run: 'mkdir out; touch out/planted', artifacts: { file: out/planted } }
  both: { needs: [link, file], inputs: [link, file], run: 'test -f out/planted' }"#,
    );
    server.cli("trigger shop --wait").success();
    assert_eq!(server.shell("ls outside"), "kept");
}

#[test]
fn an_artifact_is_compressed_where_that_pays_and_keeps_the_digest_of_its_plain_archive() {
    let server = Server::start();
    let _runners = (server.runner("one", &["--label", "one"]), server.runner("two", &["--label", "two"]));
    server.add(
        "stages:
  build:
    runs_on: one
    run: mkdir app; seq 900000 > app/text; head -c 2M /dev/urandom > app/noise; seq 3000 | split -l 1 -a 3 - app/small-; cp -r app $T/made
    artifacts: { app: app }
  use: { runs_on: two, needs: build, inputs: app, run: diff -r app $T/made }",
    );
    server.cli("trigger shop --wait").success();
    let fetched = server.cli("artifact get shop/1 app --out here --json").json();
    let stored: u64 = server.shell("diff -r here/app made; cat data/blobs/artifacts/*/* | wc -c").parse().unwrap();
    assert!((2 << 20..fetched["size"].as_u64().unwrap() / 2).contains(&stored), "{stored}");

    let url = format!(
        "-H 'Authorization: Bearer {}' {}/api/v1/pipelines/shop/runs/1/artifacts/app",
        crate::harness::ADMIN_TOKEN,
        server.url
    );
    for command in [format!("curl -sf {url}"), format!("curl -sf -H 'Accept: application/zstd' {url} | zstd -dc")] {
        assert_eq!(server.shell(&format!("{command} | sha256sum | cut -c-64")), fetched["digest"]);
    }
    for file in ["text", "noise", "small-eaa"] {
        server.shell(&format!("curl -sf {url}?path=app/{file} | cmp - made/{file}"));
    }
}
