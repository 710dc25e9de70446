use pipeline_core::Variables;
use pipeline_core::dag::Plan;
use pipeline_core::ids::Digest;
use pipeline_core::run::{
    Artifact, Event, Identity, Outcome, Products, Refusal, RunFacts, RunState, Status, params_with,
};
use pipeline_core::time::Timestamp;

use crate::plan;

struct Story {
    plan: Plan,
    run: RunState,
}

impl Story {
    /// Each line is `name: keys`; `run` is added.
    fn new(stages: &[&str], target: Option<&str>) -> Self {
        let lines = stages.iter().map(|line| line.split_once(':').unwrap());
        let yaml: String = lines.map(|(name, keys)| format!("  {name}: {{ run: x, {keys} }}\n")).collect();
        let mut definition =
            plan(&format!("env: {{ A: env, B: env }}\nparams: {{ B: param, C: param }}\nstages:\n{yaml}")).definition;
        let params = definition.params.clone();
        let facts =
            RunFacts { cause: &Default::default(), git_ref: Some("refs/heads/main"), commit: None, params: &params };
        definition.apply_conditions(facts, &Default::default());
        let plan = Plan::new(definition).unwrap();
        let run = RunState::start(&plan, target.map(|name| plan.position(name).unwrap()), false, Timestamp(0));
        Self { plan, run }
    }

    fn at(&self, name: &str) -> usize {
        self.plan.position(name).unwrap()
    }

    fn apply(&mut self, event: Event) -> Result<(), Refusal> {
        self.run.apply(&self.plan, event, Timestamp(1)).map(drop)
    }

    fn start(&mut self, name: &str) -> &mut Self {
        self.apply(Event::Claimed { stage: self.at(name) }).unwrap();
        self
    }

    fn end(&mut self, name: &str, outcome: Outcome) -> &mut Self {
        let stage = self.at(name);
        self.apply(Event::Finished { stage, attempt: self.run.stages[stage].attempt, outcome }).unwrap();
        self
    }

    fn pass(&mut self, name: &str) -> &mut Self {
        self.start(name).end(name, Outcome::Passed(Products::default()))
    }

    fn fail(&mut self, name: &str) -> &mut Self {
        self.start(name).end(name, Outcome::Failed("exit 1".into()))
    }

    fn lose(&mut self, name: &str) -> &mut Self {
        self.start(name).end(name, Outcome::Errored("lost".into()))
    }

    /// The attempt saves an artifact of this name, and fails.
    fn fail_saving(&mut self, name: &str, artifact: &str) -> &mut Self {
        let stage = self.start(name).at(name);
        let artifacts = built(artifact, "broken").artifacts;
        self.apply(Event::SavedOnFailure { stage, attempt: self.run.stages[stage].attempt, artifacts }).unwrap();
        self.end(name, Outcome::Failed("exit 1".into()))
    }

    fn build(&mut self, name: &str, artifact: &str, content: &str) -> &mut Self {
        self.start(name).end(name, Outcome::Passed(built(artifact, content)))
    }

    fn start_manual(&mut self, name: &str) -> Result<(), Refusal> {
        self.apply(Event::Start { stage: self.at(name) })
    }

    fn reason(&self, name: &str) -> &str {
        self.run.stages[self.at(name)].reason.as_deref().unwrap_or_default()
    }

    fn cancel(&mut self, force: bool) -> Result<(), Refusal> {
        self.apply(Event::Cancel { by: "admin".into(), force })
    }

    fn retry(&mut self, name: &str) -> Result<(), Refusal> {
        self.apply(Event::Retry { stage: self.at(name) })
    }

    /// The stages' statuses, then the run's.
    #[track_caller]
    fn check(&mut self, expected: &str) -> &mut Self {
        let stages: Vec<_> = self.run.stages.iter().map(|stage| stage.status.as_str()).collect();
        assert_eq!(format!("{} = {}", stages.join(" "), self.run.status()), expected);
        self
    }
}

fn built(name: &str, content: &str) -> Products {
    Products {
        artifacts: vec![Artifact { name: name.into(), digest: Digest::of(content), size: 1 }],
        ..Products::default()
    }
}

