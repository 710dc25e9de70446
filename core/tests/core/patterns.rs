//! Lists of patterns with exclusions.

use pipeline_core::language::parse_with;
use pipeline_core::text::patterns::Patterns;

use crate::plan;

fn list(patterns: &str) -> Vec<String> {
    patterns.split_whitespace().map(String::from).collect()
}

fn matching(patterns: &Patterns, candidates: &str) -> String {
    Vec::from_iter(candidates.split(' ').filter(|text| patterns.matches(text))).join(" ")
}

#[test]
fn the_last_pattern_that_matches_a_name_decides() {
    for (patterns, expected) in [
        ("", ""),
        ("** !wip/**", "main !odd"),
        ("!wip/**", "main !odd"),
        ("!wip/** **", "main !odd"),
        ("!wip/** main", "main"),
        ("** !wip/** wip/keep", "main wip/keep !odd"),
        ("main !main", ""),
        (r"\!odd", "!odd"),
    ] {
        assert_eq!(matching(&Patterns::of_names(&list(patterns)), "main wip/x wip/keep !odd"), expected, "{patterns}");
    }
}

#[test]
fn a_path_pattern_stands_for_all_that_is_in_its_folder() {
    for (patterns, expected) in [
        ("src !src/gen", "src/a.c src/a.md"),
        ("./src/ !**/*.md", "src/a.c src/gen/b.c"),
        (". !src src/gen/", "src/gen/b.c [id].js"),
        ("!src/", "[id].js"),
        (". ![id].js !src/*", ""),
    ] {
        let found = matching(&Patterns::of_paths(&list(patterns)), "src/a.c src/a.md src/gen/b.c [id].js");
        assert_eq!(found, expected, "{patterns}");
    }
}

#[test]
fn a_source_excludes_refs_and_paths() {
    let plan = plan(
        "source: { branches: ['!old', old, main], tags: ['v*', '!*-rc*'], paths: [src, '!src/docs'], ignore_paths: ['**/*.md', '!**/API.md'] }
stages: { a: { run: x } }",
    );
    let source = plan.definition.source.as_ref().unwrap();
    assert_eq!(source.first_branch(), Some("main"));
    assert_eq!(["refs/tags/v1", "refs/tags/v1-rc1"].map(|name| source.watches(name, "")), [true, false]);
    let paths = ["src/a.c", "src/docs/a.c", "src/a.md", "src/API.md"];
    assert_eq!(paths.map(|path| source.matches_any([path])), [true, false, false, true]);
}

#[test]
fn fragments_and_reused_sources_can_be_excluded() {
    let fragment = |text: &str| text.as_bytes().to_vec();
    let files = [
        ("app/stages.yml".into(), fragment("stages: { a: { run: x, reuse: { paths: [., '!docs'] } } }")),
        ("old/stages.yml".into(), fragment("not a fragment")),
    ];
    let definition = parse_with("shop.yml", "shop", b"include: ['*/stages.yml', '!old']", &files.into()).unwrap();
    assert_eq!(definition.stages[0].reuse.as_ref().unwrap().paths, ["app", "!app/docs"]);
    let sources = |code: &str, docs: &str| {
        let mut definition = definition.clone();
        definition.pin_sources(&[("app/code".into(), code.into()), ("app/docs/page".into(), docs.into())].into());
        assert_eq!(definition.stages[0].why_not_reusable(), None);
        definition.stages.remove(0).reuse
    };
    assert_eq!(sources("1", "1"), sources("1", "2"));
    assert_ne!(sources("1", "1"), sources("2", "1"));
}

#[test]
fn an_exclusion_that_cannot_be_meant_is_refused() {
    for (keys, expected) in [
        ("artifacts: { a: '!*.tmp' }", "this list only excludes"),
        ("artifacts: { a: [., '!../x'] }", "leads outside the workspace"),
        ("only: { branches: ['**', '!'] }", "`!` must be followed by"),
        ("only: { branches: ['**', '! wip'] }", "`!` must be followed at once"),
        ("only: { branches: ['**', !wip] }", "put quotes around a value that starts with `!`"),
    ] {
        let file = format!("stages: {{ a: {{ run: x, {keys} }} }}");
        let problems = parse_with("shop.yml", "shop", file.as_bytes(), &Default::default()).unwrap_err().to_string();
        assert!(problems.contains(expected), "{problems}");
    }
}
