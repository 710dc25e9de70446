//! Catalogs that the real Puppet compiles, with no host.

use serde_json::Value;

use crate::harness::{
    EYAML_HIERARCHY, EYAML_KEY, Output, Repository, Sandbox, assert_has, assert_lacks, encrypted, write_all,
};

fn compile(sandbox: &Sandbox, options: &str) -> Output {
    sandbox.run(sandbox.pipeline(&["puppet", "compile", "code"]).args(options.split_whitespace()))
}

/// `NAME (FACTS): RESOURCES` or `NAME (FACTS): PROBLEM`, for each catalog.
fn catalogs(output: &Output) -> Vec<String> {
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    let line = |it: &Value| {
        let result = it["problem"].as_str().map_or(it["resources"].to_string(), String::from);
        format!("{} ({}): {result}", it["name"].as_str().unwrap(), it["facts"].as_str().unwrap())
    };
    report["catalogs"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn each_typical_mistake_is_found_with_its_file_and_line_and_hides_no_other() {
    let sandbox = Sandbox::new();
    let mistakes = [
        ("class", "include profile::wbe", "Could not find class ::profile::wbe"),
        (
            "cycle",
            "notify { 'a': require => Notify['b'] } -> notify { 'b': }",
            "dependency cycle: Notify[a] => Notify[b]",
        ),
        ("duplicate", "notify { 'a': } notify { 'a': }", "Duplicate declaration: Notify[a]"),
        ("key", "notify { lookup('no::key'): }", "did not find a value for the name 'no::key'"),
        ("mode", "file { '/a': mode => 'rwx' }", "The file mode specification is invalid"),
        ("parameter", "class { 'profile::web': prot => 1 }", "has no parameter named 'prot'"),
        ("source", "file { '/a': source => 'puppet:///modules/profile/gone' }", "there is no file `puppet:///"),
        ("target", "notify { 'a': require => Package['gone'] }", "Could not find resource 'Package[gone]'"),
        ("template", "notify { epp('profile/gone.epp'): }", "Could not find template 'profile/gone.epp'"),
    ];
    for (name, code, _) in mistakes {
        let text = format!("class role::the_{name} {{\n  {code}\n}}\n");
        sandbox.write(&format!("code/site-modules/role/manifests/the_{name}.pp"), text);
    }
    let sound = "class role::web { include profile::web }";
    let profile = "class profile::web ($port = 80) {
      cron { 'a': command => '/bin/true' }
      exec { '/bin/true': user => 'nobody' }
      service { 'a': enable => mask }
      file { '/b': content => Deferred('no_such_function', []), mode => Deferred('join', [[]]) }
    }";
    write_all(
        &sandbox,
        "code/site-modules",
        &[("role/manifests/web.pp", sound), ("profile/manifests/web.pp", profile)],
    );

    let failed = compile(&sandbox, "--json").exits(1);
    let found = catalogs(&failed);
    for ((name, _, message), found) in mistakes.iter().zip(&found) {
        assert_has(found, &format!("code/site-modules/role/manifests/the_{name}.pp:2: "));
        assert_has(found, message);
    }
    assert_eq!(found[mistakes.len()..], ["role::web (debian-11): 4"]);
    assert_has(&failed.stderr, "9 of 10 catalogs failed; role::the_class: code/");
    assert_has(&compile(&sandbox, "--role role::wbe").exits(1).stdout, "Could not find class role::wbe");
}

#[test]
fn nodes_roles_and_hosts_get_their_identity_with_each_set_of_facts() {
    let sandbox = Sandbox::new();
    let show =
        "class show { fail(\"${trusted['certname']} ${facts['os']['name']} ${facts['rack']} ${lookup('word')}\") }";
    write_all(
        &sandbox,
        "code",
        &[
            ("manifests/a.pp", "node 'db.example.org', /^web\\d{2}\\.(eu|us)\\./ { include show }"),
            ("manifests/b.pp", "node default {\n  include \"role::${trusted['extensions']['pp_role']}\"\n}"),
            ("site/show/manifests/init.pp", show),
            ("site/role/manifests/app.pp", "class role::app { include show }"),
            ("environment.conf", "modulepath = si*:$basemodulepath\nconfig_version = /bin/false"),
            (
                "hiera.yaml",
                "version: 5
defaults: { data_hash: yaml_data, datadir: '/etc/puppetlabs/code/environments/%{environment}/data' }
hierarchy: [{ name: all, paths: ['%{trusted.extensions.pp_role}.yaml', '%{facts.networking.hostname}.yaml', '%{environment}.yaml'] }]",
            ),
            ("data/app.yaml", "word: by-role"),
            ("data/db.yaml", "word: by-name"),
            ("data/pre_live.yaml", "word: by-environment"),
        ],
    );
    let said = |options: &str| {
        let output = compile(&sandbox, &format!("--json --environment pre-live {options}")).exits(1);
        let lines = catalogs(&output).into_iter().map(|line| line.replace("code/site/show/manifests/init.pp:1: ", ""));
        (Vec::from_iter(lines), output.stdout)
    };
    let (found, report) = said("--os redhat-8 --fact rack=7");
    let expected = [
        "role::app (redhat-8): foo.example.com RedHat 7 by-role",
        "db.example.org (redhat-8): db.example.org RedHat 7 by-name",
        "web11.eu.example.org (redhat-8): web11.eu.example.org RedHat 7 by-environment",
    ];
    assert_eq!(found, expected);
    assert_has(&report, "`node default` is left out");

    let facts = "--- !ruby/object:Puppet::Node::Facts\r\nvalues:\r\n  os: { name: Plan 9 }\r\n  rack: é\r\n";
    sandbox.write(
        "own.yaml",
        Vec::from_iter("\u{feff}".encode_utf16().chain(facts.encode_utf16()).flat_map(u16::to_le_bytes)),
    );
    sandbox.write(
        "hosts.yml",
        "hosts: [{ certname: 'app{nn}', trusted: { pp_role: app } }, { certname: db.example.org, roles: role::app }]",
    );
    let (found, _) = said("--file hosts.yml --facts own.yaml --os ubuntu-20.04");
    assert_eq!(found[..2], ["app01 (ubuntu-20.04): app01 Ubuntu by-role", "app01 (own): app01 Plan 9 é by-role"]);
    compile(&sandbox, "--os debian-3").refused("facterdb has no `debian-3`; it has `debian-10`");
    compile(&sandbox, "--facts hosts.json").refused("cannot read the facts in hosts.json");
    sandbox.write("comma.json", "{\n  \"rack\": 1,\n}");
    compile(&sandbox, "--facts comma.json").refused("comma.json: trailing comma at line 3");
    compile(&sandbox, "--facts-from trial").refused("no facts of the fleet `trial` are on record");
}

#[test]
fn what_would_have_no_effect_fails_and_nothing_to_compile_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("code/README", "");
    compile(&sandbox, "").refused("there is nothing to compile");
    write_all(
        &sandbox,
        "code",
        &[
            ("manifests/site.pp", "node default { class { 'shop': port => 1 } notify { lookup('free::key'): } }"),
            ("modules/shop/manifests/init.pp", "class shop ($port, $release = 1) {}"),
            ("modules/role/manifests/web.pp", "class role::web {}"),
        ],
    );
    let arguments = "hosts: [{ roles: [role::web, role::wbe, frontend] }]
parameters: { shop: { relaese: 2, port: 2 }, shpo: { port: 2 }, free: { key: used } }";
    sandbox.write("step.yml", arguments);
    let found = compile(&sandbox, "--file step.yml").exits(1).stdout;
    for part in [
        "error: the role `role::web` is not in the catalog; have the main manifest include it",
        "error: the role `role::wbe` is not in the catalog, and there is no such class",
        "warning: the role `frontend` is not a class, so it only labels the host",
        "the class `shop` has no parameter `relaese` (did you mean `release`?)",
        "there is no class `shpo`",
        "`port` of `shop` would have no effect",
    ] {
        assert_has(&found, part);
    }
    assert_lacks(&found, "`free`");
    sandbox.write("code/manifests/site.pp", "node default {\n  notify { 'a' }\n}");
    assert_has(&compile(&sandbox, "").exits(1).stderr, "2 of 2 catalogs failed; role::web: code/manifests/site.pp:2");
}

