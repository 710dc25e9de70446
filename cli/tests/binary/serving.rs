//! How a server faces the network and its machine: TLS, a proxy, and who can read its files.

use crate::harness::{Sandbox, Server, assert_has, wait_until};

#[test]
fn runners_and_the_command_line_work_over_tls_and_trust_only_the_given_authority() {
    let sandbox = Sandbox::new();
    sandbox.make_certificates();
    let config = "listen = '127.0.0.1:0'\ntls = { certificate = 'cert.pem', key = 'key.pem' }";
    let server = Server::of_program(sandbox, crate::harness::BINARY, config, &[]);
    let url = format!("https://{}", server.address);
    assert!(server.login_link().starts_with(&url));
    let _stalled = std::net::TcpStream::connect(&server.address).unwrap();
    let client = |arguments: &[&str]| {
        let mut command = server.client(arguments);
        command.env("PIPELINE_URL", &url).env("PIPELINE_CA_FILE", "ca.pem");
        command
    };
    server.run(client(&["status"]).env_remove("PIPELINE_CA_FILE")).refused("certificate");
    server.cli("status").exits(2);

    let token = server.run(&mut client(&["token", "create", "r", "--role", "runner"])).success();
    let _runner = server.start_runner(client(&["runner"]).env("PIPELINE_TOKEN", token));
    server.write(
        "shop.yml",
        "stages: { a: { run: touch x, artifacts: { x: x } }, b: { needs: a, inputs: x, run: cat x } }",
    );
    server.run(&mut client(&["add", "shop.yml"])).success();
    server.run(&mut client(&["trigger", "shop", "--wait"])).success();
}

#[test]
fn behind_a_proxy_every_link_carries_the_path_prefix() {
    let server = Server::with("public_url = 'https://ci.example.org/team/ci/'", &[]);
    let _runner =
        server.start_runner(server.runner_command("one", &[]).env("PIPELINE_URL", format!("{}/team/ci/", server.url)));
    server.add("stages: { a: { run: touch x, artifacts: { x: x } } }");
    server.cli("trigger shop --wait").success();
    let entered =
        server.request("GET", server.login_link().strip_prefix("https://ci.example.org").unwrap()).send().expect(303);
    assert_eq!(entered.header("location"), "/team/ci/");
    let cookie = entered.header("set-cookie");
    assert!(
        cookie.starts_with("__Secure-") && cookie.contains("; Path=/team/ci;") && cookie.ends_with("; Secure"),
        "{cookie}"
    );

    let get = |path: &str| {
        server.request("GET", path).header("cookie", cookie.split(';').next().unwrap()).send().expect(200).text
    };
    for path in
        ["/team/ci", "/team/ci/pipelines/shop", "/pipelines/shop/runs/1", "/team/ci/pipelines/shop/runs/1/stages/a"]
    {
        let html = get(path).replace(r#"aria-keyshortcuts="/""#, "");
        let links: Vec<&str> =
            html.split('"').filter(|value| value.starts_with('/') && !value.starts_with("/>")).collect();
        assert!(links.len() > 5 && links.iter().all(|link| link.starts_with("/team/ci/")), "{links:?}");
    }
}

#[test]
fn the_built_in_runner_is_off_by_default_beyond_loopback() {
    let sandbox = Sandbox::new();
    // In a network namespace of its own, so that nothing can in fact reach it.
    let start = |more: &[&str]| {
        let mut command = sandbox.command("unshare");
        command.args(["--map-root-user", "--net", crate::harness::BINARY, "server", "--listen", "0.0.0.0:8153"]);
        sandbox.spawn(command.args(more))
    };
    let mut server = start(&[]);
    wait_until("the notice", || server.stderr().contains("the built-in runner is off"));
    assert_has(&server.stderr(), "cross the network unencrypted");
    server.signal(rustix::process::Signal::TERM);
    server.wait().success();
    assert!(!sandbox.path("pipeline-data/runner").exists());
}

#[test]
fn a_data_folder_that_others_can_enter_still_keeps_its_contents_to_itself() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir -m 755 data");
    let server = Server::on_sqlite(sandbox, crate::harness::BINARY);
    assert_eq!(
        server.shell("cd data; stat -c %a pipeline.db pipeline.db-wal blobs mirrors | xargs"),
        "600 600 700 700"
    );
}
