//! Logging in through OpenID Connect.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::harness::{Provider, Request, Sandbox, Server, assert_has, serve_http};

const GROUPS: &str = "ops = 'admin'\nstaff = 'viewer'\nshop-team = { pipelines = { shop = 'operator' } }";

#[test]
fn groups_at_a_real_provider_become_roles_at_each_login() {
    let provider = Provider::start();
    let server = Server::with(&provider.config(GROUPS), &[]);
    provider.register(&server.url);
    server.add("stages: { a: { run: x } }");
    assert_has(
        &server.request("GET", "/queue").send().expect(401).text,
        r#"/login/oidc?next=%2Fqueue">Log in with Example"#,
    );

    provider.put_account("one", "développeur", &["staff", "shop-team", "unknown"]);
    let entered = provider.log_in(&server.url, "one").expect(303);
    assert_eq!(entered.header("location"), "/queue");
    let browse = |method: &str, path: &str| server.request(method, path).header("cookie", entered.cookie());
    let who = browse("GET", "/api/v1/whoami").send().json();
    assert_eq!(
        who,
        json!({ "name": "développeur", "role": "viewer", "pipelines": { "shop": "operator" }, "labels": null })
    );

    let between =
        |text: &str, start: &str, end: char| text.split_once(start).unwrap().1.split_once(end).unwrap().0.to_owned();
    let csrf = between(&browse("GET", "/account").send().text, r#"name="csrf" value=""#, '"');
    let token = between(
        &browse("POST", "/account/login").form(&[("csrf", &csrf)]).send().expect(200).text,
        r#"id="made" class="whole">"#,
        '<',
    );
    server.cli_as(&token, "trigger shop").success();
    assert_has(&server.cli("audit").success(), "développeur (oidc)");
    server.cli("user grant développeur --role admin").refused("the roles of their groups");
    server
        .run_with_input(&mut server.pipeline(&["login", &server.url, "--user", "développeur"]), "")
        .refused("is wrong");

    provider.put_account("two", "développeur", &["ops", "staff"]);
    assert_has(&provider.log_in(&server.url, "two").expect(403).text, "another user is named");
    provider.put_account("one", "renamed", &["unknown", "other"]);
    assert_has(&provider.log_in(&server.url, "one").expect(403).text, "has a role here");
    server.cli_as(&token, "status shop").refused("needs the viewer role");
    provider.put_account("one", "renamed", &["ops", "staff"]);
    provider.log_in(&server.url, "one").expect(303);
    assert_eq!(server.json("user list")["users"][0]["name"], "développeur");
    assert_eq!(server.json("user list")["users"][0]["role"], "admin");

    // A code that was given to one browser is no good in another, nor twice.
    let [began, other] = [(); 2].map(|()| server.request("GET", "/login/oidc").send());
    let back = provider.authorize("one", began.header("location"));
    let oidc_callback = |cookie: &str| Request::new("GET", &back, "").header("cookie", cookie).send();
    oidc_callback(other.cookie()).expect(401);
    oidc_callback(began.cookie()).expect(303);
    oidc_callback(began.cookie()).expect(502);
}

/// No real provider would give these, so a stand-in hands back the code as the token.
#[test]
fn a_token_that_is_forged_or_meant_for_another_lets_nobody_in() {
    let keys = Sandbox::new();
    let modulus = keys.shell("openssl genrsa -out own 2048; openssl genrsa -out other 2048; openssl rsa -in own -noout -modulus | cut -d= -f2");
    let list = json!({ "keys": [
        { "kty": "oct", "k": URL_SAFE_NO_PAD.encode("public") },
        { "kty": "RSA", "e": "AQAB", "n": URL_SAFE_NO_PAD.encode(hex::decode(modulus).unwrap()) },
    ] });
    let is_entra = Arc::new(AtomicBool::new(false));
    let shared_is_entra = is_entra.clone();
    let address = serve_http(move |head, body| {
        let own = format!("http://{}", head.iter().find_map(|line| line.strip_prefix("host: ")).unwrap());
        let answer = match head[0].split(' ').nth(1).unwrap() {
            "/keys" => list.clone(),
            "/token" => {
                let of_keycloak = json!({ "iss": own, "sub": "3", "access": { "roles": ["ops"] } }).to_string();
                json!({ "access_token": format!("a.{}.b", URL_SAFE_NO_PAD.encode(of_keycloak)), "id_token": body.split('&').find_map(|it| it.strip_prefix("code=")) })
            }
            "/info" if shared_is_entra.load(Ordering::Relaxed) => json!({ "sub": "1" }),
            "/info" => json!({ "sub": "1", "access": { "roles": ["staff"] } }),
            _ => json!({ "issuer": own, "authorization_endpoint": own, "token_endpoint": format!("{own}/token"),
                         "jwks_uri": format!("{own}/keys"), "userinfo_endpoint": format!("{own}/info") }),
        };
        ("200 OK".into(), answer.to_string().into())
    });
    let issuer = format!("http://{address}");
    let server = Server::with(
        &format!(
            "[oidc]\nissuer = '{issuer}'\nclient_id = 'ci'\ngroups_claim = 'access.roles'\n[oidc.groups]\n{GROUPS}"
        ),
        &[],
    );
    let log_in = |algorithm: &str, signing: &str, changes: Value| {
        let began = server.request("GET", "/login/oidc").send().expect(303);
        let sent =
            |name: &str| began.header("location").split('&').find_map(|it| it.strip_prefix(name)).unwrap().to_owned();
        let mut claims = json!({ "iss": issuer, "aud": ["ci"], "sub": "1", "exp": 4_000_000_000u64, "nonce": sent("nonce="), "email": "dev@example.org" });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let signed =
            [json!({ "alg": algorithm }), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let digest = if signing.contains("-sha") { "" } else { "-sha256" };
        let signature = keys.shell(&format!(
            "printf {signed} | openssl dgst {digest} -binary {signing} | basenc --base64url -w0 | tr -d ="
        ));
        let back = format!("/login/oidc/callback?state={}&code={signed}.{signature}", sent("state="));
        server.request("GET", &back).header("cookie", began.cookie()).send()
    };
    server.token("deploy-bot --role operator");
    for (algorithm, signing, changes, refusal) in [
        ("RS256", "-sign other", json!({}), "none of its public keys"),
        ("HS256", "-hmac public", json!({}), "none of its public keys"),
        ("none", "", json!({}), "not signed"),
        ("RS256", "-sign own", json!({ "iss": "https://example.org" }), "another issuer"),
        ("RS256", "-sign own", json!({ "aud": "wiki" }), "another client"),
        ("RS256", "-sign own", json!({ "aud": ["ci", "wiki"], "azp": "wiki" }), "another client"),
        ("RS256", "-sign own", json!({ "nonce": null }), "another login"),
        ("RS256", "-sign own", json!({ "exp": 1 }), "compare the clocks"),
        ("RS256", "-sign own", json!({ "sub": "2" }), "about someone else"),
        ("RS256", "-sign own", json!({ "email_verified": false }), "no verified"),
        ("RS256", "-sign own", json!({ "preferred_username": "admin" }), "a token is named"),
        ("RS256", "-sign own", json!({ "preferred_username": "deploy-bot" }), "a token is named"),
    ] {
        assert_has(&log_in(algorithm, signing, changes).text, refusal);
    }
    assert_eq!(server.json("user list")["users"], json!([]));
    log_in("RS256", "-sign own", json!({})).expect(303);
    assert_eq!(server.json("user list")["users"][0]["name"], "dev@example.org");

    for bits in [384, 512] {
        let signing = format!("-sign own -sha{bits} -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest");
        log_in(&format!("PS{bits}"), &signing, json!({})).expect(303);
    }
    // As with Keycloak, only the access token has this user's roles.
    log_in("RS256", "-sign own", json!({ "sub": "3", "preferred_username": "o'brien@example.org" })).expect(303);
    assert_eq!(server.json("user list")["users"][1]["name"], "o'brien@example.org");
    is_entra.store(true, Ordering::Relaxed);
    let overage = json!({ "_claim_names": { "access.roles": "src1" } });
    assert_has(&log_in("RS256", "-sign own", overage).text, "more than 200");
}
