//! Layered settings, on a server and on a laptop.

use serde_json::Value;

use crate::harness::{Containers, Repository, Sandbox, Server, assert_has, assert_lacks};

const PIPELINE: &str = r#"
settings: config
stages:
  build: { run: 'echo "$DB_POOL ${DB_PASSWORD:-none}" > "$T/build"' }
  migrate: { needs: build, environment: live, run: 'echo began > "$T/began"' }
  deploy:
    needs: migrate
    environment: live
    steps:
      - echo "$DB_POOL $DB_PASSWORD" | tee "$T/deploy"
      - render: { template: app.json.in, to: "${T}/app.json", host: web-1 }
"#;

const FILES: [(&str, &str); 5] = [
    (".pipeline.yml", PIPELINE),
    (
        "app.json.in",
        "{ \"pool\": ${db.pool|json}, \"password\": ${db.password|json}, \"run\": \"${PIPELINE_RUN} $${kept}\" }",
    ),
    ("config/general.properties", "db.pool = 1\ndb.password = ${secret:PASSWORD}\n"),
    ("config/environments/live.yml", "db:\n  pool: 2\n"),
    ("config/environments/live/hosts/web-1.properties", "DB_POOL=3"),
];

#[test]
fn each_layer_hides_those_below_it_in_the_order_that_the_file_gives() {
    let sandbox = Sandbox::new();
    let layers = [
        "environments/live/hosts/web-1/shop.yml",
        "environments/live/applications/shop.properties",
        "environments/live/hosts/web-1.yaml",
        "environments/live.properties",
        "applications/shop.yml",
        "deploy-defaults.properties",
        "general.yml",
    ];
    layers
        .iter()
        .enumerate()
        .for_each(|(rank, layer)| drop(sandbox.write(&format!("config/{layer}"), format!("size: {rank}\nsame: 1"))));
    ["environments/live/hosts/web-2.yml", "applications/blog.yml", "local.yml"]
        .iter()
        .for_each(|it| drop(sandbox.write(&format!("config/{it}"), "size: 9")));
    sandbox.write("config/environments/test.yml", "extra: yes");
    sandbox.write("pipeline.yml", "name: shop\nsettings: config\nstages: { a: { run: 'true' } }");
    let config = |line: &str| sandbox.run(sandbox.pipeline(&["config"]).args(line.split(' ')));
    let chain = |options: &str| {
        let size = serde_json::from_str::<Value>(&config(&format!("explain size --json{options}")).success()).unwrap()
            ["settings"][0]
            .take();
        [&size["from"]]
            .into_iter()
            .chain(size["hides"].as_array().unwrap())
            .map(|it| it["value"].to_string())
            .collect::<String>()
    };
    assert_eq!(chain(" -e live --host web-1"), "0123456");
    assert_eq!(chain(" -e live --local --param SIZE=7"), "7913456");
    assert_eq!(chain(""), "46");
    assert_has(
        &config("explain -e live").success(),
        "size = 1  $SIZE\n  from  config/environments/live/applications/shop.properties:1\n  hides",
    );
    assert_has(&config("explain -e lvie").exits(2).stderr, "no layer and no stage names the environment `lvie`");
    let diff = config("diff test live").success();
    assert_eq!(diff.split_whitespace().collect::<Vec<_>>().join(" "), "SETTING test live extra yes (not set) size 4 1");

    sandbox.write("pipeline.yml", "name: shop\nsettings: { path: config, layers: [general, 'environments/{environment}'] }\nstages: { a: { run: 'true' } }");
    assert_eq!(chain(" -e live"), "63");
}