#[test]
fn it_runs_no_facter_and_takes_installed_modules_without_the_network() {
    let sandbox = Sandbox::new();
    let code = Repository::new(&sandbox, "code");
    let function = "require 'puppet_x/helper'
Puppet::Functions.create_function(:probe) do
  def probe; \"#{HELPED} #{Facter.value(:fqdn)} #{$LOADED_FEATURES.grep(/facter\\/(framework|resolvers)/).size}\"; end
end";
    let metadata =
        r#"{ "name": "x-far", "version": "1.2.3", "source": "", "author": "", "license": "", "dependencies": [] }"#;
    write_all(
        &sandbox,
        "code/modules/far",
        &[
            ("metadata.json", metadata),
            ("lib/puppet/functions/probe.rb", function),
            ("lib/puppet_x/helper.rb", "HELPED = 1"),
        ],
    );
    sandbox.write("code/modules/far/lib/facter/trap.rb", "File.write(ENV['T'] + '/ran', '')");
    code.push(&[
        (".gitignore", "modules/"),
        ("Puppetfile", "mod 'x-far', '1.2.3'\nmod 'near', git: '/nowhere.git'"),
        ("modules/near/manifests/init.pp", "class near { fail(probe()) }"),
        ("manifests/site.pp", "include near"),
    ]);
    assert_has(&compile(&sandbox, "").exits(1).stdout, "error: 1 foo.example.com 0 [compile]");
    assert!(!sandbox.path("ran").exists());
    code.shell("rm -r modules/near");
    assert_has(&compile(&sandbox, "").exits(1).stderr, "cannot install code/Puppetfile");
}

