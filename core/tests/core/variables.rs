//! `expand`, variables in paths, and the outputs file.

use pipeline_core::formats::outputs;
use pipeline_core::variables::Scope;

/// Each layer has `NAME=plain` and `NAME:=expanded` items.
fn scope(layers: &[&[&str]]) -> Scope {
    let mut scope = Scope::default();
    for items in layers {
        let mut layer = Scope::default();
        for (name, value) in items.iter().map(|item| item.split_once('=').unwrap()) {
            match name.strip_suffix(':') {
                Some(name) => drop(layer.expansions.insert(name.into(), vec![value.into()])),
                None => drop(layer.plain.insert(name.into(), value.into())),
            }
        }
        scope.add_layer(&layer.plain, &layer.expansions);
    }
    scope
}

fn value_of_a(layers: &[&[&str]]) -> String {
    let base = |name: &str| (name == "PATH").then(|| "/bin".into());
    scope(layers).resolver(&base).value("A").map_or_else(|error| error.to_string(), Option::unwrap)
}

#[test]
fn expand_sees_the_final_values_of_others_and_its_own_value_from_below() {
    assert_eq!(value_of_a(&[&["A:=${B}-${C}", "B=1", "C:=${B}${B}"], &["B=2"]]), "2-22");
    assert_eq!(value_of_a(&[&["A=x"], &["A:=${A}y"], &["A:=${A}z:${PATH}"]]), "xyz:/bin");
    assert_eq!(value_of_a(&[&["A:=${MISSING}"], &["A=plain ${B}", "B=1"]]), "plain ${B}");
    assert_eq!(value_of_a(&[&["A:=${B} $${B} ${C:-none} ${D:-none}", "B=${C}", "D="]]), "${C} ${B} none none");
}

#[test]
fn expand_refuses_what_is_missing_circular_or_too_long() {
    assert!(value_of_a(&[&["A:=${B}"]]).starts_with("`A` uses the variable `B`, which is not set here"));
    assert!(value_of_a(&[&["A:=${B}", "B:=${A}"]]).contains("built from itself"));
    let doubling = Vec::from_iter((0..40).map(|n| format!("V{n}:=${{V{0}}}${{V{0}}}", n + 1)));
    let doubling = Vec::from_iter(doubling.iter().map(String::as_str));
    assert!(value_of_a(&[&["A:=${V0}", "V40=x"], &doubling]).contains("expands to more than 120 KiB"));
}

#[test]
fn a_value_in_a_path_or_an_image_stays_text() {
    let scope = scope(&[&["STAR=*", "BANG=!x", "UP=../etc", "NONE=", "ODD=a b"]]);
    let mut resolver = scope.resolver(&|_| None);
    let mut fill = |path: &str| resolver.patterns(&[path.into()]).map(|mut filled| filled.remove(0));
    assert_eq!(fill("dist/${STAR}/*.js").unwrap(), "dist/[*]/*.js");
    assert_eq!(fill("${BANG}").unwrap(), "./!x");
    for path in ["${UP}", "${NONE}/etc", "${NONE}"] {
        assert!(fill(path).unwrap_err().to_string().contains("no path inside the workspace"), "{path}");
    }
    for image in ["node:${NONE}", "node:${ODD}"] {
        assert!(resolver.image(image).unwrap_err().to_string().contains("not the name of an image"), "{image}");
    }
}

#[test]
fn an_output_can_have_several_lines() {
    let read = outputs::parse(b"A=1<<2\r\nNOTES<<END\r\nB=no output\r\n\r\n# kept\r\nEND\r\nEMPTY<<.\n.\n").unwrap();
    assert_eq!(Vec::from_iter(read.values()), ["1<<2", "", "B=no output\n\n# kept"]);
    let error = outputs::parse(b"A=1\nNOTES<<END\ntext\n").unwrap_err();
    assert_eq!(error.to_string(), "$PIPELINE_OUTPUT, line 2: no line `END` ends the value");
}

#[test]
fn a_path_may_start_at_the_workspace_and_a_default_holds_no_placeholder() {
    let scope = Scope { plain: [("PIPELINE_WORKSPACE".into(), "/w[1]".into())].into(), ..Scope::default() };
    let mut resolver = scope.resolver(&|_| None);
    assert_eq!(resolver.patterns(&["${PIPELINE_WORKSPACE}/out/*".into()]).unwrap(), ["out/*"]);
    assert_eq!(resolver.path("${PIPELINE_WORKSPACE}").unwrap(), ".");
    assert!(resolver.path("${PIPELINE_WORKSPACE}2/out").is_err());
    assert!(pipeline_core::variables::has_nested_placeholder("${A:-${B}}"));
    assert!(!pipeline_core::variables::has_nested_placeholder("${A:-b}${B} $${C}"));
}
