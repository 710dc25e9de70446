use std::time::Duration;

use pipeline_core::definition::built_in::{Kind, resolve};
use pipeline_core::definition::{Action, When};
use pipeline_core::language::{MAX_FILE_SIZE, parse, parse_step};

use crate::plan;

/// Checks every problem of a file, as `line:column message (help)`.
#[track_caller]
fn check(yaml: impl AsRef<[u8]>, expected: &[&str]) {
    let problems = parse("shop.yml", "shop", yaml.as_ref()).expect_err("the file should be refused");
    let found: Vec<_> =
        problems.0.iter().map(|d| format!("{}:{} {} ({})", d.line, d.column, d.message, d.help)).collect();
    assert_eq!(found, expected);
}

#[track_caller]
fn check_one(yaml: impl AsRef<[u8]>, expected: &str) {
    let problems = parse("shop.yml", "shop", yaml.as_ref()).expect_err("the file should be refused");
    assert_eq!(problems.0.len(), 1, "{problems}");
    assert!(problems.to_string().contains(expected), "{problems}");
}

const WHOLE: &str = "\
name: café
source: { git: ../shop.git, branches: ['release/*', main] }
params: { VERSION: 1.20, DRY: no, CODE: 007, EMPTY: }
stages:
  build:
    run: |
      echo déjà
      make
    runs_on: linux
    timeout: 1h 30m
    retries: 2
    artifacts: { app: dist/, docs: [a.md, 'b/*.md'] }
  clean:
    needs: build
    when: always
    inputs: [app]
    steps: [one, { run: true, name: Two, env: { A: b } }]
";

