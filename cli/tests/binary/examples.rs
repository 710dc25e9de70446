//! The examples and the README's first command really run.

use rustix::process::Signal;

use crate::harness::{BINARY, Repository, Request, Sandbox, assert_has, project, wait_for};

/// The scripts and examples as they stand, committed to a repository of their own.
fn fresh_clone(sandbox: &Sandbox) {
    let clone = Repository::new(sandbox, "clone");
    clone.shell(&format!("cp -r {0}/scripts {0}/pipelines .", project().display()));
    clone.push(&[]);
}

#[test]
fn the_demo_runs_an_example_on_a_server_and_prints_a_link_that_works() {
    let sandbox = Sandbox::new();
    fresh_clone(&sandbox);
    let mut command = sandbox.command("bash");
    let mut demo =
        sandbox.spawn(command.args(["clone/scripts/demo", "--listen", "127.0.0.1:0"]).env("PIPELINE_BINARY", BINARY));
    let printed =
        wait_for("the demo", || Some(demo.stdout()).filter(|printed| printed.contains("Ctrl-C") || demo.has_ended()));
    let link = printed.split_whitespace().find(|word| word.contains("/login?code="));
    let answer = link.and_then(|link| Request::new("GET", link, "").try_send());
    demo.signal(Signal::TERM);
    demo.wait();
    assert_has(&printed, "word-count/1 passed");
    answer.unwrap().expect(303);
}

#[test]
fn the_example_catches_a_bug_that_is_not_committed_yet() {
    let sandbox = Sandbox::new();
    fresh_clone(&sandbox);
    sandbox.shell("sed -i 's/to_lowercase/to_string/' clone/pipelines/word-count/wordcount.rs");
    let failed = sandbox.run(&mut sandbox.pipeline(&["run", "clone/pipelines/word-count/pipeline.yml"])).exits(1);
    assert_has(&failed.stderr, "✗ unit-tests  failed");
    assert_has(&failed.stderr, "✗ smoke-test  failed");
}

#[test]
fn every_pipeline_in_the_docs_is_valid() {
    let pages = project()
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([project().join("README.md")]);
    let mut samples = 0;
    for page in pages.filter(|page| page.extension().is_some_and(|end| end == "md")) {
        for block in std::fs::read_to_string(&page).unwrap().split("```yaml\n").skip(1) {
            let parsed = pipeline_core::language::parse(
                page.to_str().unwrap(),
                "sample",
                block.split("```").next().unwrap().as_bytes(),
            );
            parsed.unwrap_or_else(|problems| panic!("{problems}"));
            samples += 1;
        }
    }
    assert!(samples > 0);
}