#[test]
fn values_reach_steps_and_files_and_a_missing_one_fails_before_anything_is_deployed() {
    let server = Server::start();
    let repository = Repository::new(&server, "shop");
    repository.push(&FILES);
    repository.push(&[("config/local.yml", "db.pool: 99")]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop").success();
    let _runner = server.runner("one", &[]);
    let failure = || {
        let run: pipeline_core::api::Run =
            serde_json::from_str(&server.cli("trigger shop --wait --json").exits(1).stdout).unwrap();
        assert_eq!(server.read("began"), "");
        run.stages[1].reason.clone().unwrap()
    };
    assert_has(&failure(), "run `pipeline secret set PASSWORD --environment live`");
    server.set_secret("PASSWORD", "--environment live", "a \"quoted\" ${one}");
    repository.push(&[("app.json.in", "\n${db.poll}")]);
    assert_has(&failure(), "app.json.in:2: no layer sets `db.poll`");
    repository.push(&[FILES[1], ("config/deploy-defaults.yml", "\nmail: ${required}")]);
    assert_has(&failure(), "config/deploy-defaults.yml:2: `mail` is required");

    repository.push(&[("config/applications/shop.properties", "mail = localhost")]);
    let run = server.cli("trigger shop --wait").success().lines().next().unwrap().to_owned();
    assert_eq!([server.read("build"), server.read("deploy")], ["1 none\n", "2 a \"quoted\" ${one}\n"]);
    assert_eq!(
        server.read("app.json"),
        format!(r#"{{ "pool": 3, "password": "a \"quoted\" ${{one}}", "run": "{} ${{kept}}" }}"#, &run[5..])
    );
    assert_eq!(server.shell("stat -c %a app.json"), "600");
    let shown = [server.log(&run, "deploy"), server.page(&format!("/pipelines/shop/runs/{}/stages/deploy", &run[5..]))]
        .concat()
        + &server.cli(&format!("config explain --run {run} --stage deploy")).success();
    assert_lacks(&shown, "quoted");
    assert_has(&shown, "db.password = ${secret:PASSWORD}");

    server.cli("trigger shop --param db.pool=${secret:PASSWORD} --wait").success();
    assert_eq!(server.read("build"), "${secret:PASSWORD} none\n");
    assert_has(&server.read("app.json"), r#""pool": "${secret:PASSWORD}""#);
    assert_has(&server.cli("trigger shop --param db.poll=1").exits(2).stderr, "no parameter or setting `db.poll`");
}

#[test]
fn a_local_run_adds_the_developers_own_file_and_stops_at_gates() {
    let sandbox = Sandbox::new();
    let repository = Repository::new(&sandbox, "shop");
    repository.push(&FILES);
    repository.push(&[
        (".gitignore", "local.*"),
        (".pipeline.yml", &PIPELINE.replace("needs: build,", "needs: build, approval: required,")),
    ]);
    sandbox.write("shop/config/local.properties", "db.pool = 8");
    let run = |options: &[&str]| {
        let mut command = sandbox.pipeline(&["run", "shop/.pipeline.yml"]);
        command.args(options);
        command
    };
    assert_has(&sandbox.run(&mut run(&[])).exits(0).stderr, "give that with --approve migrate");
    assert_eq!([sandbox.read("build"), sandbox.read("began")], ["8 none\n", ""]);
    assert_has(&sandbox.run(&mut run(&["--approve", "migrate"])).exits(2).stderr, "needs the secret `PASSWORD`");
    sandbox.run(run(&["--approve", "migrate", "--param", "DB_POOL=9"]).env("PASSWORD", "my-own-one")).success();
    assert_eq!(sandbox.read("deploy"), "9 my-own-one\n");
}

#[test]
fn each_host_gets_its_own_settings_as_hiera_data_and_the_fleet_stays_its_environments() {
    let server = Server::start();
    let containers = Containers::new();
    let pipeline = containers.fill(
        "settings: config\nstages:\n  deploy:\n    environment: live\n    steps:\n      \
         - provision: { fleet: FLEET, keep: true, provider: docker, image: 'IMAGE', hosts: [{ count: 2, roles: shop }] }\n      \
         - puppet_apply: { fleet: FLEET, path: . }\n  sneak: { needs: deploy, steps: [destroy: { fleet: FLEET }] }",
    );
    let class = "class shop (Integer $port) { file { '/seen': content => \"${port} ${lookup('db.password')} ${lookup('db.pool')}\" } }";
    let host = containers.fill("config/environments/live/hosts/FLEET-2.properties");
    let repository = Repository::new(&server, "shop");
    repository.push(&FILES[..4]);
    repository.push(&[
        (".pipeline.yml", &pipeline),
        ("modules/shop/manifests/init.pp", class),
        (&host, "shop::port=81"),
    ]);
    repository.push(&[("config/applications/shop.yml", "shop::port: 80")]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop").success();
    server.set_secret("PASSWORD", "--environment live", "with-%{facts.os}-in-it");
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop").success();
    assert_eq!(server.outcome("shop/1"), "passed failed = failed", "{}", server.log("shop/1", "deploy"));
    assert_eq!(
        [1, 2].map(|host| containers.shell(host, "cat /seen")),
        ["80 with-%{facts.os}-in-it 2", "81 with-%{facts.os}-in-it 2"]
    );
    assert_has(&server.reason("shop/1", "sneak"), "belongs to `live`");
    server.cli(&containers.fill("hosts destroy shop/FLEET")).success();
    assert_eq!(server.outcome("shop~cleanup/1"), "passed = passed");
}
