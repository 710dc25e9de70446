//! The run's variables, `expand`, outputs, secrets under other names, `shell` and `dir`.

use crate::harness::{Repository, Sandbox, Server, assert_has, assert_lacks};

#[test]
fn steps_get_the_variables_of_the_run_and_values_built_from_them() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[("bin/greet", "echo hello")]);
    shop.shell("chmod +x bin/greet; git commit -qam x --amend; git tag v1; git push -qf origin main v1");
    let short = &shop.shell("git rev-parse HEAD")[..8];
    let file = r#"
source: { git: shop.git, poll: never }
params: { NAME: shop }
env:
  IMAGE: { expand: "${NAME}:${PIPELINE_COMMIT_SHORT}" }
  PATH: { expand: "${PIPELINE_WORKSPACE}/bin:${PATH}" }
  LITERAL: "${NAME}"
stages:
  a:
    env: { PIPELINE_BRANCH: own, FIXED: stage }
    secrets: { TOKEN: STORED, KEY_FILE: { from: STORED, file: true } }
    steps:
      - 'greet; echo "[$IMAGE $LITERAL $PIPELINE_EVENT $PIPELINE_TAG $PIPELINE_BRANCH] $PIPELINE_RUN_URL"'
      - 'printf "V=7\nFIXED=output\nNOTES<<END\none\ntwo\nEND\n" >> $PIPELINE_OUTPUT'
      - env: { URL: { expand: "db://u:${TOKEN}@host/${V}" } }
        run: 'echo "[$V $FIXED ${STORED-unset} $URL]"; stat -c %a $KEY_FILE; test "$(cat $KEY_FILE)" = "$TOKEN"; echo $KEY_FILE > $T/path'
      - mkdir out; echo built > out/app-$V
    artifacts: { app: "out/app-${V}" }
  b: { needs: a, inputs: app, run: 'cat out/app-7; echo "<$NOTES>"' }
  c: { env: { X: { expand: "${MISSING}" } }, run: 'true' }"#;
    server.add(file);
    server.set_secret("STORED", "--pipeline shop", "the-secret-value");
    server.cli("trigger shop --ref v1 --param NAME=$(id)").success();
    assert_eq!(server.outcome("shop/1"), "passed passed failed = failed");
    let log = server.log("shop/1", "a");
    assert_has(&log, &format!("hello\n[$(id):{short} ${{NAME}} manual v1 own] {}/pipelines/shop/runs/1\n", server.url));
    assert_has(&log, "[7 stage unset db://u:***@host/7]\n600\n");
    assert!(!std::path::Path::new(server.read("path").trim()).exists());
    assert_has(&server.log("shop/1", "b"), "built\n<one\ntwo>\n");
    assert_has(&server.reason("shop/1", "c"), "`X` uses the variable `MISSING`, which is not set here");
}

#[test]
fn a_stage_is_reused_across_commits_unless_it_uses_a_variable_that_has_changed() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let file = "
source: { git: shop.git, poll: never }
defaults: { shell: bash }
stages:
  plain: { reuse: { paths: code }, run: 'true' }
  expanded: { reuse: { paths: code }, env: { TAG: { expand: '${PIPELINE_COMMIT}' } }, run: 'true' }
  mentioned: { reuse: { paths: code }, run: 'echo $PIPELINE_COMMIT_SHORT' }";
    shop.push(&[("code", "")]);
    server.add(file);
    server.cli("trigger shop --wait").success();
    shop.push(&[("other", "")]);
    server.cli("trigger shop --wait").success();
    let reused = Vec::from_iter(server.status("shop/2").stages.iter().map(|stage| stage.reused_from().is_some()));
    assert_eq!(reused, [true, false, false]);
}

#[test]
fn a_variable_in_the_key_of_a_cache_is_a_path_or_a_value() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[("lock-a", "1")]);
    let file = "
source: { git: shop.git, poll: never }
params: { FLAVOUR: a, VERSION: '1' }
stages:
  a:
    cache: { paths: deps, key: ['lock-${FLAVOUR}', '${VERSION}', '${PIPELINE_TAG}'] }
    run: 'test -e deps || echo $PIPELINE_RUN > deps; cat deps >> $T/seen'";
    server.add(file);
    for options in ["", " --param VERSION=2", ""] {
        server.cli(&format!("trigger shop --wait{options}")).success();
    }
    shop.push(&[("lock-a", "2")]);
    server.cli("trigger shop --wait").success();
    assert_eq!(server.read("seen"), "1\n2\n1\n4\n");
}

#[test]
fn shell_names_the_interpreter_and_dir_the_folder() {
    let sandbox = Sandbox::new();
    sandbox.write("shop/web/inner/file", "");
    let file = r##"
defaults: { shell: bash }
stages:
  pipe: { run: "false | true" }
  plain: { shell: sh, run: "false | true" }
  mixed:
    dir: web
    steps:
      - '[[ -d inner ]]'
      - { shell: python3, dir: web/inner, run: "import os, sys; print(os.listdir(), sys._getframe().f_lineno)" }
      - "#!/bin/sh\nfalse | true"
  misspelt: { dir: wbe, run: "true" }"##;
    sandbox.write("shop/.pipeline.yml", file);
    let ran = sandbox.run(&mut sandbox.pipeline(&["run", "shop/.pipeline.yml", "--json", "-v"]));
    let run: pipeline_core::api::Run = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!(
        Vec::from_iter(run.stages.iter().map(|stage| stage.status.as_str())),
        ["failed", "passed", "passed", "failed"]
    );
    assert_has(&ran.stderr, "['file'] 1");
    assert_has(&ran.stderr, "`dir` is `wbe`, and the workspace has no such folder");
}

#[test]
fn validate_prints_warnings_and_still_passes() {
    let sandbox = Sandbox::new();
    sandbox.write("a.yml", "stages: { a: { run: source x } }");
    let validated = sandbox.run(&mut sandbox.pipeline(&["validate", "a.yml"]));
    assert_has(&validated.stderr, "warning: line 1 of this script has `source`");
    assert_lacks(&validated.stderr, "error");
    assert_has(&validated.success(), "is valid, with 1 stage and 1 warning");
}
