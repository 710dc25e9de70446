//! Fragments, templates and matrices.

use pipeline_core::definition::{Definition, Stage};
use pipeline_core::diagnostic::Diagnostics;
use pipeline_core::language::parse_with;

fn parse(root: &str, others: &[(&str, &str)]) -> Result<Definition, Diagnostics> {
    let others = others.iter().map(|(path, text)| (path.to_string(), text.as_bytes().to_vec())).collect();
    parse_with("shop.yml", "shop", root.as_bytes(), &others)
}

fn stages(root: &str, others: &[(&str, &str)]) -> Vec<Stage> {
    parse(root, others).unwrap_or_else(|problems| panic!("{problems}")).stages
}

/// Each as `FILE:LINE message`.
fn problems(root: &str, others: &[(&str, &str)]) -> Vec<String> {
    parse(root, others).unwrap_err().0.iter().map(|it| format!("{}:{} {}", it.file, it.line, it.message)).collect()
}

#[test]
fn a_fragment_names_its_stages_and_paths_by_its_folder() {
    let root = "include: ['*/*/stages.yml']\nstages: { lint: { run: x }, ship: { run: x, needs: 'services/*:test' } }";
    let core = "stages: { build: { run: x, artifacts: { lib: out/ }, reuse: true } }";
    let api = "env: { A: own }
stages:
  lint: { run: x, needs: lint }
  test: { run: x, needs: [lint, ../../libs/core:build], inputs: libs/core:lib, reuse: { paths: [., ../../Makefile] } }";
    let all = stages(root, &[("services/api/stages.yml", api), ("libs/core/stages.yml", core)]);
    let [build, lint, test, _, ship] = &all[..] else { panic!() };
    assert_eq!(
        (build.name.as_str(), &build.artifacts["libs/core:lib"][..]),
        ("libs/core:build", &["libs/core/out/".into()][..])
    );
    assert_eq!((&lint.needs[..], &ship.needs[..]), (&["lint".into()][..], &["services/api:test".into()][..]));
    assert_eq!(test.needs, ["services/api:lint", "libs/core:build"]);
    assert_eq!(test.reuse.as_ref().unwrap().paths, ["services/api", "Makefile"]);
    assert_eq!((test.folder.as_str(), test.env["A"].as_str()), ("services/api", "own"));
}

#[test]
fn each_problem_points_into_its_own_file() {
    let root = "include: [a/s.yml, b/s.yml]\ntemplates:\n  t: { run: x, timeout: soon }";
    let a = "stages:\n  one: { extends: t }\n  two: { run: x, needs: b:tow }";
    let b = "\n\nstages: { two: { run: x, artifacts: { up: ../../x } } }";
    let expected = [
        "shop.yml:3 `soon` is not a duration",
        "a/s.yml:3 unknown stage `b:tow`",
        "b/s.yml:3 `../../x` leads outside the workspace",
    ];
    assert_eq!(problems(root, &[("a/s.yml", a), ("b/s.yml", b)]), expected);
    let found = problems(root, &[("a/s.yml", "stages: {\n")]);
    assert!(
        found[0] == "shop.yml:1 no file matches `b/s.yml`" && found[1].starts_with("a/s.yml:1 invalid YAML"),
        "{found:?}"
    );
}

#[test]
fn a_template_takes_parameters_which_never_become_part_of_a_script() {
    let root = "templates:
  base: { params: { CRATE:, LEVEL: 2 }, run: 'cargo ${CRATE}', env: { A: a, B: b }, artifacts: { bin: 'target/${CRATE}' } }
  fast: { extends: base, with: { LEVEL: 3 }, timeout: 1m }
stages:
  one: { extends: fast, with: { CRATE: 'x; y' }, env: { B: own } }
  two: { extends: one, steps: [other], artifacts: }";
    let [one, two] = &stages(root, &[])[..] else { panic!() };
    assert_eq!(Vec::from_iter(one.env.values().map(String::as_str)), ["a", "own", "x; y", "3"]);
    assert_eq!((one.steps[0].title().as_str(), one.artifacts["bin"][0].as_str()), ("cargo ${CRATE}", "target/x; y"));
    assert_eq!((two.steps.len(), two.artifacts.len(), two.timeout.as_secs(), &two.env), (1, 0, 60, &one.env));

    let wrong = |stages: &str| {
        problems(&format!("templates: {{ t: {{ params: {{ P: }}, run: x }} }}\nstages: {{ {stages} }}"), &[]).join("; ")
    };
    assert!(wrong("a: { extends: t }").contains("gives no value for the parameter `P`"));
    assert!(wrong("a: { extends: t, with: { P: 1, Q: 2 } }").contains("has no parameter `Q`"));
    assert!(wrong("a: { extends: b }, b: { extends: a }").contains("goes round in a circle"));
    assert_eq!(
        wrong("a: { extends: u }, b: { run: x, needs: a }"),
        "shop.yml:2 there is no other template or stage `u`"
    );
}

#[test]
fn a_cell_needs_the_cells_that_agree_with_it_and_any_other_stage_needs_all() {
    let root = "stages:
  build: { matrix: { OS: [a, b] }, run: x, runs_on: '${OS}', artifacts: { app: 'dist/${OS}/' } }
  test: { matrix: { OS: [a, b], V: [1.10, 2], exclude: { OS: b, V: 2 } }, needs: build, inputs: app, run: x }
  ship: { needs: test, inputs: app, run: x }";
    let all = stages(root, &[]);
    let shown: Vec<String> =
        all[2..].iter().map(|it| format!("{} < {} < {}", it.name, it.needs.join(" "), it.inputs.join(" "))).collect();
    let expected = [
        "test@a+1.10 < build@a < app@a",
        "test@a+2 < build@a < app@a",
        "test@b+1.10 < build@b < app@b",
        "ship < test@a+1.10 test@a+2 test@b+1.10 < app@a app@b",
    ];
    assert_eq!(shown, expected);
    assert!(all[1].runs_on.contains("b") && all[2].env["V"] == "1.10");
    assert!(problems(&root.replace("/${OS}/", "/"), &[])[0].contains("each would overwrite the last"));
    assert!(problems(&root.replace("OS: b, V: 2", "OS: c"), &[])[0].contains("the matrix has no `c`"));
    let axes: String = (0..30).map(|axis| format!("A{axis}: [1, 2, 3], ")).collect();
    assert!(
        problems(&format!("stages: {{ a: {{ run: x, matrix: {{ {axes} }} }} }}"), &[])[0].contains("at most 256 cells")
    );
}
