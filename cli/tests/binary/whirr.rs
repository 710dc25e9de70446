use serde_json::{Value, json};

use crate::harness::{Output, Sandbox, assert_has, assert_lacks, corpus};

const CLUSTER: &str = r#"
# A comment
whirr.cluster-name = shop-${sys:stage}
whirr.instance-templates = 3 puppet:nginx::server+puppet:ntp+puppet:ntp, \
                           1 puppet:db
whirr.instance-templates-max-percent-failures = 60 puppet:nginx::server+puppet:ntp+puppet:ntp
whirr.provider: aws-ec2
whirr.credential = hunter2
whirr.client-cidrs = 192.0.2.0/24
whirr.image-id = eu-west-1/ami-1
whirr.templates.puppet\:db.hardware-id = m5.large
whirr.firewall-rules = 80,443
whirr.firewall-rules.puppet\:db = 5432
puppet.nginx.module = git://example.org/nginx.git
puppet.nginx.module.branch = stable
puppet.ntp.module = https://bot:hunter2@example.org/ntp.tar.gz
nginx.server.hostname = ${env:SITE}.example.org
nginx.server.motto = café's $HOME ${env:UNSET} } exec { 'x':
nginx.other.ignored = 1
ntp.servers = [ '0.pool.ntp.org', "clock" ]
ntp.options = { 'burst' => true, level => 1.20 }
"#;

fn plan(sandbox: &Sandbox, text: impl AsRef<[u8]>, more: &[&str]) -> Output {
    sandbox.write("cluster.properties", text);
    sandbox.run(
        sandbox.pipeline(&["hosts", "plan", "cluster.properties", "-D", "stage=test"]).args(more).env("SITE", "www"),
    )
}

#[test]
fn a_cluster_file_becomes_hosts_modules_and_a_manifest_for_each() {
    let sandbox = Sandbox::new();
    let printed = plan(&sandbox, CLUSTER, &[]).success();
    insta::assert_snapshot!(printed, @r"
    Fleet shop-test: 4 hosts with the ec2 provider

    HOST         ROLES                             PORTS          MACHINE
    shop-test-1  puppet:nginx::server, puppet:ntp  80, 443        ami-1
    shop-test-2  puppet:nginx::server, puppet:ntp  80, 443        ami-1
    shop-test-3  puppet:nginx::server, puppet:ntp  80, 443        ami-1
    shop-test-4  puppet:db                         80, 443, 5432  ami-1 m5.large

    MODULE  SOURCE
    nginx   git git://example.org/nginx.git at stable
    ntp     tarball https://example.org/ntp.tar.gz

    # site.pp for shop-test-1, shop-test-2, shop-test-3
    node default {
      class { 'nginx::server':
        hostname => 'www.example.org',
        motto => 'café\'s $HOME ${env:UNSET} } exec { \'x\':',
      }
      class { 'ntp':
        options => { 'burst' => true, 'level' => '1.20' },
        servers => ['0.pool.ntp.org', 'clock'],
      }
    }

    # site.pp for shop-test-4
    node default {
      class { 'db':
      }
    }
    ");
    let as_json = plan(&sandbox, CLUSTER, &["--json"]).json();
    assert_eq!(
        [&as_json["hosts"][0]["min"], &as_json["hosts"][3]["min"], &as_json["refusal"]],
        [&json!(2), &json!(1), &Value::Null]
    );
    assert_lacks(&as_json.to_string(), "hunter2");
    assert!(!sandbox.path(".local").exists());

    let from_windows = format!("\u{feff}{}", CLUSTER.replace('\n', "\r\n").replace('é', "\\u00e9"));
    assert_eq!(
        plan(&sandbox, from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), &[]).success(),
        printed
    );
    assert_has(
        &plan(&sandbox, format!("{CLUSTER}puppet.hiera_classes=true"), &[]).success(),
        "node default {\n  include 'db'\n}",
    );
    assert_has(
        &plan(&sandbox, CLUSTER.replace("client-cidrs", "x"), &[]).success(),
        "public address is never looked up",
    );
}

