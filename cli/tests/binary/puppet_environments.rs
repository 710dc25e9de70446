//! A control repository is applied as r10k and Puppet would apply it.

use crate::harness::{
    Containers, EYAML_HIERARCHY, EYAML_KEY, LocalFleet, Repository, Sandbox, Server, assert_has, assert_lacks,
    encrypted, write_all,
};

#[test]
fn puppet_reads_the_repositorys_own_settings_and_r10k_installs_inside_it() {
    let local = LocalFleet::with("{}");
    let [data, motd, code] = ["data", "motd", "code"].map(|name| Repository::new(&local.sandbox, name));
    data.push(&[("common.yaml", "word: from-r10k")]);
    let class = |word: &str| format!("class motd {{ file {{ '/motd': content => '{word}' }} }}");
    motd.push(&[("manifests/init.pp", &class("main"))]);
    motd.shell("git checkout -qb topic");
    motd.push(&[("manifests/init.pp", &class("topic"))]);
    let puppetfile = format!(
        "\u{feff}moduledir 'vendor'\r\nmod 'motd', git: 'file://{}', branch: :control_branch, default_branch: 'main'\r\n\
         mod 'site', git: 'file://{}', ref: 'main', install_path: 'data'\r\n",
        motd.url, data.url
    );
    code.shell("git checkout -qb topic; ln -s data/site linked; mkdir bin; echo 'git -C \"$1\" log -1 --format=%H-%s' > bin/version; chmod +x bin/*");
    let commit = code.push(&[
        ("Puppetfile", &puppetfile),
        ("r10k.yaml", "cachedir: /proc/nowhere"),
        ("environment.conf", "manifest = main\nmodulepath = vendor:$basemodulepath\nconfig_version = 'bin/version $environmentpath/$environment'"),
        ("hiera.yaml", "version: 5\nhierarchy: [{ name: a, datadir: linked, path: common.yaml }, { name: b, path: own.yaml }]"),
        ("data/own.yaml", "own: kept"),
        ("vendor/committed/manifests/init.pp", "class committed {}"),
        ("main/00.pp", "$words = \"${lookup('word')} ${lookup('own')} ${environment}\""),
        ("main/nodes/all.pp", "node default { include motd, committed file { '/words': content => $words } }"),
        ("manifests/site.pp", "fail('not the main manifest')"),
        (".gitignore", "/scratch/\n*.pem\n/built/"),
        ("scratch/big", ""),
        ("data/private.pem", ""),
        ("built/wanted/file", ""),
        ("built/other", ""),
    ]);
    local.sandbox.write("step.yml", "include_ignored: [built/wanted]");
    let applied = local.cli("puppet apply FLEET --path code --environment pre-live --file step.yml").exits(0);
    assert_has(&applied.stderr, "Leaving out what git ignores: `built/other`, `data/private.pem`");
    assert_eq!(local.containers.shell(1, "cat /motd; echo; cat /words"), "topic\nfrom-r10k kept pre_live");
    assert_has(
        &local.containers.shell(1, "grep ^configuration_version /opt/pipeline/report.yaml"),
        &format!("{commit}-A change"),
    );
    let shipped =
        "cd /opt/pipeline/environments/pre_live; ls -d scratch data/*.pem built/*/* built/other 2>/dev/null || :";
    assert_eq!(local.containers.shell(1, shipped), "built/wanted/file");
    assert_eq!(code.shell("git status --porcelain"), "");
}

#[test]
fn a_stage_applies_its_own_environment_to_hosts_with_their_identities() {
    let sandbox = Sandbox::new();
    let containers = Containers::new();
    let pipeline = "
stages:
  build:
    run: mkdir -p puppet/modules/built/manifests; echo 'class built {}' > puppet/modules/built/manifests/init.pp
    artifacts: { modules: puppet/modules }
  staging:
    needs: build
    inputs: modules
    environment: staging
    steps:
      - provision:
          fleet: FLEET
          provider: docker
          image: 'IMAGE'
          keep: true
          hosts:
            - { hostname: db.example.org, facts: { rack: { row: 7 } } }
            - { certname: 'web{nn}.example.org', trusted: { pp_role: web }, facts: { rack: { row: 8 } } }
      - run: printf 'rendered:\\040here' > puppet/data/rendered.yaml
      - puppet_apply: { fleet: FLEET, path: puppet }";
    let manifest = "define seen () {
  $words = [$title, $trusted['certname'], $facts['networking']['fqdn'], $facts['rack']['row'], lookup('word'), lookup('rendered')]
  file { '/seen': content => $words.join(' ') }
}
include built
node 'db.example.org' { seen { 'named': } }
node /^web\\d+/ { seen { 'matched': } }";
    let hierarchy = "version: 5
