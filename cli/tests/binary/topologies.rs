//! Topologies on containers, with real sshd and Puppet.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{
    Containers, Mailbox, Output, Repository, Sandbox, Server, assert_has, assert_lacks, corpus, serve_http, wait_until,
};

const ABOUT: &str = "name = shop\nversion = 1.0\ndsl-id = roboconf-1.0\ngraph-entry-point = main.graph\ninstance-entry-point = main.instances\n";

/// In the folder `model`. A line of the graph or the instances ends after each `{`, `}` and `;`.
fn model(sandbox: &Sandbox, at: &str, graph: &str, instances: &str, others: &[(&str, &str)]) {
    let spread = |text: &str| text.replace('{', "{\n").replace('}', "}\n").replace(';', ";\n");
    sandbox.write(&format!("{at}/descriptor/application.properties"), ABOUT);
    sandbox.write(&format!("{at}/graph/main.graph"), spread(graph));
    sandbox.write(&format!("{at}/instances/main.instances"), spread(instances));
    sandbox.write(&format!("{at}/targets.yml"), "default: { provider: docker, image: 'pipeline-example-host:1' }");
    others.iter().for_each(|(path, text)| drop(sandbox.write(&format!("{at}/{path}"), text)));
}

fn topology(sandbox: &Sandbox, line: &str) -> Output {
    sandbox.run(&mut sandbox.pipeline(&[&["topology"], &line.split(' ').collect::<Vec<_>>()[..]].concat()))
}

#[test]
#[ignore = "needs PIPELINE_CORPUS"]
fn the_applications_of_the_corpus_pass_and_a_faulty_model_exits_with_1() {
    let sandbox = Sandbox::new();
    model(&sandbox, "model", "VM {installer: target; children: Ap;} App {installer: puppet;}", "", &[]);
    let said = topology(&sandbox, "check model").exits(1).stdout;
    ["model/graph/main.graph:3:12", "did you mean `App`?", "roboconf_", "3 errors"]
        .iter()
        .for_each(|part| assert_has(&said, part));
    assert_has(&topology(&sandbox, "apply model").exits(1).stderr, "3 errors, the first at model/graph/main.graph:3");
    topology(&sandbox, "check nothing").exits(2);
    sandbox.write("model/targets.yml", "default: { provder: docker }");
    topology(&sandbox, "check model").refused("did you mean `provider`?");

    let core = corpus("roboconf/platform/core");
    let check = |folder: &std::path::Path| topology(&sandbox, &format!("check {} --model-only", folder.display()));
    for entry in core.join("applications").read_dir().unwrap().map(Result::unwrap) {
        // Its descriptor names an instance file that it lacks.
        check(&entry.path()).exits((entry.file_name() == "app-with-external-dependencies").into());
    }
    for (recipe, code) in [("", 0), (".with.errors.1", 1), (".with.errors.2", 1)] {
        check(&core.join(format!("reusable.recipe{recipe}"))).exits(code);
    }
    let lamp = core.join("applications/lamp");
    let faulty = core.join("commands/commands-in-error.txt");
    let refused = topology(&sandbox, &format!("run {} {}", faulty.display(), lamp.display())).exits(1).stderr;
    ["txt:2:1", "txt:3:1", "txt:4:1", "txt:7:1", "4 errors"].iter().for_each(|part| assert_has(&refused, part));
}

