//! What `validate` says of the traps in a valid file, and of the keys of other CI systems.

use pipeline_core::formats::bash_syntax;
use pipeline_core::language;

/// Each warning, or each error, as `message (help)`.
fn findings(yaml: &str) -> Result<Vec<String>, Vec<String>> {
    let lines = |found: pipeline_core::diagnostic::Diagnostics| {
        Vec::from_iter(found.0.iter().map(|it| format!("{} ({})", it.message, it.help)))
    };
    language::check("shop.yml", "shop", yaml.as_bytes(), &Default::default())
        .map(|(_, found)| lines(found))
        .map_err(lines)
}

#[test]
fn each_trap_gets_one_warning() {
    let cases = [
        ("env: { A: 'x-${B}' }\nstages: { a: { run: x } }", "`${…}` in the value of `A` stays as it is"),
        ("stages: { a: { matrix: { N: [1, 2] }, steps: [{ run: x, env: { A: $HOME/x } }] } }", "`$HOME` in the value"),
        ("env: { A: { expand: $HOME/x } }\nstages: { a: { run: x } }", "write `${HOME}`"),
        ("stages: { a: { run: \"x\\n[[ -f y ]]\" } }", "line 2 of this script has `[[`"),
        (
            "stages: { a: { run: x, only: { tags: v1 } }, b: { run: x, needs: a } }",
            "`b` is skipped whenever a condition skips `a`",
        ),
        (
            "stages: { a: { run: x, except: { events: schedule } }, b: { run: x, needs: a } }",
            "{ stage: a, optional: true }",
        ),
        ("params: { DEPTH: }\nstages: { a: { run: x, only: { variables: { DEPHT: x } } } }", "did you mean `DEPTH`?"),
        ("stages: { a: { run: x, only: { events: pull_request, branches: main } } }", "never holds"),
    ];
    for (yaml, words) in cases {
        let warnings = findings(yaml).unwrap();
        assert!(warnings.len() == 1 && warnings[0].contains(words), "{yaml}: {warnings:?}");
    }
}

#[test]
fn a_file_without_those_traps_gets_no_warning() {
    let file = r##"
env: { A: { expand: "${PIPELINE_TAG:-dev}" }, PRICE: $5 }
stages:
  a: { run: "[[ -f x ]]", shell: bash, matrix: { OS: [a] }, env: { B: "${OS}" }, only: { branches: [main, next] } }
  b: { run: "echo GO=yes >> $PIPELINE_OUTPUT", needs: a, only: { branches: main, events: push } }
  c: { run: "#!/bin/bash\nsource x", needs: { stage: b, optional: true }, only: { variables: { GO: yes } } }
  d: { run: x, needs: c, when: always }"##;
    assert_eq!(findings(file), Ok(Vec::new()));
}

#[test]
fn bash_syntax_is_found_only_where_sh_would_read_it() {
    let found = |script| bash_syntax::first_in(script).map(|found| found.syntax);
    let of_bash = [
        "source .env",
        "if [[ a ]]; then b; fi",
        "set -euo pipefail",
        "diff <(a) <(b)",
        "a=(1 2)",
        "b &> log",
        "cat <<< x",
        "echo \"${SHA:0:8}\"",
        "echo ${A//x/y}",
        "for n in {1..3}; do a; done",
        "[ a == b ]",
        "a && pushd b",
        "function f {",
    ];
    of_bash.into_iter().for_each(|script| assert!(found(script).is_some(), "{script}"));
    let of_sh = [
        "bash -c '[[ a ]]'",
        "# source x",
        "cat <<EOF\n[[ x ]]\nEOF\nb",
        "echo ${A:-x} ${B#*/} ${#C} ${D:=/x}",
        "a 2>&1 | b && c",
        "grep '[[:space:]]' x",
        "echo \"a\nsource x\"",
        "make source",
        "echo $((1<<(2)))",
        "case $a in\nsource) b;; esac",
    ];
    of_sh.into_iter().for_each(|script| assert_eq!(found(script), None, "{script}"));
}

#[test]
fn a_key_of_another_system_is_refused_with_ours_in_its_place() {
    let cases = [
        ("if: x", "`only` or `except`"),
        ("rules: []", "`only` or `except`"),
        ("after_script: [x]", "`when: always`"),
        ("continue-on-error: true", "did you mean `allow_failure`?"),
        ("resource_group: x", "did you mean `lock`?"),
        ("when: manual", "`manual: true`"),
        ("artifacts: { a: { paths: x, expire_in: 1d } }", "did you mean `keep`?"),
        ("only: { changes: x }", "did you mean `paths`?"),
        ("only: { events: schedules }", "did you mean `schedule`?"),
    ];
    for (key, words) in cases {
        let errors = findings(&format!("stages: {{ a: {{ run: x, {key} }} }}")).unwrap_err();
        assert!(errors.len() == 1 && errors[0].contains(words), "{key}: {errors:?}");
    }
}

#[test]
fn what_could_only_go_wrong_in_silence_is_an_error() {
    let cases = [
        ("stages: { a: { run: x, only: { variables: { KEY: x } }, secrets: KEY } }", "which is a secret"),
        ("env: { A: { expand: x } }\nstages: { a: { run: x, only: { variables: { A: x } } } }", "built with `expand`"),
        ("stages: { a: { run: x, except: {} } }", "this condition is empty"),
        ("stages: { a: { run: x, only: { branches: main, events: [] } } }", "this list is empty"),
        ("stages: { a: { run: x, env: { A: { expand: '${{ github.sha }}' } } } }", "cannot be the name of a variable"),
        ("stages: { a: { run: x, dir: ../up } }", "leads outside the workspace"),
        ("stages: { a: { steps: [{ puppet_check: {}, image: x }] } }", "a built-in step has no `image`"),
        ("defaults: { run: x }\nstages: { a: { run: x } }", "unknown key `run`"),
        ("repositories: { a: { git: 'https://u:p@example.org/a' } }\nstages: { a: { run: x } }", "has credentials"),
        ("repositories: { a: { git: x, path: .git/hooks } }\nstages: { a: { run: x } }", "not a folder inside"),
        ("repositories: { a: { git: x }, b: { git: y, path: a/b } }\nstages: { a: { run: x } }", "overlap"),
        (
            "stages: { a: { run: x, artifacts: { t: { paths: t, when: failed } } }, b: { run: x, needs: a, inputs: t, environment: e } }",
            "saved only from a failed attempt",
        ),
    ];
    for (yaml, words) in cases {
        let errors = findings(yaml).unwrap_err();
        assert!(errors.len() == 1 && errors[0].contains(words), "{yaml}: {errors:?}");
    }
}