hierarchy: [{ name: all, paths: ['%{trusted.extensions.pp_role}.yaml', '%{environment}.yaml', rendered.yaml] }]";
    Repository::new(&sandbox, "shop").push(&[
        (".pipeline.yml", &containers.fill(pipeline)),
        (".gitignore", "modules/\nrendered.yaml"),
        ("puppet/manifests/site.pp", manifest),
        ("puppet/hiera.yaml", hierarchy),
        ("puppet/data/staging.yaml", "word: staging"),
        ("puppet/data/production.yaml", "word: production"),
        ("puppet/data/web.yaml", "word: web"),
    ]);
    sandbox.run(&mut sandbox.pipeline(&["run", "shop/.pipeline.yml"])).success();
    assert_eq!(
        [1, 2].map(|number| containers.shell(number, "cat /seen")),
        [
            "named db.example.org db.example.org 7 staging here",
            "matched web01.example.org web01.example.org 8 web here"
        ]
    );
    sandbox.write("bad.yml", "{ fleet: a, provider: docker, image: a, hosts: { certname: 'Web; 1' } }");
    sandbox.run(&mut sandbox.pipeline(&["hosts", "provision", "bad.yml"])).refused("`Web; 1` cannot be a `certname`");
}

#[test]
fn an_apply_that_would_leave_something_out_stops_before_it_changes_the_host() {
    let local = LocalFleet::with("{ roles: role::web }");
    let class = "class role::web ($release = 1) { file { '/made': content => \"${release}\" } file { '/held': noop => true, content => '' } }";
    local.sandbox.write("code/site-modules/role/manifests/web.pp", class);
    let base = "file { '/base': content => '' }";
    assert_has(&local.apply(base, "").exits(1).stderr, "-1: the role `role::web` is not in the catalog");
    local.sandbox.write("step.yml", "parameters: { role::web: { relaese: 2 }, role::wbe: { release: 2 } }");
    let misspelt = local.apply("include role::web", "--file step.yml").exits(1).stderr;
    assert_has(&misspelt, "there is no class `role::wbe`");
    assert_has(&misspelt, "has no parameter `relaese` (did you mean `release`?)");
    let cycle = "include role::web notify { 'a': require => Notify['b'] } -> notify { 'b': }";
    assert_has(
        &local.apply(cycle, "").exits(1).stderr,
        "-1: Found 1 dependency cycle: (Notify[a] => Notify[b] => Notify[a])\n",
    );

    local.containers.shell(1, "printf '[main]\\nskip_tags = web\\n' > /etc/puppet/puppet.conf");
    assert_has(&local.apply("include role::web", "").exits(1).stderr, "`skip_tags` is set on this host");
    local.containers.shell(1, "printf '[main]\\nnoop = true\\n' > /etc/puppet/puppet.conf");
    assert_has(&local.apply("include role::web", "").exits(1).stderr, "Puppet is set to `noop` on this host");
    local.containers.shell(1, "printf '[agent]\\nnoop = true\\n' > /etc/puppet/puppet.conf");
    assert_has(&local.apply("include role::web", "").exits(1).stderr, "Puppet is set to `noop` on this host");
    local.containers.shell(1, "test ! -e /made -a ! -e /base");
    let forced = local.apply("include role::web", "--no-noop").exits(0);
    assert_has(&forced.stderr, "the code sets `noop`, so Puppet did not change `File[/held]`");
    assert_eq!(local.containers.shell(1, "cat /made"), "1");
}

#[test]
fn parameters_come_before_the_hosts_own_hiera_data_and_do_not_replace_it() {
    let local = LocalFleet::with("{ roles: shop }");
    let class = "class shop ($release, $db = 'localhost') { file { '/made': content => \"${release} ${db}\" } }";
    local.sandbox.write("code/site-modules/shop/manifests/init.pp", class);
    local.sandbox.write("step.yml", "parameters: { shop: { release: ours } }");
    local.containers.shell(
        1,
        "cd /etc/puppet; echo 'version: 5' > hiera.yaml; mkdir -p data
         printf 'shop::release: theirs\\nshop::db: prod-db\\n' > data/common.yaml",
    );
    local.apply("include shop", "--file step.yml").exits(0);
    assert_eq!(local.containers.shell(1, "cat /made"), "ours prod-db");
}