#[test]
fn scripts_get_their_variables_and_a_deploy_that_was_killed_goes_on() {
    let sandbox = Sandbox::new();
    let containers = Containers::new();
    let download = serve_http(|_, _| ("200 OK".into(), b"fetched".into()));
    let graph = "VM {installer: target; exports: zone = a; children: Db, my-app, Files, Note;} Db {installer: bash; exports: ip, the-port = 5;}
                 my-app {installer: script; exports: motto = it's `id` $HOME; imports: Db.*;} Files {installer: file;} Note {installer: logger;}";
    let instances = "instance of VM {name: vm; instance of Db {name: db;} instance of my-app {name: my app;} instance of Files {name: f;} instance of Note {name: n;}}";
    let instructions = format!(
        "deploy.1.download = http://{download}/\ndeploy.2.move = /tmp/roboconf_tmp_file -> /a b\nstart.1.copy = /a b -> /c\nundeploy.1.delete = /c"
    );
    model(
        &sandbox,
        "model",
        graph,
        instances,
        &[
            ("graph/Db/scripts/deploy.sh", "\u{feff}#!/bin/sh\r\necho deployed >> /db\r\n"),
            ("graph/Db/scripts/start.sh", "sleep 600 &\n[ -e /go ] || { touch /reached; sleep 600; }"),
            (
                "graph/my-app/scripts/start.rb",
                "#!/usr/bin/ruby\nFile.write('/seen', ENV.map { |k, v| \"#{k}=#{v}\\n\" }.join + File.read(ENV['ROBOCONF_FILES_DIR'] + '/it'))",
            ),
            ("graph/my-app/scripts/stop.sh", "echo cannot stop; exit 3"),
            ("graph/my-app/files/it", "shipped"),
            (
                "graph/my-app/roboconf-templates/default.template",
                "echo '{{#importLists}}{{prefix}}{{#imports}}{{#exportedVars}} {{name}}{{/exportedVars}}{{/imports}}{{/importLists}}' > /filled",
            ),
            ("graph/Files/instructions.properties", &instructions),
        ],
    );
    let line = |line: &str| containers.fill(&format!("{line} model --environment FLEET --variable KEY=a'b"));
    let plan = topology(&sandbox, &line("plan")).success();
    assert_has(&plan, &containers.fill("start /vm/n\nshop in FLEET: 9 steps"));
    assert_eq!(containers.ids(), [""; 0]);

    let mut killed = sandbox.spawn(&mut sandbox.pipeline(&Vec::from_iter(line("topology apply").split(' '))));
    wait_until("the start", || {
        killed.stderr().contains("start /vm/db") && containers.shell(1, "ls /").contains("reached")
    });
    killed.signal(Signal::KILL);
    killed.wait();
    containers.shell(1, "touch /go");
    assert_has(&topology(&sandbox, &line("apply")).exits(0).stderr, "stop /vm/db, because its last step was cut off");
    assert_eq!(
        containers.shell(1, "cat /db /filled /c; echo; pgrep -cxf 'sleep 600'"),
        "deployed\nDb ip the-port\nfetched\n1"
    );
    let seen = containers.shell(1, "cat /seen");
    let address = containers.shell(1, "hostname -i");
    let expected = format!(
        "motto=it's `id` $HOME|KEY=a'b|ANCESTOR_VM_zone=a|Db_size=1|Db_0_name=/vm/db|Db_0_ip={address}|Db_0_the-port=5|Db_0_the_port=5|ROBOCONF_CLEAN_INSTANCE_PATH=vm_my_app"
    );
    expected.split('|').for_each(|line| assert_has(&seen, &format!("{line}\n")));
    assert!(seen.ends_with("shipped"));
    assert_has(&topology(&sandbox, &line("apply")).exits(0).stderr, "nothing to change");

    sandbox.write(
        "it.commands",
        "write one into out/log\nappend two into out/log\nundeploy all /vm/f\nstop all /vm/db\nwrite late into out/log",
    );
    assert_has(
        &topology(&sandbox, &line("run ./it.commands")).exits(1).stderr,
        "./it.commands:4: stop /vm/my app: cannot stop (exit code 3)",
    );
    assert_eq!(
        (sandbox.read("out/log"), containers.shell(1, "test ! -e /c; ls -d /opt/pipeline-topology/*/ | wc -l")),
        ("one\ntwo".into(), "2".into())
    );
    sandbox.shell("ln -s / root; echo 'write x into root/tmp/pipeline-escaped' > it.commands");
    assert_has(&topology(&sandbox, &line("run ./it.commands")).exits(1).stderr, "leads out of the workspace");

    sandbox.run(&mut sandbox.pipeline(&["hosts", "destroy", &containers.fill("FLEET~shop~vm")])).success();
    assert_has(&topology(&sandbox, &line("undeploy")).exits(0).stderr, "The host of /vm has been destroyed");
    assert_has(&topology(&sandbox, &line("show")).success(), "Nothing is deployed");
}

/// Stands in for the Puppet Forge, on the host's own loopback.
const FORGE: &str = r#"set -e; mkdir -p /m/acme-motd-1.0.0/manifests /own/extra/manifests; cd /m
echo 'class extra { file { "/extra": content => "own" } }' > /own/extra/manifests/init.pp
echo 'class motd { file { "/motd": content => "forged" } }' > acme-motd-1.0.0/manifests/init.pp
echo '{"name":"acme-motd","version":"1.0.0","author":"","license":"","summary":"","source":"","dependencies":[]}' > acme-motd-1.0.0/metadata.json
tar czf it.tgz acme-motd-1.0.0; puppet config set module_repository http://127.0.0.1:8080
ruby -rsocket -rjson -rdigest -e 'server = TCPServer.new("127.0.0.1", 8080); Process.daemon(true); file = File.binread("it.tgz")
  release = { metadata: JSON.parse(File.read("acme-motd-1.0.0/metadata.json")), file_uri: "/it.tgz", file_sha256: Digest::SHA256.hexdigest(file) }
  loop { c = server.accept; body = c.gets.include?("tgz") ? file : { pagination: {}, results: [release] }.to_json; nil until c.gets.strip.empty?
         c.write("HTTP/1.0 200 OK\r\n\r\n", body); c.close }'"#;

#[test]
fn a_puppet_recipe_gets_its_state_imports_and_modules_and_a_failed_resource_fails_it() {
    let sandbox = Sandbox::new();
    let containers = Containers::new();
    let graph = r"VM {installer: target; children: Forge, Db, Web;} Forge {installer: script; exports: ip;} Db {installer: logger; exports: myPort = 1;}
                  Web {installer: puppet; exports: the-motto = it's \' $facts; imports: Forge.ip, Db.myPort (optional);}";
    let instances = "instance of VM {name: vm; instance of Forge {name: forge;} instance of Web {name: web;}}";
    let class = |name: &str, body: &str| {
        format!(
            "class roboconf_web{name} ($runningState = undef, $importDiff = undef, $the_motto = undef, $db = undef) {{ {body} }}"
        )
    };
    model(
        &sandbox,
        "model",
        graph,
        instances,
        &[
            ("graph/Forge/scripts/start.sh", FORGE),
            ("graph/Web/modules.properties", "acme-motd = 1.0.0"),
            (
                "graph/Web/roboconf_web/manifests/init.pp",
                &class("", r#"include motd, extra file { "/is-${runningState}": content => "${the_motto}|${db}" }"#),
            ),
            (
                "graph/Web/roboconf_web/manifests/update.pp",
                &class("::update", r#"file { "/update": content => "${db}|${importDiff}" }"#),
            ),
            (
                "graph/Web/roboconf_web/manifests/stop.pp",
                &class("::stop", "file { '/changed': content => '' } exec { '/bin/false': }"),
            ),
            ("commands/more.commands", "create Db as db under /vm\ndeploy and start all /vm/db"),
            ("commands/halt.commands", "stop all /vm/web"),
        ],
    );
    let run = |line: &str| {
        topology(&sandbox, &containers.fill(&format!("{line} model --environment FLEET --variable MODULEPATH=/own")))
    };
    run("apply").success();
    assert_eq!(
        containers.shell(1, "cat /is-stopped /is-running /motd /extra"),
        r"it's \' $facts|it's \' $facts|forgedown"
    );
    run("run more").success();
    let db = "{/vm/db => {myport => 1}}";
    assert_eq!(
        containers.shell(1, "cat /update").replace("removed => ", "removed =>"),
        format!("{db}|{{added => {db}, component => Db, removed =>}}")
    );
    assert_has(&run("run halt").exits(1).stderr, "'/bin/false' returned 1 instead of one of [0] (exit code 6)");
}

#[test]
fn recipes_are_copied_from_git_a_folder_and_archives_and_a_package_stands_alone() {
    let sandbox = Sandbox::new();
    let recipe = |name: &str| format!("# Says *hello*.\n{name} {{\ninstaller: script;\nexports: port = 1;\n}}\n");
    let git = Repository::new(&sandbox, "a");
    git.push(&[
        ("graph/main.graph", &recipe("A")),
        ("graph/A/scripts/start.sh", "true"),
        ("instances/main.instances", "nonsense"),
    ]);
    git.shell("git tag v1");
    ["b", "c", "d"]
        .iter()
        .for_each(|it| drop(sandbox.write(&format!("{it}/graph/main.graph"), recipe(&it.to_uppercase()))));
    sandbox.shell("tar czf c.tgz c; cd d; zip -qr ../d.zip graph; git init -q ../app");
    let graph = "import a/main.graph; import org.example/b/main.graph; import c/main.graph; import d/main.graph; VM {installer: target; children: A, B, C, D;}";
    model(&sandbox, "app/model", graph, "instance of VM {name: vm; instance of A {name: a;}}", &[]);
    let file = "recipes: { a: { git: ../a, ref: v1 }, b: { path: ../b }, c: { archive: ../c.tgz }, d: { archive: ../d.zip } }\nstages: { a: { run: 'true' } }";
    sandbox.write("app/.pipeline.yml", file);
    let vendor = |flags: &[&str]| sandbox.run(sandbox.pipeline(&["vendor", "app/.pipeline.yml"]).args(flags));
    assert_has(&topology(&sandbox, "check app/model").exits(1).stdout, "needs `pipeline vendor`");
    vendor(&[]).success();
    assert!(!sandbox.path("app/.pipeline/vendor/a/instances").exists());
    let package = || topology(&sandbox, "package app/model --out it.tar").success();
    let digest = package();

    sandbox.shell("echo >> app/.pipeline/vendor/b/graph/main.graph; echo '# new' >> b/graph/main.graph");
    assert_has(&topology(&sandbox, "check app/model").exits(1).stderr, ".pipeline/vendor/b has been changed");
    vendor(&["--check"]).exits(1);
    assert_has(&vendor(&[]).exits(2).stderr, "its source has changed in `graph/main.graph`");
    sandbox.write("b/graph/main.graph", recipe("B"));
    vendor(&[]).success();
    assert_eq!(package(), digest);

    let page = topology(&sandbox, "doc a").success();
    ["    import a/main.graph;", "Says \\*hello\\*.", "- Steps: `start`", "| `port` | 1 |"]
        .iter()
        .for_each(|part| assert_has(&page, part));
    sandbox.shell("rm -rf a a.git b app");
    assert_has(&topology(&sandbox, "check it.tar").success(), "5 components, 2 instances, 0 errors");
}

#[test]
fn the_server_keeps_the_state_and_runs_commands_for_people_and_for_a_ladder() {
    let containers = Containers::new();
    let mailbox = Mailbox::new("none");
    let server = Server::with(&mailbox.config, &[]);
    let _runner = server.runner("one", &[]);
    let repository = Repository::new(&server, "shop");
    let graph = "VM {installer: target; children: Lb, App;} Lb {installer: logger; imports: App.ip;} App {installer: script; exports: ip, motto = <b>;}";
    model(
        &server,
        "shop/model",
        graph,
        "instance of VM {name: vm; instance of Lb {name: lb;} instance of App {name: app;}}",
        &[
            (
                "graph/App/scripts/start.sh",
                "echo $KEY > /key; [ $ROBOCONF_INSTANCE_NAME != bad ] || { echo $KEY is wrong; exit 1; }",
            ),
            (
                "commands/grow.commands",
                "define n = app$(SMART_INDEX) under /vm\ncreate App as $(n) under /vm\ndeploy and start all /vm/$(n)\nemail with Subject: Grown\\n$(n) is up",
            ),
        ],
    );
    let file = "name: shop\nsource: { poll: never }\nbisect: false\nescalation: [{ commands: { run: grow, environment: FLEET } }]\nstages:
  plan: { steps: [{ topology: { action: plan, path: model, environment: FLEET } }] }
  deploy:
    needs: plan
    environment: FLEET
    secrets: [KEY]
    steps: [{ topology: { path: model, variables: { KEY: '${KEY}' }, recipients: [team@example.org] } }]
  smoke: { needs: deploy, run: 'test $FLEET_SHOP_APP -a ! -e broken' }";
    repository.push(&[(".pipeline.yml", &containers.fill(file))]);
    let cli = |line: &str| server.cli(&containers.fill(line));
    cli("add --repo shop.git").success();
    cli("env create FLEET --pipeline shop").success();
    server.set_secret("KEY", "--pipeline shop", "the-real-key");
    cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "plan"), "start /vm/lb");
    assert_has(&cli("topology plan shop/model --environment FLEET --pipeline shop").success(), "nothing to change");
    let imports = || {
        server.json(&containers.fill("topology show --environment FLEET"))["topologies"][0]["instances"]
            .as_array()
            .unwrap()
            .last()
            .unwrap()["imports"]["App"]
            .clone()
    };

    assert_has(&cli("topology run gorw --environment FLEET").exits(2).stderr, "did you mean `grow`?");
    cli("env freeze FLEET").success();
    assert_eq!(cli("topology run grow --environment FLEET").success(), "shop~commands/1\n");
    server.await_reason("shop~commands/1", "commands", "frozen");
    cli("env unfreeze FLEET").success();
    assert_eq!(server.outcome("shop~commands/1"), "passed = passed");
    assert_eq!((imports(), containers.shell(1, "cat /key")), (json!(["/vm/app", "/vm/app1"]), "the-real-key".into()));
    assert_eq!(mailbox.await_mail("team", "app1 is up").headers["subject"], "Grown");

    repository.push(&[("broken", "")]);
    cli("trigger shop --wait").exits(1);
    assert_has(&server.log("shop/2", "deploy"), "nothing to change");
    assert_eq!((server.outcome("shop~commands/2"), imports().as_array().unwrap().len()), ("passed = passed".into(), 3));
    assert_eq!(server.json(&containers.fill("env show FLEET"))["history"].as_array().unwrap().len(), 2);

    let form = server
        .request("POST", &containers.fill("/pipelines/shop/topologies/FLEET/shop/commands"))
        .token(crate::harness::ADMIN_TOKEN);
    form.form(&[("text", "create App as bad under /vm\r\ndeploy and start all /vm/bad")]).send().expect(303);
    assert_eq!(server.outcome("shop~commands/3"), "failed = failed");
    let page = server.page(&containers.fill("/environments/FLEET"));
    ["/vm/lb imports /vm/app2", "/vm/bad: start failed: ", "is wrong", "motto = &#60;b&#62;"]
        .iter()
        .for_each(|part| assert_has(&page, part));
    assert_lacks(&page, "the-real-key");

    assert_has(&cli("env remove FLEET --yes").exits(2).stderr, "has the topology `shop`");
    cli("topology undeploy --environment FLEET --wait").success();
    assert_eq!(containers.ids(), [""; 0]);
    cli("remove shop --yes").success();
}

#[test]
fn a_maven_project_is_filled_in_from_its_pom_and_its_parents() {
    let sandbox = Sandbox::new();
    let parent = "<groupId>org.example</groupId><artifactId>all</artifactId><version>${revision}</version>";
    sandbox.write(
        "pom.xml",
        format!("<project>{parent}<properties><revision>1.4</revision><port>80</port></properties></project>"),
    );
    sandbox.write(
        "shop/pom.xml",
        format!("<project xmlns='http://maven.apache.org/POM/4.0.0'><parent>{parent}</parent><artifactId>shop</artifactId></project>"),
    );
    let descriptor = "name = ${project.artifactId}\nversion = ${project.version}\ndsl-id = roboconf-1.0\ngraph-entry-point = main.graph\n";
    sandbox.write("shop/src/main/model/descriptor/application.properties", descriptor);
    sandbox.write(
        "shop/src/main/model/graph/main.graph",
        "Host {\n installer: target;\n exports: port = ${port};\n}\n# ${HOME}\n",
    );
    let topology = |line: &str| sandbox.run(sandbox.pipeline(&["topology"]).args(line.split(' ')));
    for folder in ["shop", "shop/src/main/model"] {
        assert_has(&topology(&format!("check {folder}")).success(), "0 errors, 0 warnings");
    }
    topology("package shop --out shop.tar").success();
    let packaged = sandbox.shell("tar -xOf shop.tar");
    ["name = shop\nversion = 1.4\n", "port = 80;", "${HOME}"].iter().for_each(|part| assert_has(&packaged, part));

    sandbox.write("shop/pom.xml", "<project>\n<artifactId></project>");
    assert_has(&topology("check shop").exits(1).stderr, "shop/pom.xml: expected 'artifactId' tag, not 'project' at 2:");
}
