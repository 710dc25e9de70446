//! Reading models.

use std::path::{Path, PathBuf};

use pipeline_core::ids::Digest;
use pipeline_core::reports::Severity;
use pipeline_topology::{DESCRIPTOR, File, Files, Finding, Model, Reading};

const ABOUT: &str = "name = shop\nversion = 1.0\ndsl-id = roboconf-1.0\ngraph-entry-point = main.graph\n";

pub fn files<T: AsRef<[u8]>>(all: &[(&str, T)]) -> Files {
    let file = |bytes: &[u8]| File { digest: Digest::of(bytes), bytes: Some(bytes.into()) };
    all.iter().map(|(path, bytes)| (path.to_string(), file(bytes.as_ref()))).collect()
}

/// A line ends after each `{`, `}` and `;`, so that a test can write a block on one.
pub fn project(graph: &str, instances: &str, others: &[(&str, &str)]) -> Files {
    let spread = |text: &str| text.replace('{', "{\n").replace('}', "}\n").replace(';', ";\n").replace('¦', ";");
    let about = format!("{ABOUT}instance-entry-point = main.instances");
    let graph = spread(graph);
    let instances = spread(instances);
    files(
        &[&[(DESCRIPTOR, &*about), ("graph/main.graph", &graph), ("instances/main.instances", &instances)], others]
            .concat(),
    )
}

fn errors(findings: &[Finding]) -> Vec<String> {
    let errors = findings.iter().filter(|it| it.severity == Severity::Error).map(|it| &it.diagnostic);
    errors.map(|it| format!("{}:{}: {}; {}", it.file, it.line, it.message, it.help)).collect()
}

pub fn sound(files: &Files) -> Model {
    let (model, findings) = Model::read(files, "", Reading::default());
    assert_eq!(errors(&findings), [""; 0]);
    model
}

fn faults(files: &Files) -> String {
    errors(&Model::read(files, "", Reading::default()).1).join("\n")
}

#[test]
fn a_no_break_space_is_named_where_it_spoils_a_line() {
    let files = project("VM { installer: target; }", "instance\u{a0}of VM { name: vm; }", &[]);
    assert!(faults(&files).contains("no-break space"), "{}", faults(&files));
}