#[test]
fn noop_does_not_show_the_earlier_value_of_a_secret_that_a_step_wrote_into_hiera_data() {
    let server = Server::start();
    let containers = Containers::new();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let pipeline = containers.fill(
        r#"
stages:
  hosts:
    steps: [{ provision: { fleet: FLEET, provider: docker, image: 'IMAGE', hosts: {} } }]
  apply:
    needs: hosts
    secrets: [OLD, UNUSED]
    steps:
      - 'mkdir data; echo "password: $OLD" > data/common.yaml'
      - puppet_apply: { fleet: FLEET, path: . }
  noop:
    needs: apply
    secrets: [NEW]
    steps:
      - 'mkdir data; echo "password: $NEW" > data/common.yaml'
      - puppet_apply: { fleet: FLEET, path: ., noop: true }
"#,
    );
    let manifest = r#"file { '/db.conf': content => "password=${lookup('password')}\n" }
        exec { '/bin/grep -rq unused-sesam[e] /opt/pipeline': returns => 1 }"#;
    shop.push(&[(".pipeline.yml", &pipeline), ("hiera.yaml", "version: 5"), ("manifests/site.pp", manifest)]);
    server.cli("add --repo shop.git").success();
    for name in ["OLD", "NEW", "UNUSED"] {
        server.set_secret(name, "--pipeline shop", &format!("{}-sesame", name.to_lowercase()));
    }
    server.cli("trigger shop --wait").success();
    let log = server.cli("logs shop/1 noop").success();
    assert_has(&log, "[diff redacted");
    assert_lacks(&log, "sesame");
    assert_lacks(&log, &pipeline_core::ids::Digest::of("password=old-sesame\n").to_string());
}

#[test]
fn eyaml_is_decrypted_on_the_host_and_noop_shows_diffs_but_no_secret() {
    let local = LocalFleet::with("{}");
    let manifest = |word: &str, secret_file: &str| {
        format!(
            r#"$key = lookup('key')
file {{ '/open': content => "port {word}\n" }}
file {{ '/secret': content => "{secret_file}\n" }}
file {{ '/encoded': content => inline_template("<%= [@key].pack('m') %>") }}
file {{ '/marked': content => "pin ${{Sensitive('{word}-swordfish').unwrap}}\n" }}
host {{ 'db': ip => '192.0.2.1', comment => $key, target => '/hosts' }}
exec {{ 'inherits': command => '/bin/false', onlyif => '/usr/bin/printenv PIPELINE_EYAML_KEY' }}
exec {{ 'quotes': command => '/bin/grep pass /lines', logoutput => true, require => File['/lines'] }}
file {{ '/lines': content => lookup('lines') }}
notice("the key is ${{key}}")"#
        )
    };
    let apply = |word: &str, secret_file: &str, options: &str| {
        let key = encrypted(&local.sandbox, &format!("{word}-sesame"));
        let secrets = format!("key: {key}\nlines: {}", encrypted(&local.sandbox, "user=shop\npass=swordfish"));
        write_all(&local.sandbox, "code", &[("hiera.yaml", EYAML_HIERARCHY), ("data/secrets.eyaml", &secrets)]);
        let output = local.apply(&manifest(word, secret_file), &format!("--eyaml-key {EYAML_KEY}{options}")).exits(0);
        for secret in ["sesame", "swordfish", "b2xkLXNl", "bmV3LXNl"] {
            assert_lacks(&format!("{}{}", output.stdout, output.stderr), secret);
        }
        output
    };
    assert_has(&apply("old", "key ${key}", "").stderr, "Installing hiera-eyaml");
    assert_eq!(local.containers.shell(1, "cat /secret; grep -rl 'PRIVATE KEY' /opt/pipeline* || :"), "key old-sesame");

    // The new content of /secret has no secret, but the host's has.
    let noop = apply("new", "no key", " --noop");
    assert_has(&noop.stderr, "-1 | +port new");
    assert_has(&noop.stdout, r#""diff": "@@ -1 +1 @@\n-port old\n+port new\n""#);
    assert_eq!(noop.stdout.matches("[diff redacted").count(), 3);
}
