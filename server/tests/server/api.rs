//! What all routes of the API have in common: their errors and their paging.

use serde_json::json;

use crate::harness::{ADMIN_TOKEN, TestServer};

#[test]
fn every_refusal_has_the_one_shape() {
    let server = TestServer::with("[limits]\nrequest_size = '16 KiB'");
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
    let server = TestServer::start();
    let add = |name: &str| server.add(&format!("name: {name}\nstages: {{ a: {{ run: x }} }}"));
    ["a", "b", "c", "d"].into_iter().for_each(add);
    let page = |query: &str| {
        let page = server.get(&format!("/pipelines?{query}"));
        (
            page["pipelines"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect::<String>(),
            page["next"].clone(),
        )
    };
    assert_eq!([page(""), page("limit=2")], [("abcd".into(), json!(null)), ("ab".into(), json!("b"))]);
    server.api("DELETE", "/pipelines/b").send().expect(204);
    assert_eq!(page("limit=2&after=b"), ("cd".into(), json!(null)));

    let first = server.get("/audit?limit=3");
    let all = server.get("/audit");
    let rest = server.get(&format!("/audit?limit=3&before={}", first["next"]));
    assert_eq!(
        json!([&first, &rest].iter().flat_map(|page| page["entries"].as_array().unwrap()).collect::<Vec<_>>()),
        all["entries"]
    );
    assert_eq!(rest["next"], json!(null));
}
