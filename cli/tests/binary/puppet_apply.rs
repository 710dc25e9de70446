//! Real Puppet, over SSH, in containers.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{
    ADMIN_TOKEN, Containers, LocalFleet, Output, Repository, Sandbox, Server, assert_has, assert_lacks, docker,
    serve_http, wait_until,
};

/// `changed File[/a]`, for each resource of the host.
fn effects(output: &Output, host: usize) -> Vec<String> {
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    let effect = |it: &Value| format!("{} {}", it["effect"].as_str().unwrap(), it["name"].as_str().unwrap());
    report["hosts"][host]["resources"].as_array().unwrap().iter().map(effect).collect()
}

#[test]
fn only_a_clean_apply_passes_and_each_result_names_its_resources() {
    let local = LocalFleet::with("{}");
    let noop = local.apply("file { '/a': content => 'x' }", "--noop").exits(0);
    assert_eq!(effects(&noop, 0), ["pending File[/a]"]);
    local.containers.shell(1, "test ! -e /a");

    let failed = local.apply("file { '/a': content => 'x' }\nexec { '/bin/false': }", "").exits(1);
    assert_eq!(effects(&failed, 0), ["failed Exec[/bin/false]", "changed File[/a]"]);
    assert_has(&failed.stdout, "manifests/site.pp:2");
    assert_has(
        &local.apply("include missing", "").exits(1).stderr,
        "-1: Evaluation Error: Error while evaluating a Function Call, Could not find class",
    );

    let restless = local.apply("file { '/b': content => 'x' }\nexec { '/bin/true': }", "--idempotent").exits(1);
    assert_has(&restless.stderr, "not idempotent: a second run changed `Exec[/bin/true]`\n");
    local.cli("hosts destroy FLEET").success();
    assert_eq!(local.containers.ids(), [""; 0]);
    local.apply("", "").refused("there is no fleet");
}

#[test]
fn roles_become_classes_whose_parameters_arrive_as_they_were_written() {
    let local = LocalFleet::with("[{ roles: [shop, other] }, { roles: other }]");
    let dump =
        "file { '/seen': content => inline_template('<%= JSON.generate([@text, @data, @facts[\"pipeline\"]]) %>') }";
    local.sandbox.write(
        "code/site-modules/shop/manifests/init.pp",
        format!("class shop ($text, $data) {{ include shop::inner\n{dump} }}"),
    );
    local.sandbox.write(
        "code/site-modules/shop/manifests/inner.pp",
        "class shop::inner ($text) { file { '/inner': content => $text } }",
    );
    local
        .sandbox
        .write("code/modules/other/manifests/init.pp", "class other ($word) { file { '/word': content => $word } }");
    local
        .sandbox
        .write("code/hiera.yaml", "version: 5\nhierarchy: [{ name: by host, path: '%{facts.pipeline.host}.yaml' }]");
    for (number, word) in [(1, "one"), (2, "two")] {
        local
            .sandbox
            .write(&local.containers.fill(&format!("code/data/FLEET-{number}.yaml")), format!("other::word: {word}"));
    }
    let hostile = r#"it's $HOME %{facts.os} \ \' "é" } exec { '/bin/false': "#;
    let data = "{ port: 80, on: true, version: 1.20, code: 007, none: null, list: ['1', no] }";
    local.sandbox.write(
        "step.yml",
        format!(
            "parameters: {{ shop: {{ text: {0}, data: {data} }}, 'shop::inner': {{ text: {0} }} }}",
            json!(hostile)
        ),
    );
    local.cli("puppet apply FLEET --path code --file step.yml").success();

    let seen: Value = serde_json::from_str(&local.containers.shell(1, "cat /seen")).unwrap();
    assert_eq!((&seen[0], local.containers.shell(1, "cat /inner").as_str()), (&json!(hostile), hostile.trim_end()));
    assert_eq!(
        seen[1],
        json!({ "port": 80, "on": true, "version": "1.20", "code": "007", "none": null, "list": ["1", "no"] })
    );
    let addresses = [1, 2].map(|number| local.containers.shell(number, "hostname -i"));
    assert_eq!(
        (&seen[2]["roles"], &seen[2]["peers"]),
        (&json!(["shop", "other"]), &json!({ "shop": [addresses[0]], "other": addresses }))
    );
    assert_eq!([1, 2].map(|number| local.containers.shell(number, "cat /word")), ["one", "two"]);
    assert_lacks(&local.containers.shell(2, "test ! -e /seen; cat /opt/pipeline/site.pp"), "shop");
    local.cli("puppet apply FLEET --path code --manifest data").refused("no manifest `data`");
}