#[test]
fn all_that_is_wrong_is_told_with_its_line() {
    let sandbox = Sandbox::new();
    let faulty = "whirr.cluster-name=a\nwhirr.instance-templates=two web, 1 puppet:a:b\nwhirr.firewall-rules.puppet:a=80\n\
                  whirr.templates.nope.image-id=x\nloop=${loop}${loop}${loop}\nwhirr.location-id=${loop}\npath=C:\\users";
    let told = plan(&sandbox, faulty, &[]).exits(2).stderr;
    for part in [
        "`two web` is not a number",
        "`puppet:a:b` names no Puppet class",
        "properties:3:1",
        "no template `nope`",
        "properties:7:1",
    ] {
        assert_has(&told, part);
    }
    plan(&sandbox, "", &[]).refused("has no `whirr.instance-templates`");
}

#[test]
fn what_is_not_run_here_is_named_and_nothing_is_made_for_it() {
    let sandbox = Sandbox::new();
    let text = "whirr.cluster-name=a\nwhirr.instance-templates=1 zookeeper+puppet:ntp\nwhirr.provider=cloudservers-us";
    let printed = plan(&sandbox, text, &[]).success();
    assert_has(&printed, "the role `zookeeper` is not supported");
    assert_has(&printed, "the provider `cloudservers-us` is not supported");
    sandbox.run(&mut sandbox.pipeline(&["hosts", "provision", "cluster.properties"])).refused("the role `zookeeper`");
}

#[test]
fn nodes_that_exist_are_dealt_out_by_their_tags() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "nodes.yaml",
        "nodes:\n- { hostname: a.example.org, username: me }\n- { hostname: b.example.org, tags: [big, ssd] }",
    );
    let text = "whirr.cluster-name=a\nwhirr.provider=byon\njclouds.byon.endpoint=file://${sys:user.dir}/nodes.yaml\n\
                whirr.templates.puppet\\:db.hardware-id=ssd big\nwhirr.instance-templates=1 puppet:db,1 puppet:web";
    let hosts = plan(&sandbox, text, &["--json"]).json()["hosts"].take();
    assert_eq!([&hosts[0]["address"], &hosts[1]["address"]], ["b.example.org", "a.example.org"]);
    plan(&sandbox, text.replace("1 puppet:web", "2 puppet:web"), &[]).refused("too few nodes for `puppet:web`");
}

#[test]
#[ignore = "needs PIPELINE_CORPUS"]
fn every_cluster_file_of_the_corpus_is_read() {
    let corpus = corpus("whirr");
    let sandbox = Sandbox::new();
    let files = sandbox.shell(&format!("find {} -name '*.properties'", corpus.display()));
    for file in files.lines() {
        let text = std::fs::read_to_string(file).unwrap();
        let templates = text.lines().find_map(|line| line.strip_prefix("whirr.instance-templates=")).unwrap();
        let groups: Vec<(usize, &str)> = templates
            .split(',')
            .map(|it| it.trim().split_once(' ').unwrap())
            .map(|(n, roles)| (n.parse().unwrap(), roles))
            .collect();

        let plan = sandbox.run(&mut sandbox.pipeline(&["hosts", "plan", file, "--json"])).json();
        let expected: Vec<Value> =
            groups.iter().flat_map(|(count, roles)| vec![roles.split('+').collect(); *count]).collect();
        assert_eq!(
            plan["hosts"].as_array().unwrap().iter().map(|host| host["roles"].clone()).collect::<Vec<_>>(),
            expected,
            "{file}"
        );
        for role in groups.iter().flat_map(|(_, roles)| roles.split('+')) {
            let is_named =
                plan["unsupported"].as_array().unwrap().iter().any(|it| it["kind"] == "role" && it["name"] == role);
            assert_eq!(is_named, !role.starts_with("puppet:"), "{role} in {file}");
        }
        if templates.contains("puppet:ntp") {
            assert_has(
                plan["hosts"][0]["site_pp"].as_str().unwrap(),
                "servers => ['0.pool.ntp.org', 'clock.redhat.com'],",
            );
        }
    }
    assert!(files.lines().count() >= 22);
}
