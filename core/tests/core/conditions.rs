//! `only` and `except`, and the other keys that shape a stage: `defaults`, `include` and `shards`.

use pipeline_core::definition::{Cause, Definition, Preset, Stage};
use pipeline_core::run::{ChangedPaths, RunFacts};

use crate::plan;

/// Why the stage is skipped, or `runs`. `run` is an event, a ref and any changed paths.
fn verdict(keys: &str, run: &str) -> String {
    let mut definition = plan(&format!("params: {{ DEPTH: quick }}\nstages: {{ a: {{ run: x, {keys} }} }}")).definition;
    let mut words = run.split(' ');
    let cause = Cause { event: words.next().unwrap().parse().unwrap(), ..Cause::default() };
    let git_ref = format!("refs/{}", words.next().unwrap());
    let paths = Vec::from_iter(words.map(String::from));
    let changed = ChangedPaths { since: "since then".into(), paths: paths.clone().into() };
    let changes = [("a".to_owned(), changed)].into_iter().filter(|_| !paths.is_empty()).collect();
    let params = definition.params.clone();
    definition
        .apply_conditions(RunFacts { cause: &cause, git_ref: Some(&git_ref), commit: None, params: &params }, &changes);
    match definition.stages[0].preset.clone() {
        Some(Preset::Excluded(reason)) => reason,
        other => if other.is_none() { "runs" } else { "fails" }.into(),
    }
}

#[test]
fn all_keys_of_a_condition_must_hold_and_any_condition_of_a_list_may() {
    let either = "only: [{ events: pull_request, paths: web/ }, { branches: ['**', '!wip/**'], variables: { DEPTH: [full, deep] } }]";
    let cases = [
        ("only: { branches: main, tags: 'v*' }", "tag tags/v1", "runs"),
        ("only: { branches: main, tags: 'v*' }", "push heads/topic", "only for branch `main` and tag `v*`"),
        (
            "only: { branches: main, events: push }",
            "schedule heads/main",
            "only on `push`, and this run's event is `schedule`",
        ),
        ("except: { events: schedule }", "schedule heads/main", "`except` leaves it out on `schedule`"),
        ("except: { events: schedule, branches: next }", "schedule heads/main", "runs"),
        (
            "only: { branches: main }, except: { variables: { DEPTH: 'q*' } }",
            "push heads/main",
            "`except` leaves it out if `DEPTH` is `quick`",
        ),
        (
            "only: { variables: { DEPTH: '!quick' } }",
            "push heads/main",
            "only if `DEPTH` is not `quick`, and it is `quick`",
        ),
        (
            "only: { variables: { PIPELINE_TAG: '**' } }",
            "push heads/main",
            "only if `PIPELINE_TAG` is `**`, and it is empty or not set",
        ),
        ("only: { variables: { PIPELINE_TAG: '' } }", "push heads/main", "runs"),
        ("only: { variables: { PIPELINE_PULL_REQUEST: 7 } }", "pull_request merge-requests/7/head", "runs"),
        ("env: { DEPTH: full }, only: { variables: { DEPTH: full } }", "push heads/main", "runs"),
        (either, "pull_request pull/1/head web/a.js", "runs"),
        (
            "only: { paths: [web/, '!**/*.md'] }",
            "push heads/main web/a.md api/b",
            "only for changes to `web/`, except `**/*.md`, and there are none since then",
        ),
        ("except: { paths: docs/ }", "push heads/main docs/a src/b", "runs"),
        (
            "except: { paths: docs/ }",
            "push heads/main docs/a docs/b",
            "`except` leaves it out for changes to `docs/`, and there are no others since then",
        ),
    ];
    for (keys, run, expected) in cases {
        assert_eq!(verdict(keys, run), expected, "{keys}");
    }
    assert!(
        verdict(either, "push heads/main web/a.js").ends_with("; or if `DEPTH` is `full` or `deep`, and it is `quick`")
    );
}

#[test]
fn with_nothing_to_compare_a_stage_with_paths_runs() {
    assert_eq!(verdict("only: { paths: web/ }", "push heads/main"), "runs");
    assert_eq!(verdict("except: { paths: web/ }", "push heads/main"), "runs");
}

#[test]
fn the_only_that_version_0_1_0_stored_keeps_its_meaning() {
    let current = plan("stages: { a: { run: x, only: { branches: main, tags: v1 } }, b: { run: x } }").definition;
    let mut stored = serde_json::to_value(&current).unwrap();
    stored["stages"][0]["only"] = serde_json::json!({ "branches": ["main"], "tags": ["v1"] });
    stored["stages"][1]["only"] = serde_json::Value::Null;
    assert_eq!(serde_json::from_value::<Definition>(stored).unwrap(), current);
}

#[test]
fn defaults_apply_where_neither_the_stage_nor_its_template_sets_the_key() {
    let file = "
defaults: { image: 'node:22', shell: bash, timeout: 20m }
templates: { slow: { timeout: 2h } }
stages:
  plain: { run: x }
  own: { extends: slow, image: 'debian:12', steps: [{ run: x, shell: python3 }, y] }
  bare: { image: , run: x }";
    let described = |stage: &Stage| {
        let image = stage.container.as_ref().map_or("none", |it| &it.image.name);
        let shells = Vec::from_iter(stage.steps.iter().map(|step| step.interpreter().unwrap().command.join(" ")));
        format!("{image} {} {}", stage.timeout.as_secs(), shells.join(", "))
    };
    assert_eq!(
        Vec::from_iter(plan(file).definition.stages.iter().map(described)),
        [
            "node:22 1200 bash -e -o pipefail",
            "debian:12 7200 python3, bash -e -o pipefail",
            "none 1200 bash -e -o pipefail"
        ]
    );
}

#[test]
fn include_adds_cells_and_gives_some_cells_further_variables() {
    let file = "
stages:
  t:
    matrix:
      RUST: [stable, nightly]
      include: [{ UNSTABLE: false }, { RUST: nightly, UNSTABLE: true }, { RUST: '1.80', UNSTABLE: false }]
    allow_failure: ${UNSTABLE}
    steps: [{ run: x, image: 'rust:${RUST}', dir: 'on/${RUST}' }]
  listed: { run: x, matrix: { include: [{ OS: alpine, LIBC: musl }, { OS: debian, LIBC: gnu }] } }";
    let stages = plan(file).definition.stages;
    let names = Vec::from_iter(stages.iter().map(|stage| format!("{} {}", stage.name, stage.allows_failure)));
    assert_eq!(
        names,
        ["t@stable false", "t@nightly true", "t@1.80 false", "listed@alpine+musl false", "listed@debian+gnu false"]
    );
    assert_eq!(stages[2].step_images().next().unwrap().name, "rust:1.80");
    assert_eq!(stages[2].steps[0].options.dir.as_deref(), Some("on/1.80"));
}

#[test]
fn each_shard_is_a_stage_and_waits_for_all_shards_of_its_needs() {
    let stages = plan("stages: { a: { run: x, shards: 2 }, b: { run: x, needs: a, shards: 3 } }").definition.stages;
    let last = &stages[4];
    assert_eq!([&last.name, &last.env["PIPELINE_SHARD"], &last.env["PIPELINE_SHARDS"]], ["b@3", "3", "3"]);
    assert_eq!(last.needs, ["a@1", "a@2"]);
}