const DIAMOND: [&str; 4] = ["a:", "b: needs: a", "c: needs: a", "d: needs: [b, c]"];

#[test]
fn a_stage_is_queued_the_moment_its_needs_pass() {
    let mut story = Story::new(&DIAMOND, None);
    story.check("queued waiting waiting waiting = queued");
    story.pass("a").check("passed queued queued waiting = running");
    story.pass("c").check("passed queued passed waiting = running");
    assert_eq!(story.run.waits_for(&story.plan, 3), "waits for `b`");
    story.pass("b").pass("d").check("passed passed passed passed = passed");
}

#[test]
fn a_failure_skips_what_follows_it_and_nothing_else() {
    let mut story = Story::new(&DIAMOND, None);
    story.pass("a").fail("b").pass("c").check("passed failed passed skipped = failed");
    assert_eq!(story.run.stages[3].reason.as_deref(), Some("`b` failed"));
}

#[test]
fn when_decides_on_all_ancestors() {
    let stages =
        ["a:", "b: needs: a", "clean: needs: b, when: always", "alarm: needs: b, when: failed", "ship: needs: clean"];
    Story::new(&stages, None).fail("a").pass("clean").check("failed skipped passed queued skipped = running");
    Story::new(&stages, None).pass("a").pass("b").pass("clean").check("passed passed passed skipped queued = running");
}

#[test]
fn an_always_stage_outlasts_a_cancel_and_waits_for_what_is_being_stopped() {
    let mut story = Story::new(&["a:", "b: needs: a", "clean: needs: b, when: always"], None);
    story.start("a").cancel(false).unwrap();
    story.check("running cancelled waiting = running");
    story.end("a", Outcome::Cancelled).start("clean").cancel(false).unwrap();
    assert_eq!(story.run.stages[2].cancelled_by, None);
    story.cancel(true).unwrap();
    story.end("clean", Outcome::Cancelled).check("cancelled cancelled cancelled = cancelled");
    assert_eq!(story.cancel(false), Err(Refusal::Ended(Status::Cancelled)));
}

#[test]
fn retries_repeat_a_failure_that_many_times() {
    let mut story = Story::new(&["a: retries: 2"], None);
    story.fail("a").fail("a").check("queued = running").fail("a").check("failed = failed");
}

#[test]
fn a_lost_attempt_is_repeated_a_bounded_number_of_times_unless_it_has_side_effects() {
    Story::new(&["a:"], None).lose("a").lose("a").check("queued = running").lose("a").check("errored = errored");
    Story::new(&["a: retries: 0"], None).lose("a").check("errored = errored");
}

#[test]
fn a_retry_goes_on_downstream() {
    let mut story = Story::new(&DIAMOND, None);
    story.pass("a").fail("b").pass("c");
    assert_eq!(story.retry("d").unwrap_err().to_string(), "`d` cannot run: `b` failed");
    story.retry("b").unwrap();
    story.check("passed queued passed waiting = running").pass("b").start("d");
    assert_eq!(story.retry("c"), Err(Refusal::FollowerRunning("d".into())));
}

#[test]
fn a_retry_never_replaces_an_artifact() {
    let built = |bytes: &str| Products {
        artifacts: vec![Artifact { name: "app".into(), digest: Digest::of(bytes), size: 1 }],
        outputs: [("BUILD".into(), bytes.into())].into(),
    };
    let mut story = Story::new(&["a: artifacts: { app: x }"], None);
    story.start("a").end("a", Outcome::Passed(built("first"))).retry("a").unwrap();
    story.start("a").end("a", Outcome::Passed(built("second")));
    assert_eq!(story.run.stages[0].products, built("first"));
}

#[test]
fn a_retry_cannot_change_outputs_that_went_into_an_artifact() {
    let mut story = Story::new(&["version:", "build: needs: version, artifacts: { app: x }"], None);
    let artifacts = vec![Artifact { name: "app".into(), digest: Digest::of("app"), size: 1 }];
    story
        .start("version")
        .end("version", Outcome::Passed(Products { outputs: [("V".into(), "1".into())].into(), artifacts: vec![] }));
    story.start("build").end("build", Outcome::Passed(Products { artifacts, ..Products::default() }));
    assert_eq!(
        story.retry("version"),
        Err(Refusal::OutputsBuiltIn { stage: "version".into(), builder: "build".into() })
    );
    story.retry("build").unwrap();
}

