use pipeline_core::Variables;
use pipeline_core::dag::Plan;
use pipeline_core::ids::Digest;
use pipeline_core::run::{Artifact, Event, Identity, Outcome, Products, Refusal, RunState, Status, params_with};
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
        let plan = plan(&format!("env: {{ A: env, B: env }}\nparams: {{ B: param, C: param }}\nstages:\n{yaml}"));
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
    let identity = Identity { name: "shop/7".parse().unwrap(), pin: None, params, upstream: Default::default() };
    let variables = story.run.variables(&story.plan, &identity, 3, &|_| None);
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