#[test]
fn a_whole_file_is_read_and_scalars_keep_their_text() {
    let definition = plan(WHOLE).definition;
    assert_eq!(definition.name, "café");
    assert_eq!(definition.source.as_ref().unwrap().first_branch(), Some("main"));
    assert_eq!(definition.params.values().collect::<Vec<_>>(), ["007", "no", "", "1.20"]);
    let [build, clean] = &definition.stages[..] else { panic!() };
    assert_eq!(build.steps[0].action, Action::Run("echo déjà\nmake\n".into()));
    assert_eq!((build.timeout, build.retries), (Duration::from_secs(5400), Some(2)));
    assert_eq!(build.artifacts["docs"], ["a.md", "b/*.md"]);
    assert_eq!((clean.when, clean.retries), (When::Always, None));
    assert_eq!(clean.steps.iter().map(|step| step.title()).collect::<Vec<_>>(), ["one", "Two"]);
    assert_eq!(clean.steps[1].action, Action::Run("true".into()));
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let marked = format!("\u{feff}{}", WHOLE.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let forms = [
        marked.clone().into_bytes(),
        WHOLE.replace('\n', "\r").into_bytes(),
        format!("---\n{WHOLE}...\n\u{1a}").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(WHOLE, u16::to_le_bytes),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
    ];
    for form in forms {
        assert_eq!(parse("shop.yml", "shop", &form).unwrap(), plan(WHOLE).definition);
    }
}

#[test]
fn a_legacy_code_page_is_refused_at_the_byte() {
    check(
        b"stages:\r\n  a: { run: echo d\xe9j\xe0 }",
        &["2:19 byte 0xE9 is not UTF-8; the file seems to be in a legacy code page (save the file as UTF-8)"],
    );
}

#[test]
fn anchors_and_merge_keys_work_and_own_keys_win() {
    let definition = plan(
        "x-slow: &slow { timeout: 2h, retries: 1 }
stages:
  a: &a { run: make, runs_on: &labels [big] }
  b: { <<: [*slow, *a], retries: 3 }
  c: { run: other, runs_on: *labels }",
    )
    .definition;
    let [a, b, c] = &definition.stages[..] else { panic!() };
    assert_eq!((&b.steps, b.timeout.as_secs(), b.retries), (&a.steps, 7200, Some(3)));
    assert_eq!(c.runs_on, a.runs_on);
}

#[test]
fn all_problems_are_reported_at_once() {
    check(
        "stages:
  build:
    run: make
    timout: 5m
    artifacts: { app: dist }
  test:
    needs: [biuld]
    inputs: [app, ap]
    run: check
  build: { run: again }
  a: { needs: [b], run: x }
  b: { needs: [c], run: x }
  c: { needs: [a], script: x }
",
        &[
            "4:5 unknown key `timout` (did you mean `timeout`?)",
            "7:13 unknown stage `biuld` (did you mean `build`?)",
            "8:14 no ancestor of `test` builds the input `app` (`build` builds it; add that stage to `needs`)",
            "8:19 no ancestor of `test` builds the input `ap` (did you mean `app`?)",
            "10:3 duplicate stage `build` (it also stands above; rename or remove one of the two)",
            "11:16 stages need each other in a cycle: a -> b -> c -> a (remove one of these needs)",
            "13:20 unknown key `script` (did you mean `run`?)",
        ],
    );
}

#[test]
fn a_problem_is_shown_in_its_line() {
    let problems = parse("ci/shop.yml", "shop", "stages:\n  été: { run: x, neds: [] }\n".as_bytes()).unwrap_err();
    insta::assert_snapshot!(problems, @r"
    error: unknown key `neds`
     --> ci/shop.yml:2:18
      |
    2 |   été: { run: x, neds: [] }
      |                  ^^^^
      |
      = help: did you mean `needs`?
    ");
}

#[test]
fn each_faulty_value_is_named_once() {
    let stage = |keys: &str| format!("stages:\n  a: {{ run: x, {keys} }}");
    let step = |keys: &str| format!("stages:\n  a: {{ steps: [{{ {keys} }}] }}");
    for (yaml, expected) in [
        (String::new(), "the pipeline has no stages"),
        ("- a".into(), "expected a mapping, found a list"),
        ("jobs: {}".into(), "did you mean `stages`?"),
        ("stages: [a]".into(), "expected a mapping, found a list"),
        ("stages:\n  a:".into(), "stage `a` has nothing to run"),
        ("stages:\n\ta: { run: x }".into(), "not tabs"),
        ("stages:\n  a:\n    run: echo a: b".into(), "put quotes around"),
        ("stages:\n  a:\n    run: ! grep x".into(), "as a tag"),
        ("stages:\n  my stage: { run: x }".into(), "`my-stage`"),
        ("stages: { a: { run: x } }\n---\nname: b".into(), "a second YAML document"),
        ("stages: { a: { run: x } }\n\0name: b".into(), "NUL"),
        ("source: 'ext::sh -c id'\nstages: { a: { run: x } }".into(), "not the address of a git repository"),
        ("x-a: &a [*a]".into(), "alias"),
        (step("puppet_chek: {}"), "did you mean `puppet_check`?"),
        (step("run: x, destroy: { fleet: a }"), "a step does one thing"),
        (step("destroy: {}"), "`fleet` is missing"),
        (step("destroy: { fleet: '${NAME}' }"), "cannot be the name of a fleet"),
        (step("puppet_apply: { fleet: a, noop: yes }"), "`yes` is not `true` or `false`"),
        (step("puppet_apply: { fleet: a, modules: { m: { path: a, git: b } } }"), "exactly one source"),
        (step("provision: { fleet: a, provider: docker, hosts: { cuont: 2 } }"), "did you mean `count`?"),
        (step("provision: { fleet: a, provider: docker, hosts: {}, region: x }"), "takes no `region`"),
        (step("provision: { fleet: a, provider: docker }"), "`hosts` is missing"),
        (step("provision: { fleet: trial, whirr: x } }, { destroy: { fleet: trail }"), "did you mean `trial`?"),
        (stage("timeout: 10"), "`10` is not a duration"),
        (stage("retries: -1"), "whole number"),
        (stage("when: sometimes"), "`passed`, `failed` or `always`"),
        (stage("when: failed"), "would never run"),
        (stage("needs: a"), "cycle: a -> a"),
        (stage("steps: [y]"), "not both"),
        (stage("env: { 1A: b }"), "cannot be the name of a variable"),
        (stage("env: { PIPELINE_RUN: 1 }"), "is set by the runner"),
        (stage("env: { A: \"\\0\" }"), "NUL"),
        (stage("artifacts: { up: ../x }"), "leads outside the workspace"),
        (stage("artifacts: { bad: 'a[' }"), "invalid pattern"),
        (stage("artifacts: { app: x }") + "\n  b: { run: x, artifacts: { app: y } }", "already built by `a`"),
    ] {
        check_one(yaml, expected);
    }
}

#[test]
fn variables_fill_a_built_in_steps_arguments_once_and_never_its_script() {
    let variable =
        |name: &str| [("N", "2"), ("TEXT", "${N}, 'x'")].iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
    let resolved = |kind, yaml: &str| {
        let step = parse_step("step.yml", kind, yaml.as_bytes()).unwrap();
        resolve(&step.arguments, kind.shape(), &variable).map(|value| value.to_string())
    };
    let apply =
        resolved(Kind::PuppetApply, "{ fleet: a, batch: '${N}', parameters: { c: { p: ['${TEXT} $${N}', 8] } } }");
    assert_eq!(apply.unwrap(), r#"{"batch":2,"fleet":"a","parameters":{"c":{"p":["${N}, 'x' ${N}",8]}}}"#);
    assert_eq!(resolved(Kind::Features, "command: echo ${TEXT}").unwrap(), r#"{"command":"echo ${TEXT}"}"#);
    assert!(
        resolved(Kind::Features, "path: ${GONE}")
            .unwrap_err()
            .to_string()
            .starts_with("path: the variable `GONE` is not set")
    );
    assert!(
        resolved(Kind::PuppetCheck, "lint: ${N}").unwrap_err().to_string().contains("`2` is not `true` or `false`")
    );
}

#[test]
fn credentials_stay_out_of_diagnostics() {
    let slashed = "source: https://bot:ab/hunter2@example.org/x\nstages: { a: { run: x } }";
    let refusal = format!("{:?}", parse("shop.yml", "shop", slashed.as_bytes()).unwrap_err());
    assert!(refusal.contains("%2F") && !refusal.contains("hunter2"), "{refusal}");
    let yaml = "source: { git: 'ftp://bot:hunter2@example.org/x', brunches: [] }\nstages: { a: { run: x } }";
    let problems = parse("shop.yml", "shop", yaml.as_bytes()).unwrap_err();
    assert_eq!(problems.0.len(), 2);
    assert!(!format!("{problems:?}").contains("hunter2"), "{problems}");
}

#[test]
fn size_depth_and_alias_expansion_are_limited() {
    check_one(vec![b'#'; MAX_FILE_SIZE + 1], "limit of 2 MiB");
    check_one(format!("x-a: {}{}", "[".repeat(200), "]".repeat(200)), "limit of 32 levels");
    let level = |n: usize| format!("x-{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9));
    check_one(format!("x-0: &a0 lol\n{}", (1..12).map(level).collect::<String>()), "aliases expanded");
    let nest = |n: usize| format!("x-{n}: &a{n} [*a{}]\n", n - 1);
    check_one(format!("x-0: &a0 lol\n{}", (1..99).map(nest).collect::<String>()), "limit of 32 levels");
}

#[test]
fn a_flood_of_problems_is_cut_short() {
    let stages: String = (0..1000).map(|n| format!("  s{n}: {{ run: x, needs: gone{n} }}\n")).collect();
    let problems = parse("shop.yml", "shop", format!("stages:\n{stages}").as_bytes()).unwrap_err().0;
    assert_eq!(problems.len(), 201);
    assert!(problems[200].message.contains("more than 200 problems"));
}

#[test]
fn a_damaged_file_is_read_or_refused_with_a_place() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let mut bytes = WHOLE.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.choice(*b"\n\t :-[]{}&*!|>'\"#%,?<\xc3a").unwrap();
        }
        if let Err(problems) = parse("shop.yml", "shop", &bytes) {
            assert!(!problems.0.is_empty());
            assert!(problems.0.iter().all(|d| d.rendered.contains(&format!("shop.yml:{}:", d.line))), "{problems}");
        }
    }
}
