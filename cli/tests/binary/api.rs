//! The API as a whole: its description, checked by outside tools.

use std::collections::BTreeSet;

use crate::harness::{BINARY, Sandbox, Server, project};

#[test]
fn the_document_has_every_route_and_is_valid_openapi() {
    let server = Server::start();
    let document = server.request("GET", "/api/v1/openapi.json").send().expect(200).json();
    assert_eq!(document, server.cli("schema openapi").json());
    let operations = document["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
        methods.as_object().unwrap().keys().map(move |method| format!("{} /api/v1{path}", method.to_uppercase()))
    });
    let routes = pipeline_server::routes().into_iter().filter(|route| route.path.starts_with("/api/"));
    assert_eq!(
        BTreeSet::from_iter(operations),
        routes.map(|route| format!("{} {}", route.method, route.path)).collect()
    );
    // Two types of one name would be numbered, in an order that may change.
    let names = document["components"]["schemas"].as_object().unwrap().keys();
    assert_eq!(Vec::from_iter(names.filter(|name| name.ends_with(char::is_numeric))), [""; 0]);
    server.write("openapi.json", document.to_string());
    server.shell("openapi-spec-validator openapi.json");
}

#[test]
fn schemathesis_finds_nothing() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(project().join("scripts/schemathesis"));
    sandbox
        .run(command.args(["--seed", "1", "--phases", "fuzzing", "--max-examples", "4"]).env("PIPELINE_BINARY", BINARY))
        .success();
}
