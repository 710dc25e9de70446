//! The API as a whole: its description, its errors and its pages.

use std::collections::BTreeSet;

use serde_json::json;

use crate::harness::{ADMIN_TOKEN, BINARY, Sandbox, Server, project};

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

#[test]
fn every_refusal_has_the_one_shape() {
    let server = Server::with("[limits]\nrequest_size = '16 KiB'", &[]);
    for (request, status) in [
        (server.request("GET", "/api/v1/pipelines"), 401),
        (server.api("GET", "/nothing"), 404),
        (server.api("PATCH", "/pipelines"), 405),
        (server.api("GET", "/audit?limit=some"), 400),
        (server.api("GET", "/breaks/one"), 400),
        (server.api("GET", "/pipelines/%ff"), 400),
        (server.api("POST", "/tokens").body("{"), 400),
        (server.api("POST", "/login").body(r#"["name", "password"]"#), 400),
        (server.api("POST", "/prune").body(r#"{"cuont": 1}"#), 400),
        (server.api("POST", "/pipelines").body(" ".repeat(20_000)), 413),
        (server.request("POST", "/hooks/cvs/shop").token(ADMIN_TOKEN), 400),
    ] {
        let body = request.send().expect(status).json();
        assert_eq!(
            Vec::from_iter(body.as_object().unwrap().iter().filter(|(_, text)| **text != "").map(|(key, _)| key)),
            ["error", "request_id"]
        );
    }
}

#[test]
fn pages_leave_nothing_out_when_the_list_changes_between_them() {
    let server = Server::start();
    let add = |name: &str| server.add(&format!("name: {name}\nstages: {{ a: {{ run: x }} }}"));
    ["a", "b", "c", "d"].into_iter().for_each(add);
    let page = |query: &str| {
        let page = server.answer(&format!("/pipelines?{query}"));
        (
            page["pipelines"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect::<String>(),
            page["next"].clone(),
        )
    };
    assert_eq!([page(""), page("limit=2")], [("abcd".into(), json!(null)), ("ab".into(), json!("b"))]);
    server.cli("remove b").success();
    assert_eq!(page("limit=2&after=b"), ("cd".into(), json!(null)));

    let (first, all) = (server.answer("/audit?limit=3"), server.answer("/audit"));
    let rest = server.answer(&format!("/audit?limit=3&before={}", first["next"]));
    assert_eq!(
        json!([&first, &rest].iter().flat_map(|page| page["entries"].as_array().unwrap()).collect::<Vec<_>>()),
        all["entries"]
    );
    assert_eq!(rest["next"], json!(null));
}