#[test]
fn a_target_leaves_out_what_it_does_not_need_even_on_retry() {
    let mut story = Story::new(&DIAMOND, Some("b"));
    story.fail("a").retry("a").unwrap();
    story.pass("a").pass("b").check("passed passed skipped skipped = passed");
    assert_eq!(story.retry("c").unwrap_err().to_string(), "`c` cannot run: not needed for `b`");
}

#[test]
fn a_stage_sees_the_outputs_of_its_ancestors_only() {
    let outputs = |pairs: &[(&str, &str)]| {
        Outcome::Passed(Products {
            artifacts: vec![],
            outputs: pairs.iter().map(|&(k, v)| (k.into(), v.into())).collect(),
        })
    };
    let mut story = Story::new(&["a:", "aside:", "b: needs: a", "c: needs: b, env: { E: stage }"], None);
    story.start("a").end("a", outputs(&[("C", "a"), ("D", "a"), ("E", "a")]));
    story.start("aside").end("aside", outputs(&[("A", "aside")]));
    story.start("b").end("b", outputs(&[("D", "b")])).start("c");
    let params = params_with(&story.plan.definition, Variables::new()).unwrap();
    let identity = Identity {
        name: "shop/7".parse().unwrap(),
        pin: None,
        params,
        upstream: Default::default(),
        cause: Default::default(),
    };
    let variables = story.run.scope(&story.plan, &identity, 3, &|_| None).plain;
    let seen = ["A", "B", "C", "D", "E", "PIPELINE_RUN", "PIPELINE_ATTEMPT"].map(|name| variables[name].as_str());
    assert_eq!(seen, ["env", "param", "a", "b", "stage", "7", "1"]);
}

#[test]
fn an_undeclared_parameter_is_refused() {
    let plan = plan("params: { SIZE: s }\nstages: { a: { run: x } }");
    let error = params_with(&plan.definition, [("size".into(), "l".into())].into()).unwrap_err();
    assert_eq!(error.to_string(), "`shop` has no parameter `size`; did you mean `SIZE`?");
}

#[test]
fn a_matrix_keeps_to_its_limit_and_can_fail_fast_and_be_retried_as_one() {
    let mut story =
        Story::new(&["t: matrix: { N: [1, 2, 3, 4], max_parallel: 2, fail_fast: true }", "z: needs: t"], None);
    story.check("queued queued waiting waiting waiting = queued");
    assert_eq!(story.run.waits_for(&story.plan, 2), "waits for its turn among the cells");
    story.pass("t@1").start("t@2").fail("t@3").check("passed running failed skipped waiting = running");
    assert_eq!(story.retry("t@3"), Err(Refusal::FollowerRunning("t@2".into())));
    story.end("t@2", Outcome::Cancelled).check("passed skipped failed skipped skipped = failed");
    story.retry("t@3").unwrap();
    story.check("passed queued queued waiting waiting = running");
}

#[test]
fn an_allowed_failure_stops_nothing_and_an_error_is_never_allowed() {
    let stages = ["lint: allow_failure: true", "ship: needs: lint", "alarm: needs: lint, when: failed"];
    let mut story = Story::new(&stages, None);
    story.fail("lint").pass("ship").check("failed passed skipped = passed");
    assert_eq!(Vec::from_iter(story.run.allowed_failures()), [0]);
    story.retry("lint").unwrap();
    story.pass("lint").pass("ship").check("passed passed skipped = passed");
    assert_eq!(story.run.allowed_failures().count(), 0);
    Story::new(&stages, None)
        .lose("lint")
        .lose("lint")
        .lose("lint")
        .pass("alarm")
        .check("errored skipped passed = errored");
    let mut matrix = Story::new(&["t: allow_failure: true, matrix: { N: [1, 2], fail_fast: true }"], None);
    matrix.fail("t@1").check("failed queued = running");
}