#[test]
fn every_fault_of_a_model_is_told_at_once_with_its_place_and_a_suggestion() {
    let graph = "VM {\n installer: target;\n children: Web, Db, Cahce;\n}\nWeb {\n installer: logger;\n exports: ip;\n imports: Db.port, Db.prot;\n}\n\
                 Db {\n installer: logger\n exports: port;\n imports: Web.ip;\n facet: x;\n}\nCache {\n installer: logger;\n}\nimport more.graph;";
    let instances = "instance of VM {\n name: vm;\n instance of Db {\n  name: db;\n }\n instance of Wbe {\n  name: 1;\n }\n}\ninstance of Web {\n name: web;\n}";
    let mut all = project(
        "",
        "",
        &[("graph/more.graph", "facet x { }"), ("commands/up.commands", "# Up\ndeploy and start all /mv\nexecute up")],
    );
    all.extend(files(&[("graph/main.graph", graph), ("instances/main.instances", instances)]));
    insta::assert_snapshot!(faults(&all), @r"
    commands/up.commands:2: there is no instance `/mv`; did you mean `/vm`?
    commands/up.commands:3: `execute` goes round in a circle: commands/up.commands > commands/up.commands; remove one of these lines
    graph/main.graph:3: there is no type `Cahce`; did you mean `Cache`?
    graph/main.graph:8: no component exports `Db.prot`; did you mean `Db.port`?
    graph/main.graph:11: this line does not end with `;`; add it
    graph/main.graph:13: `Db` and `Web` would wait for each other for ever; make the imports of one of them `(optional)`
    graph/main.graph:14: unknown key `facet`; did you mean `facets`?
    graph/main.graph:16: `Cache` is a root, and a root must be a host; add it to the `children` of a host, or give it `installer: target;`
    graph/more.graph:1: only a comment may follow `{`; start a new line
    instances/main.instances:3: this instance has no value for `port`; add `port: …;`, or a default in the graph
    instances/main.instances:6: there is no component `Wbe`; did you mean `Web`?
    instances/main.instances:7: `1` cannot be the name of an instance; use A-Z, a-z, digits, spaces, `_`, `-` and `.`, and start with a letter
    instances/main.instances:10: `Web` cannot stand at the top; it can stand in `VM`
    ");
}

#[test]
fn a_parent_that_imports_from_its_child_waits_for_ever_unless_something_else_exports_that() {
    let graph = "VM {installer: target; children: A;} A {installer: logger; children: B; imports: F.x;} B {installer: logger; facets: F;} facet F {exports: x = 1;}";
    assert!(faults(&project(graph, "", &[])).contains("`A` and `B` would wait for each other for ever"));
    assert_eq!(faults(&project(&format!("{graph} C {{installer: target; facets: F;}}"), "", &[])), "");
    assert_eq!(faults(&project(&graph.replace("F.x", "F.x (optional)"), "", &[])), "");
}

#[test]
fn counts_are_padded_and_expand_deepest_first_and_too_many_are_refused() {
    let graph = "VM {installer: target; children: A;} A {installer: logger;}";
    let model =
        sound(&project(graph, "instance of VM {name: vm ; count: 2; instance of A {name: a; count: 10;}}", &[]));
    let paths: Vec<_> = model.instances.keys().collect();
    assert_eq!((paths.len(), &**paths[1], &**paths[21]), (22, "/vm 1/a01", "/vm 2/a10"));
    let huge = "instance of VM {name: vm; count: 9999999999; instance of A {name: a; count: 9000;}}";
    assert!(faults(&project(graph, huge, &[])).contains("at most 10000 instances"));
}

#[test]
fn imports_are_found_from_the_top_from_a_recipes_own_top_and_with_or_without_a_group() {
    let recipe = [
        ("graph/lb/main.graph", "import parts/a.graph;"),
        ("graph/lb/parts/a.graph", "import b.graph;\nimport main.graph;"),
        ("graph/lb/parts/b.graph", "LB {\ninstaller: bash;\n}"),
        ("graph/lb/LB/scripts/start-it", "true"),
        ("graph/org.example/db/main.graph", "Db {\nextends: LB;\n}"),
    ];
    for import in ["lb/main.graph; import db/main.graph", "org.example/lb/main.graph; import org.example/db/main.graph"]
    {
        let model = sound(&project(&format!("import {import}; VM {{installer: target; children: LB;}}"), "", &recipe));
        assert_eq!(model.recipes["Db"].folder.as_deref(), Some("graph/lb/LB"));
    }
    assert!(faults(&project("import ../descriptor/application.properties;", "", &[])).contains("graph/ has no file"));
}

#[test]
fn a_recipe_folder_is_checked_unless_only_the_model_is() {
    let graph = "VM {installer: target; children: A, B, C, D;} A {installer: puppet;} B {installer: puppet;} C {installer: script;} D {installer: file;}";
    let all = project(
        graph,
        "",
        &[
            (
                "graph/B/roboconf_b/manifests/init.pp",
                "# class roboconf_b ($importDiff)\nclass roboconf_b (\n  Hash[String, String] $a = { 'x, $importDiff' => $importDiff },\n  $runningState = undef) {}",
            ),
            ("graph/B/roboconf_b/manifests/stop.pp", "class roboconf_b::halt {}"),
            ("graph/C/roboconf-templates/start.template", "{{#importLists}}"),
            ("graph/D/instructions.properties", "deploy.1.copy = a"),
        ],
    );
    insta::assert_snapshot!(faults(&all), @r"
    graph/B/roboconf_b/manifests/init.pp:2: `roboconf_b` has no `$importDiff`; add `$importDiff = undef`
    graph/B/roboconf_b/manifests/stop.pp:1: this does not define `roboconf_b::stop`; start it with `class roboconf_b::stop (…) {`
    graph/C/roboconf-templates/start.template:1: this template cannot be used: found an unclosed section; correct it
    graph/D/instructions.properties:1: this instruction cannot be used; write `deploy.1.copy = FROM -> TO`, or `move`, `delete` or `download`, each with its own number
    graph/main.graph:5: graph/A must have one module named `roboconf_…`, and has none; lay it out as roboconf_NAME/manifests/init.pp
    ");
    assert_eq!(errors(&Model::read(&all, "", Reading { is_model_only: true, is_recipe: false }).1), [""; 0]);
}

#[test]
fn files_are_read_however_they_were_saved() {
    let graph = "# Café\r\nVM {\r\n  installer: target;\r\n  exports: a = \"é; #1\";\r\n}\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{graph}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let about = [ABOUT.as_bytes(), b"description = caf\xe9"].concat();
    let page = sound(&files(&[("graph/main.graph", utf16), (DESCRIPTOR, about)])).page("shop");
    assert!(
        ["\ncafé\n", "\nCafé\n", "| `a` | é; \\#1 |", "import shop/main.graph;"].iter().all(|it| page.contains(it)),
        "{page}"
    );
    assert!(
        faults(&files(&[("graph/main.graph", b"\n# Caf\xe9")]))
            .starts_with("graph/main.graph:2: byte 0xE9 is not UTF-8")
    );
}

fn corpus(folder: &str) -> Vec<PathBuf> {
    let top = std::env::var_os("PIPELINE_CORPUS").expect("PIPELINE_CORPUS should name the corpus");
    let entries = Path::new(&top).join("roboconf/platform/core").join(folder).read_dir().unwrap();
    let paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(paths.len() > 40);
    paths
}

/// As the entry point of its kind. Instances get a graph that has what most of them name.
fn checks_of(path: &Path) -> Vec<&'static str> {
    let mut all = project(
        "VM {installer: target; children: Tomcat;} Tomcat {installer: logger; children: WAR;} WAR {installer: logger;}",
        "",
        &[],
    );
    let place = match path.extension().unwrap().to_str().unwrap() {
        "instances" => "instances/main.instances",
        "properties" => DESCRIPTOR,
        _ => "graph/main.graph",
    };
    all.extend(files(&[(place, std::fs::read(path).unwrap())]));
    let findings = Model::read(&all, "", Reading { is_model_only: true, is_recipe: false }).1;
    findings
        .iter()
        .filter(|it| it.diagnostic.file == place)
        .filter(|it| it.severity == Severity::Error || it.check == "orphan-facet")
        .map(|it| it.check)
        .collect()
}

#[test]
#[ignore = "needs PIPELINE_CORPUS"]
fn every_valid_file_of_the_corpus_parses() {
    let of_syntax = "encoding unopened-block text-after-closing text-after-opening missing-opening missing-closing missing-semicolon
                     text-after-semicolon stray-property bad-property empty-value mixed-file duplicate-property descriptor limit";
    for path in corpus("configurations/valid") {
        let checks = checks_of(&path);
        assert!(!of_syntax.split_whitespace().any(|it| checks.contains(&it)), "{path:?}: {checks:?}");
    }
}

#[test]
#[ignore = "needs PIPELINE_CORPUS"]
fn every_invalid_file_of_the_corpus_is_refused_for_its_own_reason() {
    // By a part of the file's name. The first that fits counts.
    let reasons = [
        ("-extra-char", "text-after-opening"),
        ("-missing-opening-cb", "missing-opening"),
        ("-invalid-end", "text-after-closing"),
        ("-missing-closing-cb -line-number", "missing-closing"),
        ("-invalid-property", "bad-property"),
        ("mix.txt", "mixed-file"),
        ("duplicate-property", "duplicate-property"),
        ("with-quoted-values", "bad-name"),
        ("external-is-keyword", "external-export"),
        ("inexisting-component", "unknown-component"),
        ("inexisting-child", "unknown-child"),
        ("unresolvable-facet unresolved-", "unknown-facet"),
        ("conflicting-names", "conflicting-name"),
        ("duplicate-", "duplicate-name"),
        ("conflict-with-count", "count-clash"),
        ("with-invalid-import with-inexisting-import", "missing-file"),
        ("self-imports", "imports-itself"),
        ("random-port-value", "random-value"),
        ("random-port", "random-kind"),
        ("cycle-in-facet", "extends-cycle"),
        ("invalid-case-imports wildcards-and-errors", "unresolved-import"),
        ("facet-without-component", "root-installer orphan-facet unreachable-component"),
        ("broken-graph", "missing-closing"),
    ];
    for path in corpus("configurations/invalid") {
        let name = path.file_name().unwrap().to_str().unwrap();
        let checks = checks_of(&path);
        let (_, expected) = reasons.iter().find(|(parts, _)| parts.split(' ').any(|part| name.contains(part))).unwrap();
        assert!(expected.split(' ').all(|it| checks.contains(&it)), "{name}: {checks:?}");
    }
}

#[test]
fn a_template_that_prints_a_list_is_refused_at_its_line() {
    let graph = "Host { installer: target; children: App; }\nApp { installer: script; }";
    let check =
        |template: &str| faults(&project(graph, "", &[("graph/App/roboconf-templates/default.template", template)]));
    for template in [
        "{{importLists}}",
        "{{#importLists}}{{{ imports }}}{{/importLists}}",
        "{{#importLists}}{{.}}{{/importLists}}",
        "{{&.}}",
        "{{importLists.}}",
    ] {
        let found = check(&format!("#!/bin/sh\n{template}"));
        assert!(found.contains("default.template:2: this template cannot be used"), "{found}");
    }
    assert_eq!(check("{{#importLists}}{{#prefix}}{{.}}{{/prefix}}{{! importLists }}{{/importLists}}"), "");
}