#[test]
fn rolling_batches_stop_at_the_first_failure() {
    let local = LocalFleet::with("{ count: 3 }");
    let manifest =
        "file { '/reached': content => '' }\nif $facts['pipeline']['host'] =~ /-2$/ { exec { '/bin/false': } }";
    let rolled = local.apply(manifest, "--batch 1").exits(1);
    assert_has(&rolled.stderr, "-3: left as it was");
    assert_eq!(
        [1, 2, 3].map(|number| local.containers.shell(number, "ls /reached 2>/dev/null || true")),
        ["/reached", "/reached", ""]
    );
}

#[test]
fn a_cancel_or_a_killed_step_ends_puppet_and_its_commands_on_the_host() {
    let local = LocalFleet::with("{}");
    local
        .sandbox
        .write("code/manifests/site.pp", "exec { '/bin/sleep 600': timeout => 0 } -> file { '/after': content => '' }");
    let busy = || local.containers.shell(1, "pgrep -fa 'sleep 60[0]|puppet appl[y]' || true");
    for signal in [Signal::TERM, Signal::KILL] {
        let mut apply = local.sandbox.spawn(&mut local.sandbox.pipeline(&[
            "puppet",
            "apply",
            &local.containers.0,
            "--path",
            "code",
        ]));
        wait_until("the command to start", || busy().contains("/bin/sleep 600"));
        apply.signal(signal);
        apply.wait();
        wait_until("the host to be quiet", || busy().is_empty());
    }
    local.containers.shell(1, "test ! -e /after");
}

#[test]
fn a_host_that_exists_is_checked_by_its_key_gets_puppet_by_sudo_and_stays() {
    let local = LocalFleet::with("{}");
    let key = local.sandbox.shell("ssh-keygen -q -t ed25519 -N '' -f key; cat key.pub");
    local.containers.shell(
        1,
        &format!(
            "useradd -m -p '*' deploy; mkdir ~deploy/.ssh; echo '{key}' > ~deploy/.ssh/authorized_keys
             echo 'deploy ALL=(ALL) NOPASSWD:ALL' > /etc/sudoers.d/deploy; dpkg -r --force-depends puppet-agent; ! command -v puppet"
        ),
    );
    let address = local.containers.shell(1, "hostname -i");
    let host_key = local.containers.shell(1, "cat /etc/ssh/pipeline_host_key.pub");
    let adopt = |known_hosts: &str| {
        local.sandbox.write(".ssh/known_hosts", known_hosts);
        local.sandbox.write(
            "own.yml",
            format!("{{ fleet: own, provider: ssh, user: deploy, private_key: key, hosts: {{ address: {address} }} }}"),
        );
        local.cli("hosts provision own.yml")
    };
    adopt("").refused("is not known");
    assert_has(&adopt(&format!("{address} {key}")).exits(1).stderr, "does not have the host key that is on record");
    adopt(&format!("{address} {host_key}")).success();

    local.sandbox.write("code/manifests/site.pp", "file { '/root/applied': content => $facts['pipeline']['fleet'] }");
    assert_has(&local.cli("puppet apply own --path code").exits(0).stderr, "Installing Puppet");
    local.cli("hosts destroy own").success();
    assert_eq!(local.containers.shell(1, "cat /root/applied"), "own");
}

/// A script stands in for dnf, since the tests have no image of Red Hat's family.
#[test]
fn with_dnf_puppet_is_looked_for_in_epel_too() {
    let local = LocalFleet::with("{}");
    local.containers.shell(1, "mv /usr/bin/puppet /usr/bin/apt-get /");
    assert_has(&local.apply("", "").exits(1).stderr, "neither apt nor dnf");
    let dnf = r#"[ "$4" != epel-release ] || exec touch /epel; test -e /epel -a "$4" = puppet && cp /puppet /bin/"#;
    local.containers.shell(1, &format!("printf '#!/bin/sh\\n%s\\n' '{dnf}' > /bin/dnf; chmod +x /bin/dnf"));
    local.apply("", "").success();
}

fn module(name: &str, version: &str) -> String {
    format!("class {name} {{ file {{ '/{name}': content => '{version} ' }} }}")
}