#[test]
fn a_stage_does_not_run_without_what_an_allowed_failure_should_have_built() {
    let mut story = Story::new(&["a: allow_failure: true, artifacts: { app: x }", "b: needs: a, inputs: app"], None);
    story.fail("a").check("failed skipped = passed");
    assert_eq!(story.reason("b"), "its input `app` was not built, because `a` did not pass");
}

#[test]
fn an_optional_need_may_be_skipped_by_a_condition_and_by_nothing_else() {
    let stages = [
        "base:",
        "nightly: needs: base, only: { events: schedule }",
        "report: needs: nightly",
        "release: needs: [{ stage: report, optional: true }]",
    ];
    Story::new(&stages, None).pass("base").pass("release").check("passed skipped skipped passed = passed");
    Story::new(&stages, None).fail("base").check("failed skipped skipped skipped = failed");
    let stages = ["a:", "alarm: needs: a, when: failed", "z: needs: { stage: alarm, optional: true }"];
    Story::new(&stages, None).pass("a").check("passed skipped skipped = passed");
}

#[test]
fn a_condition_sees_the_outputs_of_ancestors_and_is_decided_again_on_a_retry() {
    let stages = ["a:", "b: needs: a, only: { variables: { B: go } }", "c: needs: a, except: { variables: { B: go } }"];
    let mut story = Story::new(&stages, None);
    story.pass("a").pass("c").check("passed skipped passed = passed");
    assert_eq!(story.reason("b"), "only if `B` is `go`, and it is `param`");
    story.retry("a").unwrap();
    let outputs = Products { outputs: [("B".into(), "go".into())].into(), ..Products::default() };
    story.start("a").end("a", Outcome::Passed(outputs)).check("passed queued skipped = running");
    assert_eq!(story.reason("c"), "`except` leaves it out if `B` is `go`");
}

#[test]
fn a_manual_stage_holds_nothing_up_and_runs_only_when_it_is_started() {
    let stages = [
        "a:",
        "load: needs: a, manual: true",
        "chart: needs: load",
        "ship: needs: [a, { stage: load, optional: true }]",
    ];
    let mut story = Story::new(&stages, None);
    assert_eq!(story.start_manual("load").unwrap_err().to_string(), "`load` cannot run: it waits for `a`");
    story.pass("a").pass("ship").check("passed skipped skipped passed = passed");
    assert_eq!(story.start_manual("ship"), Err(Refusal::NotManual("ship".into())));
    story.start_manual("load").unwrap();
    story.check("passed queued waiting passed = running").pass("load").pass("chart");
    story.retry("a").unwrap();
    story.pass("a").check("passed skipped skipped queued = running");
    Story::new(&stages, Some("load")).pass("a").check("passed queued skipped skipped = running");
    Story::new(&stages, None).fail("a").start_manual("load").unwrap_err();
}

#[test]
fn nothing_from_a_failed_attempt_is_deployed_or_outlasts_a_retry() {
    let stages = [
        "a: allow_failure: true, artifacts: { app: { paths: x, when: always } }",
        "pack: needs: a, inputs: app, artifacts: { package: y }",
        "deploy: needs: pack, inputs: package, retries: 0",
    ];
    let mut story = Story::new(&stages, None);
    story.fail_saving("a", "app").build("pack", "package", "of broken").check("failed passed skipped = passed");
    assert!(story.reason("deploy").contains("comes from a failed attempt"));
    assert_eq!(story.run.artifact("package"), None);
    story.retry("a").unwrap();
    story.build("a", "app", "sound").build("pack", "package", "of sound").check("passed passed queued = running");
    assert_eq!(story.run.artifact("package").unwrap().digest, Digest::of("of sound"));
    assert_eq!(story.run.failure_artifact("app"), None);
}

#[test]
fn a_stage_whose_input_has_expired_is_not_started() {
    let mut story = Story::new(&["a: artifacts: { app: x }", "b: needs: a, inputs: app, manual: true"], None);
    story.build("a", "app", "x").apply(Event::ArtifactExpired { stage: 0, name: "app".into() }).unwrap();
    assert_eq!(story.start_manual("b"), Err(Refusal::InputExpired { stage: "b".into(), artifact: "app".into() }));
}
