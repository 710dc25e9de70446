//! Commit statuses, against stand-ins that keep the rules which each vendor documents.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::{Repository, Server, assert_has, assert_lacks, serve_http, wait_for, wait_until};

const TOKEN: &str = "the-forge-token";

struct Rules {
    kind: &'static str,
    path: &'static str,
    authorization: &'static str,
    states: &'static [&'static str],
    /// Each field that must be there, and how long it may be.
    fields: &'static [(&'static str, usize)],
}

const GITHUB: Rules = Rules {
    kind: "github",
    path: "/repos/team/shop/statuses/COMMIT",
    authorization: "authorization: Bearer ",
    states: &["pending", "success", "failure", "error"],
    fields: &[("context", 255), ("description", 140), ("target_url", 2048)],
};

const FORGES: [Rules; 4] = [
    GITHUB,
    Rules { kind: "gitea", authorization: "authorization: token ", ..GITHUB },
    Rules {
        kind: "gitlab",
        path: "/projects/team%2Fshop/statuses/COMMIT",
        authorization: "private-token: ",
        states: &["pending", "running", "success", "failed", "canceled"],
        fields: &[("name", 255), ("description", 255), ("target_url", 255), ("ref", 255)],
    },
    Rules {
        kind: "bitbucket",
        path: "/repositories/team/shop/commit/COMMIT/statuses/build",
        states: &["INPROGRESS", "SUCCESSFUL", "FAILED", "STOPPED"],
        fields: &[("key", 40), ("url", 2048)],
        ..GITHUB
    },
];

#[derive(Default)]
struct Forge {
    /// Status lines to answer with before any request is taken.
    refusals: Vec<&'static str>,
    calls: Vec<Instant>,
    states: Vec<String>,
    last_description: Value,
}

/// Starts a stand-in, and has the pipeline report to it.
fn report(server: &Server, name: &str, rules: Rules, commit: &str) -> Arc<Mutex<Forge>> {
    let forge = Arc::<Mutex<Forge>>::default();
    let kind = rules.kind;
    let shared = forge.clone();
    let line = format!("POST /api{} HTTP/1.1", rules.path.replace("COMMIT", commit));
    let address = serve_http(move |head, body| {
        let mut forge = shared.lock().unwrap();
        let body = serde_json::from_str::<Value>(&body).unwrap();
        let state = body["state"].as_str().unwrap();
        let fits =
            |(field, limit): &(&str, usize)| body[field].as_str().is_some_and(|text| text.chars().count() <= *limit);
        forge.calls.push(Instant::now());
        let status = match forge.refusals.pop() {
            Some(refusal) => refusal,
            None if head[0] != line => "404 Not Found",
            None if !head.contains(&format!("{}{TOKEN}", rules.authorization)) => "401 Unauthorized",
            None if !rules.states.contains(&state) || !rules.fields.iter().all(fits) => "422 Unprocessable",
            None => {
                forge.states.push(state.into());
                forge.last_description = body["description"].clone();
                "201 Created"
            }
        };
        (status.into(), format!("{{\"message\": \"{status} for {TOKEN}\"}}").into())
    });
    let arguments =
        ["forge", name, "--kind", kind, "--api", &format!("http://{address}/api"), "--repository", "team/shop"];
    server.run_with_input(&mut server.client(&arguments), TOKEN).success();
    forge
}

/// Waits until nothing is pending, and returns the last trouble.
fn drained(server: &Server, name: &str) -> Value {
    let state = || server.api("GET", &format!("/pipelines/{name}")).send().json()["forge"].take();
    wait_for("the outbox to drain", || Some(state()).filter(|state| state["pending"] == 0))["last_error"].take()
}

#[test]
fn each_forge_hears_of_a_run_in_its_own_words_and_within_its_limits() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let commit = Repository::new(&server, "shop").push(&[]);
    let expected = [
        "pending failure pending success",
        "pending failure pending success",
        "pending running failed pending running success",
        "INPROGRESS FAILED INPROGRESS SUCCESSFUL",
    ];
    for (rules, expected) in FORGES.into_iter().zip(expected) {
        let name = format!("{}-{}", rules.kind, "long".repeat(12));
        let stages = ["a", "b", "c"].map(|it| format!("{}: {{ run: $CODE }}", it.repeat(60))).join(", ");
        server.add(&format!(
            "name: {name}\nsource: {{ git: shop.git }}\nparams: {{ CODE: 'false' }}\nstages: {{ {stages} }}"
        ));
        let forge = report(&server, &name, rules, &commit);
        server.cli(&format!("trigger {name} --wait")).exits(1);
        server.cli(&format!("trigger {name} --wait --param CODE=true")).success();
        assert_eq!(drained(&server, &name), Value::Null);
        let mut states = forge.lock().unwrap().states.clone();
        states.dedup();
        assert_eq!(states.join(" "), expected);
    }
}

#[test]
fn an_allowed_failure_is_a_success_that_names_the_stage() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let commit = Repository::new(&server, "shop").push(&[]);
    server.add("source: { git: shop.git }\nstages: { lint: { run: 'false', allow_failure: true } }");
    let forge = report(&server, "shop", GITHUB, &commit);
    server.cli("trigger shop --wait").success();
    assert_eq!(drained(&server, "shop"), Value::Null);
    let forge = forge.lock().unwrap();
    assert_eq!(forge.states.last().unwrap(), "success");
    assert!(forge.last_description.as_str().unwrap().ends_with("with a warning: allowed failure of lint"));
}

#[test]
fn statuses_keep_their_order_through_a_rate_limit_an_outage_and_a_crash() {
    let mut server = Server::start();
    let _runner = server.runner("one", &[]);
    let commit = Repository::new(&server, "shop").push(&[]);
    server.add("source: { git: shop.git }\nstages: { a: { run: 'true' } }");
    let forge = report(&server, "shop", GITHUB, &commit);
    forge.lock().unwrap().refusals = vec!["502 Bad Gateway", "403 Forbidden\r\nRetry-After: 3"];
    server.cli("trigger shop --wait").success();
    wait_until("the refusal", || server.cli("forge shop").success().contains("github answered"));
    server.restart();
    assert_eq!(drained(&server, "shop"), Value::Null);
    {
        let mut forge = forge.lock().unwrap();
        assert!(forge.calls[1] - forge.calls[0] >= Duration::from_secs(3), "it should wait as long as it was asked to");
        forge.states.dedup();
        assert_eq!(forge.states, ["pending", "success"]);
        forge.refusals = vec!["422 Unprocessable"];
        forge.states = Vec::new();
    }

    // One that can never be taken holds up none after it.
    server.cli("trigger shop --wait").success();
    let trouble = drained(&server, "shop").to_string();
    assert_has(&trouble, "422");
    assert_lacks(&trouble, TOKEN);
    assert_eq!(forge.lock().unwrap().states.last().unwrap(), "success");
    assert_has(&server.cli("forge shop --remove").success(), "reports to no forge");
}
