use crate::harness::{ADMIN_TOKEN, Repository, Sandbox, Server, assert_has, assert_lacks, serve_http};

const PASSWORD: &str = "c0rrect h@rse/battery";
const KEY: &str =
    "-----BEGIN KEY-----\nMIIEvQIBADANBgkqhkiG9w0BAQEFAASC\nBKcwggSjAgEAAoIBAQC7VJTUt9Us8cKj\n-----END KEY-----\n";

fn set(server: &Server, arguments: &str, value: &str) {
    let arguments: Vec<&str> = ["secret", "set"].into_iter().chain(arguments.split(' ')).collect();
    server.run_with_input(&mut server.client(&arguments), value).success();
}

/// Nothing that the server stores, prints or shows holds the text.
#[track_caller]
fn assert_nowhere(server: &Server, text: &str) {
    assert!(!server.stores(text), "{text}");
    server.run(server.command("grep").args(["-rlF", text, "output"])).exits(1);
    for path in [
        "/",
        "/pipelines/shop",
        "/pipelines/shop/runs/1",
        "/api/v1/pipelines",
        "/api/v1/pipelines/shop/secrets",
        "/api/v1/audit",
    ] {
        assert_lacks(&server.request("GET", path).token(ADMIN_TOKEN).send().expect(200).text, text);
    }
}

#[test]
fn a_secret_reaches_only_the_stages_that_name_it_and_is_masked_in_every_form() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        r#"
stages:
  leak:
    secrets: [PASSWORD, KEY]
    run: |
      printf '%s|%s' "$PASSWORD" "$KEY" > "$T/received"
      echo "plain $PASSWORD."
      printf 'split %.5s' "$PASSWORD"; await-read; echo "${PASSWORD#?????}."
      echo "$KEY" | sed -n 3p >&2
      printf %s "$KEY" | base64
      printf %s "bot:$PASSWORD" | base64
      python3 -c 'import os, urllib.parse as u; print("url", u.quote_plus(os.environ["PASSWORD"]))'
      echo "PASSED_ON=<$PASSWORD>" >> "$PIPELINE_OUTPUT"
  later: { needs: leak, run: 'echo "[$PASSWORD$KEY] $PASSED_ON"' }
  reason: { secrets: PASSWORD, run: 'echo "$PASSWORD=x" > "$PIPELINE_OUTPUT"' }"#,
    );
    set(&server, "PASSWORD --pipeline shop", &format!("{PASSWORD}\r\n"));
    set(&server, "KEY --pipeline shop", KEY);
    server.cli("trigger shop --wait").exits(1);

    assert_eq!(server.read("received"), format!("{PASSWORD}|{KEY}"));
    assert_has(&server.log("shop/1", "leak"), "\nplain ***.\nsplit ***.\n***\n***\nYm90Om***Q==\nurl ***\n");
    assert_has(&server.log("shop/1", "later"), "\n[] <***>\n");
    assert_has(&server.reason("shop/1", "reason"), "`***` cannot be the name");
    for text in [PASSWORD, "BKcwggSjAgEAAoIB"] {
        assert_nowhere(&server, text);
    }
}

#[test]
fn a_secret_belongs_to_its_scope_and_a_missing_one_stops_the_stage_before_it_starts() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("name: other\nstages: { a: { run: x } }");
    server.add("stages: { deploy: { secrets: TOKEN, run: 'test $TOKEN = the-right-one' } }");
    set(&server, "TOKEN --pipeline other", "of-another-pipeline");
    set(&server, "TOKEN --environment shop", "of-an-environment");
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/1", "deploy"), "run `pipeline secret set TOKEN --pipeline shop`");
    assert_eq!(server.stage("shop/1", "deploy").attempt, 0);

    set(&server, "TOKEN --pipeline shop", "the-right-one");
    server.cli("retry shop/1 deploy --wait").success();
    assert_eq!(server.cli("secret list --environment shop --json").json()["secrets"][0]["name"], "TOKEN");
    server.cli("secret remove TOKEN --pipeline shop").success();
    server.cli("retry shop/1 deploy --wait").exits(1);
    server.cli("secret set TOKEN --pipeline shop").refused("the secret is empty");
    server
        .run_with_input(&mut server.client(&["secret", "set", "A", "--pipeline", "shp"]), "x")
        .refused("did you mean `shop`?");
    server.api("GET", "/pipelines/other/secrets/TOKEN").send().expect(405);
}