#[test]
fn modules_come_from_anywhere_and_every_stage_of_a_run_gets_the_same_ones() {
    let server = Server::start();
    let containers = Containers::new();
    let _runners = [server.runner("one", &["--label", "a"]), server.runner("two", &["--label", "b"])];
    let [branch, commit, listed, shop] =
        ["branch", "commit", "listed", "shop"].map(|name| Repository::new(&server, name));
    let publish = |version: &str| {
        branch.push(&[("manifests/init.pp", &module("branch", version))]);
        listed.push(&[("manifests/init.pp", &module("listed", version))]);
        server.write("packed-1.0/manifests/init.pp", module("packed", version));
        server.shell("ln -sf $T/server.toml packed-1.0/stolen; tar -czf packed.tar.gz packed-1.0");
        commit.push(&[("manifests/init.pp", &module("commit", version))])
    };
    let pinned = publish("first");
    publish("second");
    let tarball = server.path("packed.tar.gz");
    let web = serve_http(move |_, _| ("200 OK".into(), std::fs::read(&tarball).unwrap()));
    shop.push(&[
        ("own/manifests/init.pp", &module("folder", "own")),
        ("code/Puppetfile", &format!("mod 'listed', :git => 'file://{}', :branch => 'main'", listed.url)),
    ]);
    server.add(&containers.fill(&format!(
        "
source: shop.git
stages:
  provision:
    steps:
      - provision: {{ fleet: FLEET, provider: docker, image: 'IMAGE', hosts: [{{ roles: [folder, packed, branch, commit, listed] }}] }}
  staging:
    needs: provision
    runs_on: a
    steps: &apply
      - puppet_apply:
          fleet: FLEET
          path: code
          modules:
            folder: {{ path: own }}
            packed: {{ tarball: 'http://{web}/packed.tar.gz' }}
            branch: {{ git: '{}', ref: main }}
            commit: {{ git: '{}', ref: '{pinned}' }}
  pause: {{ needs: staging, run: hold pause }}
  production: {{ needs: pause, runs_on: b, steps: *apply }}",
        branch.url, commit.url
    )));
    server.cli("trigger shop").success();
    wait_until("staging", || !server.read("pause.reached").is_empty() || server.status("shop/1").status.is_finished());
    assert_eq!(server.reason("shop/1", "staging"), "");
    let versions =
        || containers.shell(1, "cd /; cat folder packed branch commit listed; rm folder packed branch commit listed");
    assert_eq!(versions(), "own second second first second");
    containers.shell(1, "test ! -e /opt/pipeline/modules/packed/stolen");
    publish("third");
    server.release("pause");
    assert_eq!(server.outcome("shop/1"), "passed passed passed passed = passed");
    assert_eq!(versions(), "own second second first second");
    assert_has(
        &server.request("GET", "/pipelines/shop/runs/1/stages/production").token(ADMIN_TOKEN).send().text,
        "<code>File[/branch]</code>",
    );
}

#[test]
fn a_whirr_file_is_provisioned_and_applied_on_another_provider() {
    let sandbox = Sandbox::new();
    let containers = Containers::new();
    let class = "class greet ($names) { file { '/greeting': content => \"${names[1]} ${facts['mood']} ${lookup('greet').length}\" } }";
    sandbox.write("p/greet/manifests/init.pp", class);
    sandbox.write(
        "p/cluster.properties",
        "whirr.cluster-name=a\nwhirr.provider=aws-ec2\nwhirr.instance-templates=1 puppet:greet\nwhirr.firewall-rules=8080\n\
         puppet.greet.module=file://${sys:user.dir}/greet\ngreet.names=[ 'a', '${env:WHO}' ]\nwhirr.env.unused=1",
    );
    sandbox.write("p/greet/facts.d/mood.txt", "mood=glad");
    let yaml = "
params: { WHO: wörld }
stages:
  provision: { steps: [{ provision: { fleet: FLEET, whirr: cluster.properties, provider: docker, image: 'IMAGE', keep: true } }] }
  apply: { needs: provision, steps: [{ puppet_apply: { fleet: FLEET } }] }";
    sandbox.write("p/shop.yml", containers.fill(yaml));
    sandbox.run(&mut sandbox.pipeline(&["run", "p/shop.yml"])).success();
    assert_eq!(containers.shell(1, "cat /greeting"), "wörld glad 1");
    assert_has(&docker(&["port", &containers.ids()[0]]), "8080/tcp -> 127.0.0.1:");
}