#[test]
fn encrypted_data_is_decrypted_only_with_the_key_and_stays_out_of_messages() {
    let sandbox = Sandbox::new();
    let secrets = format!("pin: {}", encrypted(&sandbox, "4711-open-sesame"));
    let manifest = "assert_type(Pattern[/^4711/], lookup('pin'))\nwarning(\"the pin is ${lookup('pin')}, or ${upcase(lookup('pin'))}\")";
    write_all(
        &sandbox,
        "code",
        &[("hiera.yaml", EYAML_HIERARCHY), ("data/secrets.eyaml", &secrets), ("manifests/site.pp", manifest)],
    );
    assert_has(&compile(&sandbox, "").exits(1).stdout, "so `eyaml_key` may be needed");
    assert_has(
        &compile(&sandbox, &format!("--eyaml-key {EYAML_KEY}")).success(),
        "the pin is [redacted], or [redacted]",
    );
    sandbox.shell("openssl genrsa -out other.pem 2048");
    assert_has(&compile(&sandbox, "--eyaml-key other.pem").exits(1).stdout, "`eyaml_key` is not the private key");
    compile(&sandbox, "--eyaml-key code/hiera.yaml").refused("holds no private key");
}

#[test]
fn a_mistake_in_a_node_block_is_not_taken_for_a_missing_identity_or_hidden_by_another_block() {
    let sandbox = Sandbox::new();
    let files = [
        ("site-modules/role/manifests/web.pp", "class role::web { notify { $facts['os']['family']: } }"),
        ("hiera.yaml", "version: 5"),
        ("data/common.yaml", "classes: [role::wbe]"),
    ];
    write_all(&sandbox, "code", &files);
    let mistakes = [
        ("node default { lookup('classes').include }", "Could not find class ::role::wbe"),
        ("node default { class { 'role::web': host => $trusted['certname'] } }", "has no parameter named 'host'"),
        ("node 'app1' {}\nnode /^app\\d+$/ { include role::gone }", "Could not find class ::role::gone"),
    ];
    for (manifest, problem) in mistakes {
        sandbox.write("code/manifests/site.pp", manifest);
        let output = compile(&sandbox, "").exits(1);
        assert_has(&(output.stdout + &output.stderr), problem);
    }
    sandbox.write("code/manifests/site.pp", "unless $facts['os']['family'] == 'Other' { fail('wrong family') }");
    compile(&sandbox, "--role role::web --fact os.family=Other").exits(0);
}
