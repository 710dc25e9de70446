//! Who gets in, and what they can do there.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};

use serde_json::{Value, json};

use crate::harness::{ADMIN_TOKEN, Request, Server, assert_has, assert_lacks, wait_until};

const PASSWORD: &str = "a pässword of some length";

/// Who may call each route. It is written apart from the server's own table, to be checked against it.
const RULES: [(&str, &str); 10] = [
    ("no token, but the hook's secret", "POST /hooks/{forge}/{pipeline}"),
    (
        "anyone",
        "GET /healthz, GET /readyz, GET /api/v1/openapi.json, GET /api/v1/schema.json, GET /login/oidc, GET /login/oidc/callback,
         GET /login, POST /login, POST /api/v1/login,
         GET /breaks/{id}/confirm, POST /breaks/{id}/confirm, GET /static/style.css, GET /static/radiator.css, GET /static/live.js, GET /static/icon.svg",
    ),
    ("any person or wall", "GET /radiator, GET /radiator/events, GET /cctray.xml, GET PIPELINE/badge.svg, GET /api/v1/radiator"),
    (
        "any person",
        "GET /queue, GET /insights, GET /commits/{commit}, GET /account, POST /account, POST /account/login,
         GET /api/v1/provenance-key, GET /api/v1/queue, GET /api/v1/insights, GET /api/v1/commits/{commit}/stream,
         GET /, GET /events, GET /fleets, GET /api/v1/fleets,
         POST /logout, GET /api/v1/pipelines, GET /api/v1/whoami, POST /api/v1/logout,
         PUT /api/v1/password, GET /environments, GET ENV, POST ENV/freeze, POST ENV/unfreeze, POST ENV/rollback,
         GET /api/v1/environments, GET /api/v1ENV/topologies, GET /api/v1ENV, POST /api/v1ENV/freeze, POST /api/v1ENV/unfreeze, POST /api/v1ENV/rollback,
         GET /breaks, GET /breaks/{id}, POST /breaks/{id}/claim, POST /breaks/{id}/release, POST /breaks/{id}/override,
         GET /api/v1/breaks, GET /api/v1/breaks/{id}, POST /api/v1/breaks/{id}/claim, POST /api/v1/breaks/{id}/release,
         POST /api/v1/breaks/{id}/override",
    ),
    (
        "viewer of shop",
        "GET PIPELINE, GET RUN, GET RUN/events, GET STAGE, GET STAGE/events, GET /api/v1PIPELINE, GET /api/v1PIPELINE/runs,
         GET /api/v1RUN, GET /api/v1STAGE/log, GET /api/v1STAGE/reports, GET /api/v1RUN/artifacts/{name},
         GET PIPELINE/deliveries, GET /api/v1PIPELINE/deliveries, GET /api/v1PIPELINE/share, GET /api/v1PIPELINE/retention,
         GET /api/v1STAGE/review, GET /api/v1STAGE/settings,
         GET PIPELINE/tests, GET /api/v1PIPELINE/tests, GET /api/v1STAGE/tests, GET /api/v1PIPELINE/notifications,
         GET PIPELINE/insights, GET /api/v1PIPELINE/insights, GET RUN/stream, GET /api/v1RUN/stream,
         GET /api/v1RUN/artifacts/{name}/trace, GET /api/v1RUN/artifacts/{name}/provenance,
         GET RUN/artifacts/{name}, GET /api/v1RUN/artifacts/{name}/files, GET /api/v1PIPELINE/topologies/{environment}/{name}/state",
    ),
    (
        "operator of shop",
        "POST RUN/pin, POST RUN/unpin, POST /api/v1RUN/pin, POST /api/v1RUN/unpin,
         POST PIPELINE/runs, POST RUN/cancel, POST STAGE/retry, POST STAGE/start,
         POST /api/v1PIPELINE/runs, POST /api/v1RUN/cancel, POST /api/v1STAGE/retry, POST /api/v1STAGE/start,
         POST PIPELINE/fleets/{id}/destroy, POST /api/v1PIPELINE/fleets/{id}/destroy,
         POST PIPELINE/pause, POST PIPELINE/resume, POST RUN/approve,
         POST /api/v1PIPELINE/pause, POST /api/v1PIPELINE/resume, POST /api/v1RUN/approve, POST /api/v1RUN/reject,
         POST PIPELINE/quarantine, POST /api/v1PIPELINE/quarantine,
         POST PIPELINE/topologies/{environment}/{name}/commands, POST /api/v1PIPELINE/topologies/{environment}/{name}/commands",
    ),
    ("admin of shop", "GET /api/v1PIPELINE/secrets, PUT /api/v1PIPELINE/secrets/{name}, DELETE /api/v1PIPELINE/secrets/{name},
         POST /api/v1PIPELINE/fleets/{id}/access, DELETE /api/v1PIPELINE/fleets/{id}, POST /api/v1PIPELINE/hook,
         POST /api/v1PIPELINE/notifications/test, POST /api/v1PIPELINE/notifications/key, GET PIPELINE/secrets, POST PIPELINE/secrets"),
    ("viewer", "GET /api/v1/runners, GET /runners, GET /metrics, GET /api/v1/demand"),
    (
        "admin",
        "POST /api/v1/pipelines, GET /api/v1/audit, POST /api/v1/secret-key/rotate,
         GET /api/v1/tokens, POST /api/v1/tokens, DELETE /api/v1/tokens/{id},
         GET /api/v1/users, POST /api/v1/users, DELETE /api/v1/users/{name}, POST /api/v1/users/{name}/grants,
         PUT /api/v1/users/{name}/password, GET /api/v1/environments/{environment}/secrets,
         PUT /api/v1/environments/{environment}/secrets/{name}, DELETE /api/v1/environments/{environment}/secrets/{name},
         PUT /api/v1PIPELINE/forge, DELETE /api/v1PIPELINE/forge, POST /api/v1PIPELINE/forge/check, DELETE /api/v1PIPELINE,
         PUT /api/v1ENV, DELETE /api/v1ENV, POST /api/v1/runners/{id}/{action}, POST /runners/{id}/{action},
         GET /users, POST /users, POST /users/{name}/{change}, GET /tokens, POST /tokens, POST /tokens/{id}/revoke,
         GET /storage, POST /storage, POST /api/v1/prune,
         POST /queue, PUT /api/v1PIPELINE/share, PUT /api/v1PIPELINE/retention, DELETE /api/v1PIPELINE/retention,
         GET /audit, GET /secrets, GET ENV/secrets, POST ENV/secrets",
    ),
    (
        "runner",
        "POST /runner/v1/hello, POST /runner/v1/claim, POST ATTEMPT/heartbeat, POST ATTEMPT/checkouts/{index},
         GET ATTEMPT/inputs/{*name}, PUT ATTEMPT/artifacts/{*name}, PUT ATTEMPT/parts/{upload}/{index}, PUT ATTEMPT/log, POST ATTEMPT/finish,
         GET ATTEMPT/fleets/{name}, PUT ATTEMPT/fleets, DELETE ATTEMPT/fleets/{name}/{id}, POST ATTEMPT/baseline,
         GET ATTEMPT/shared/{key}, PUT ATTEMPT/shared/{key}, PUT ATTEMPT/reports/{position}, PUT ATTEMPT/tests/{batch},
         GET ATTEMPT/cache-families/{family}, PUT ATTEMPT/cache-families/{family}, POST ATTEMPT/checkouts/{index}/lfs,
         GET ATTEMPT/caches/{key}, PUT ATTEMPT/caches/{key}, POST ATTEMPT/topology, PUT ATTEMPT/topology, PUT ATTEMPT/mails/{*key}",
    ),
];

/// Each kind of token, and the rules besides `anyone` that it meets.
const CALLERS: [(&str, &str); 9] = [
    ("--role wall", ""),
    ("--role runner", "runner"),
    ("--role admin --pipeline other", "any person"),
    ("--role viewer --pipeline shop", "any person, viewer of shop"),
    ("--role operator --pipeline shop", "any person, viewer of shop, operator of shop"),
    ("--role admin --pipeline shop", "any person, viewer of shop, operator of shop, admin of shop"),
    ("--role viewer", "any person, viewer of shop, viewer"),
    ("--role operator", "any person, viewer of shop, operator of shop, viewer"),
    ("--role admin", "any person, viewer of shop, operator of shop, admin of shop, viewer, admin"),
];

fn rules() -> Vec<(&'static str, String)> {
    let spelt_out = |route: &str| {
        let route = route.trim().replace("STAGE", "RUN/stages/{name}").replace("RUN", "PIPELINE/runs/{number}");
        let route = route.replace("ENV", "/environments/{environment}");
        route.replace("PIPELINE", "/pipelines/{pipeline}").replace("ATTEMPT", "/runner/v1/attempts/{attempt}")
    };
    RULES.iter().flat_map(|(rule, routes)| routes.split(',').map(move |route| (*rule, spelt_out(route)))).collect()
}

fn request_for(server: &Server, route: &str) -> Request {
    let (method, path) = route.split_once(' ').unwrap();
    let filled = |part| match part {
        "{pipeline}" => "shop",
        "{forge}" => "github",
        _ if str::starts_with(part, '{') => "999",
        _ => part,
    };
    server.request(method, &path.split('/').map(filled).collect::<Vec<_>>().join("/"))
}

fn add_user(server: &Server, arguments: &str) {
    let arguments: Vec<&str> = ["user", "add"].into_iter().chain(arguments.split(' ')).collect();
    server.run_with_input(&mut server.client(&arguments), &format!("{PASSWORD}\n")).success();
}

fn login_form(server: &Server, name: &str, password: &str) -> Request {
    server.request("POST", "/login").form(&[("name", name), ("password", password)])
}

fn cookie_of(server: &Server, name: &str) -> String {
    login_form(server, name, PASSWORD).send().expect(303).cookie().into()
}

#[test]
fn every_route_is_open_to_exactly_the_roles_that_it_should_be() {
    let served: BTreeSet<String> =
        pipeline_server::routes().iter().map(|route| format!("{} {}", route.method, route.path)).collect();
    assert_eq!(served, rules().into_iter().map(|(_, route)| route).collect(), "each route needs a line in RULES");

    let server = Server::start();
    let public = Server::with("anonymous_read = true", &[]);
    server.add("stages: { a: { run: x } }");
    add_user(&server, "root --role admin");
    let cookie = cookie_of(&server, "root");
    let tokens = CALLERS.map(|(options, _)| server.token(&format!("caller {options}")));
    for (rule, route) in rules() {
        let check = |who: &str, request: Request, is_allowed: bool, refusal: u16| {
            let status = request.send().status;
            let (is_allowed, refusal) = if route.contains("/hooks/") { (false, 401) } else { (is_allowed, refusal) };
            let as_expected =
                // The callback wants the cookie of a login that is under way.
                if route.ends_with("/callback") { status == 401 } else if is_allowed || rule == "anyone" { !matches!(status, 401 | 403 | 500..) } else { status == refusal };
            assert!(as_expected, "{route} answered {status} to {who}");
        };
        let is_read = route.starts_with("GET");
        check("nobody", request_for(&server, &route), false, 401);
        check("a wrong token", request_for(&server, &route).token("pl_wrong"), false, 401);
        check(
            "a cookie alone",
            request_for(&server, &route).header("cookie", &cookie),
            is_read && rule != "runner",
            403,
        );
        check(
            "anonymous",
            request_for(&public, &route),
            is_read && (rule.starts_with("any person") || rule.starts_with("viewer")),
            401,
        );
        for ((options, meets), token) in CALLERS.iter().zip(&tokens) {
            let is_met = meets.split(", ").any(|met| met == rule) || (rule.ends_with("wall") && *meets != "runner");
            check(options, request_for(&server, &route).token(token), is_met, 403);
        }
    }
    server.request("GET", "/no/such/page").send().expect(401);
}

#[test]
fn a_user_has_the_roles_that_are_granted_now_and_sees_no_other_pipeline() {
    let server = Server::start();
    server.add("name: hidden\nstages: { a: { run: x } }");
    server.add("stages: { a: { run: x } }");
    add_user(&server, "dev@example.org --role viewer --pipeline shop");
    let own = |line: &str, input: &str| {
        server.run_with_input(&mut server.pipeline(&line.split(' ').collect::<Vec<_>>()), input)
    };
    let login = format!("login {} --user dev@example.org", server.url);
    own(&login, "not the password").refused("the name or the password is wrong");
    own(&login, PASSWORD).success();
    assert_lacks(&own("status", "").success(), "hidden");
    own("trigger shop", "").refused("needs the operator role");
    server.cli("user grant dev@example.org --role operator --pipeline shop").success();
    own("trigger shop", "").success();
    assert_eq!(server.status("shop/1").triggered_by, "dev@example.org");
    server.cli("user revoke dev@example.org --pipeline shop").success();
    own("status shop", "").refused("needs the viewer role");

    own("user password", &format!("{PASSWORD}\nshort\n")).refused("from 8 to");
    own("user password", &format!("{PASSWORD}\nanother password\n")).success();
    own("status", "").refused("unknown, revoked or expired");
    own(&login, "another password").success();
    assert_eq!(["$argon2id$", PASSWORD, ADMIN_TOKEN].map(|text| server.stores(text)), [true, false, false]);
    server.cli("user remove dev@example.org").success();
    own("status", "").refused("unknown, revoked or expired");
}

#[test]
fn a_token_is_stored_as_a_digest_and_takes_its_logins_with_it_when_it_ends() {
    let server = Server::start();
    let token = server.token("wall --role viewer");
    assert!(!server.stores(&token));
    let entered = server.request("POST", "/login").form(&[("token", &token)]).send().expect(303);
    let home = || server.request("GET", "/").header("cookie", entered.cookie()).send();
    home().expect(200);
    server.cli("token revoke wall").success();
    home().expect(401);

    let brief = server.token("brief --role viewer --expires 2s");
    server.request("GET", "/").token(&brief).send().expect(200);
    wait_until("it to expire", || server.request("GET", "/").token(&brief).send().status == 401);
    server.api("POST", "/tokens").json(json!({ "name": "x", "role": "admin", "expires": "1h" })).send().expect(400);
}

#[test]
fn guessing_is_cut_off_by_address_and_only_a_trusted_proxy_can_name_one() {
    for (config, from_elsewhere) in [("", 429), ("trusted_proxies = ['127.0.0.1']", 303)] {
        let server = Server::with(config, &[]);
        add_user(&server, "dev --role viewer");
        let try_from = |address: &str, password: &str| {
            login_form(&server, "dev", password).header("x-forwarded-for", address).send()
        };
        for guess in 0..5 {
            try_from(&format!("203.0.113.{guess}, 192.0.2.1"), "a guess").expect(401);
        }
        assert!(try_from("192.0.2.1", PASSWORD).expect(429).header("retry-after").parse::<u32>().unwrap() > 800);
        try_from("192.0.2.2", PASSWORD).expect(from_elsewhere);
    }
}

#[test]
fn a_form_works_only_from_our_own_page_and_pages_allow_no_foreign_script() {
    let server = Server::start();
    server.add("stages: { a: { run: x } }");
    add_user(&server, "dev --role operator");
    assert_has(login_form(&server, "dev", PASSWORD).send().header("set-cookie"), "; HttpOnly; SameSite=Lax");
    login_form(&server, "dev", PASSWORD).header("origin", "https://example.org").send().expect(403);

    let [cookie, other] = [(); 2].map(|()| cookie_of(&server, "dev"));
    let page = server.request("GET", "/pipelines/shop").header("cookie", &cookie).send();
    assert!(page.header("content-security-policy").starts_with("default-src 'none'; script-src 'self';"));
    let csrf = page.text.split(r#"name="csrf" value=""#).nth(1).unwrap().split('"').next().unwrap();
    let post = |path: &str, cookie: &str| server.request("POST", path).header("cookie", cookie).form(&[("csrf", csrf)]);
    post("/pipelines/shop/runs", &other).send().expect(403);
    post("/pipelines/shop/runs", &cookie).header("sec-fetch-site", "same-site").send().expect(403);
    assert_eq!(post("/pipelines/shop/runs", &cookie).send().expect(303).header("location"), "/pipelines/shop/runs/1");
    post("/logout", &cookie).send().expect(303);
    server.request("GET", "/").header("cookie", &cookie).send().expect(401);
}

#[test]
fn the_audit_log_says_who_did_what() {
    let server = Server::start();
    server.add("stages: { a: { run: x } }");
    add_user(&server, "dev --role viewer");
    login_form(&server, "dev", "a guess").send().expect(401);
    cookie_of(&server, "dev");
    let token = server.token("admin --role operator");
    for line in ["trigger shop", "cancel shop/1", "retry shop/1 a"] {
        server.cli_as(&token, line).success();
    }
    server.cli("trigger shop --param NONE=1").exits(2);
    server.run_with_input(&mut server.client(&["secret", "set", "A", "--pipeline", "shop"]), "value").success();

    let audit = server.cli("audit --json").json();
    let line =
        |entry: &Value| ["actor", "via", "action", "subject"].map(|field| entry[field].as_str().unwrap()).join(" | ");
    let lines: Vec<String> = audit["entries"].as_array().unwrap().iter().rev().map(line).collect();
    let expected = [
        "admin | built-in | pipeline.add | shop",
        "admin | built-in | user.add | dev (viewer)",
        "anonymous | none | login.refused | dev",
        "dev | password | login | with a password",
        "admin | built-in | token.create | token 1, admin (operator)",
        "admin | token 1 | run.trigger | shop/1",
        "admin | token 1 | run.cancel | shop/1",
        "admin | token 1 | stage.retry | shop/1 a",
        "admin | built-in | secret.set | A of pipeline shop",
    ];
    assert_eq!(lines, expected);
    assert_eq!(audit["entries"][0]["address"], "127.0.0.1");
    assert_eq!(server.cli("audit --json --limit 2 --before 5").json()["next"], 3);
}

#[test]
fn a_followed_log_ends_with_its_token() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { a: { run: 'hold it; echo $((6 * 7)) after' } }");
    let token = server.token("reader --role viewer");
    server.cli("trigger shop").success();
    server.reached("it", 1);
    let mut stream = std::net::TcpStream::connect(&server.address).unwrap();
    let request = "GET /api/v1/pipelines/shop/runs/1/stages/a/log?follow=true HTTP/1.1\r\nConnection: close";
    write!(stream, "{request}\r\nAuthorization: Bearer {token}\r\n\r\n").unwrap();
    let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
    assert!(lines.any(|line| line.contains("Attempt 1")));
    server.cli("token revoke reader").success();
    server.release("it");
    assert!(!lines.any(|line| line.contains("42 after")));
}