#[test]
fn the_key_lives_outside_the_database_and_can_be_rotated() {
    let mut server = Server::with("secret_key_file = 'the.key'", &[]);
    let _runner = server.runner("one", &[]);
    server.add("stages: { deploy: { secrets: TOKEN, run: 'test $TOKEN = the-value' } }");
    set(&server, "TOKEN --pipeline shop", "the-value");
    let old = server.read("the.key");
    assert_has(&server.cli("secret rotate-key").success(), "1 secret");
    let new = server.read("the.key");
    assert!(new != old && new.lines().count() == 1);
    assert_eq!(server.shell("stat -c %a the.key"), "600");

    // The last is the file as a crash in the middle of a rotation leaves it.
    for (keys, code) in [(new.clone(), 0), (old.clone(), 1), (old + &new, 0)] {
        server.write("the.key", keys);
        server.restart();
        let ended = server.cli("trigger shop --wait").exits(code);
        assert_eq!(ended.stderr.contains("key does not open the secret `TOKEN`"), code == 1);
    }

    server.shell("mv the.key backup");
    server.restart();
    server.shell("mv backup the.key");
    set(&server, "OTHER --pipeline shop", "another");
    server.restart();
    server.cli("trigger shop --wait").success();
}

#[test]
fn a_local_run_takes_secrets_from_variables_and_treats_them_the_same() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "p/shop.yml",
        "stages: { a: { run: 'echo \"[$TOKEN]\"' }, b: { secrets: TOKEN, run: 'echo \"[$TOKEN]\"' } }",
    );
    sandbox.run(&mut sandbox.pipeline(&["run", "p/shop.yml"])).refused("`b` needs the secret `TOKEN`");
    sandbox.run(&mut sandbox.pipeline(&["run", "p/shop.yml", "--to", "a"])).success();
    let shown = sandbox.run(sandbox.pipeline(&["run", "p/shop.yml", "-v"]).env("TOKEN", PASSWORD)).exits(0).stderr;
    assert_has(&shown, "a | []\n");
    assert_has(&shown, "b | [***]\n");
}

/// Serves the sandbox's files, which git can fetch from, to `bot` with the password `s3cr@t-pass`.
fn private_http_server(sandbox: &Sandbox) -> String {
    let root = sandbox.path("");
    serve_http(move |head, _| match std::fs::read(root.join(&head[0].split([' ', '?']).nth(1).unwrap()[1..])) {
        _ if !head.contains(&"Authorization: Basic Ym90OnMzY3JAdC1wYXNz".into()) => {
            ("401 No\r\nWWW-Authenticate: Basic".into(), Vec::new())
        }
        Ok(body) => ("200 OK".into(), body),
        Err(_) => ("404 No".into(), Vec::new()),
    })
}

#[test]
fn a_token_and_credentials_in_a_git_url_work_and_never_show() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let [library, shop] = ["library", "shop"].map(|name| Repository::new(&server, name));
    library.push(&[("part", "")]);
    shop.shell("git submodule add -q ../library.git");
    shop.push(&[(".pipeline.yml", "stages: { look: { run: 'cat .git/config library/part; env' } }")]);
    let publish = || server.shell("git -C shop.git update-server-info; git -C library.git update-server-info");
    publish();
    let address = private_http_server(&server);

    let refused = server.cli(&format!("add --repo http://bot:wrong-s3cr@{address}/shop.git")).exits(2);
    assert_has(&refused.stderr, "Authentication failed");
    assert_lacks(&refused.stderr, "s3cr");
    server.write("token", "s3cr@t-pass\r\n");
    server.cli(&format!("add --repo http://bot@{address}/shop.git --token-file token")).success();
    server.cli("trigger shop --wait").success();
    server.cli("remove shop --yes").success();
    server.shell("rm token");
    server.cli(&format!("add --repo http://bot:s3cr%40t-pass@{address}/shop.git")).success();
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "look"), &format!("url = \"http://{address}/shop.git\""));
    assert_nowhere(&server, "s3cr");

    shop.shell(&format!("git config -f .gitmodules submodule.library.url {}", library.url));
    shop.push(&[]);
    publish();
    server.cli("trigger shop").refused("cannot take a submodule from the server's own disk");
}
