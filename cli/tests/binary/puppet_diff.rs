//! Differences between catalogs: on the command line, on a stage's page and at the gate.

use crate::harness::{
    Containers, EYAML_HIERARCHY, EYAML_KEY, Output, Repository, Sandbox, Server, assert_has, assert_lacks, encrypted,
    wait_until, write_all,
};

fn diff(sandbox: &Sandbox, options: &str) -> Output {
    sandbox.run(sandbox.pipeline(&["puppet", "diff", "shop/puppet"]).args(options.split_whitespace()))
}

const WEB: &str = "puppet/site-modules/role/manifests/web.pp";

fn role(body: &str) -> String {
    format!("class role::web {{\n{body}\n}}")
}

#[test]
fn resources_that_are_added_removed_and_changed_are_shown_with_diffs_of_their_content() {
    let sandbox = Sandbox::new();
    let shop = Repository::new(&sandbox, "shop");
    let same = "file { '/copied': source => 'puppet:///modules/role/copied' } notify { $settings::environmentpath: }";
    let before =
        role(&format!("file {{ '/a': content => \"one\\ntwo\\n\", mode => '0644' }}\npackage {{ 'old': }}\n{same}"));
    shop.push(&[
        (WEB, &before),
        ("puppet/site-modules/role/files/copied", "first\n"),
        ("puppet/site-modules/role/manifests/gone.pp", "class role::gone { notify { 'g': } }"),
        ("puppet/site-modules/role/manifests/same.pp", "class role::same { notify { 's': } }"),
    ]);
    assert_eq!(diff(&sandbox, "--from main --role role::web").success(), "role::web (debian-11): no change\n");

    let after = role(&format!(
        "file {{ '/a': content => \"one\\n2\\n\", owner => 'www' }}\npackage {{ 'new': ensure => '1.0' }}\n{same}"
    ));
    write_all(&sandbox, "shop", &[(WEB, &after), ("puppet/site-modules/role/files/copied", "second\n")]);
    shop.shell("cd puppet/site-modules/role/manifests; rm gone.pp; echo 'class role::fresh {}' > fresh.pp");
    let expected = "\
role::fresh (debian-11): 1 added
  + added Class[Role::Fresh]
role::same (debian-11): no change
role::web (debian-11): 2 changed, 1 removed, 1 added
  ~ changed File[/a]  site-modules/role/manifests/web.pp:2
      content:
        @@ -1,2 +1,2 @@
         one
        -two
        +2
      mode: '0644' -> undef
      owner: 'www'
  ~ changed File[/copied]  site-modules/role/manifests/web.pp:4
      content:
        @@ -1 +1 @@
        -first
        +second
  - removed Package[old]  site-modules/role/manifests/web.pp:3
  + added Package[new]  site-modules/role/manifests/web.pp:3
      ensure: '1.0'
role::gone (debian-11): 2 removed
  - removed Class[Role::Gone]
  - removed Notify[g]  site-modules/role/manifests/gone.pp:1";
    assert_eq!(diff(&sandbox, "--from HEAD").success().trim_end(), expected);
    assert_eq!(diff(&sandbox, "--from main --role role::fresh --json").json()["catalogs"][0]["added"], 1);
    assert_eq!(shop.shell("git status --porcelain | wc -l; git worktree list | wc -l"), "4\n1");
    diff(&sandbox, "--from mian").refused("the repository has no branch, tag or commit `mian`");

    shop.push(&[(WEB, &role("include gone"))]);
    assert_has(
        &diff(&sandbox, "--from HEAD~1 --role role::web").exits(1).stderr,
        "web.pp:2:1: error: Could not find class",
    );
    sandbox.write(&format!("shop/{WEB}"), after);
    assert_has(
        &diff(&sandbox, "--from HEAD --role role::web").exits(1).stdout,
        "not compared: the earlier code does not compile",
    );
}

#[test]
fn a_change_is_shown_wherever_it_hides_and_only_a_real_one() {
    let sandbox = Sandbox::new();
    let shop = Repository::new(&sandbox, "shop");
    let code = |word: &str, joins: &str, is_noop: bool| {
        role(&format!(
            "file {{ '/deferred': content => Deferred('upcase', [Sensitive('{word}-pin')]) }}
             file {{ '/mixed': source => ['puppet:///modules/role/copied', '/local'] }}
             file {{ '/served': source => 'puppet://puppet/modules/role/copied' }}
             @@role::part {{ 'exported': word => '{word}' }}
             role::part {{ 'held': noop => {is_noop} }}
             {joins} role::inner
             notify {{ 'port': message => file('role/ignored') }}"
        ))
    };
    let copied = "puppet/site-modules/role/files/copied";
    let lone = "puppet/site-modules/role/manifests/lone.pp";
    shop.push(&[
        (WEB, &code("old", "contain", true)),
        (copied, "old"),
        (lone, "class role::lone { notify { 'lone': } }"),
        ("puppet/manifests/site.pp", "node 'db' { $from_node = 'lone' include role::lone }"),
        ("puppet/site-modules/role/manifests/part.pp", "define role::part ($word = '') {}"),
        ("puppet/site-modules/role/manifests/inner.pp", "class role::inner {}"),
        (".gitignore", "ignored"),
    ]);
    let needs_its_node = "class role::lone { notify { assert_type(String, getvar('from_node')): } }";
    let changes = [(WEB, &*code("new", "include", false)), (copied, "new"), (lone, needs_its_node)];
    write_all(&sandbox, "shop", &changes);
    sandbox.write("shop/puppet/site-modules/role/files/ignored", "8080");
    sandbox.write("step.yml", "include_ignored: ['**/ignored']");

    let shown = diff(&sandbox, "--from HEAD --file step.yml").exits(0).stdout;
    for changed in ["File[/deferred]", "File[/mixed]", "File[/served]", "Role::Part[exported]", "Role::Part[held]"] {
        assert_has(&shown, &format!("~ changed {changed}"));
    }
    assert_has(&shown, "contained by: ['Class[Role::Web]'] -> undef");
    for absent in ["-pin", "Notify[port]", "removed"] {
        assert_lacks(&shown, absent);
    }
}

#[test]
fn no_secret_appears_however_the_code_uses_it() {
    let sandbox = Sandbox::new();
    let shop = Repository::new(&sandbox, "shop");
    let uses = r#"
$hidden = lookup('hidden')
$marked = Sensitive(lookup('plain'))
file { '/eyaml': content => "a\nkey=${hidden}\n" }
file { '/eyaml-encoded': content => inline_template("<%= [@hidden].pack('m') %>") }
file { '/marked': content => $marked }
file { '/unwrapped': content => "b\nkey=${marked.unwrap}\n" }
file { '/nested': content => inline_epp("c\n<%= \$marked %>\n") }
$bare = $marked.unwrap
file { '/encoded': content => inline_template("<%= [@bare].pack('m') %>") }
file { '/binary': content => "${Binary(lookup('one').unwrap, '%s')}" }
file { '/called': content => inline_template("<%= [scope.call_function('lookup', ['two']).unwrap].pack('m') %>") }
file { '/slice': content => $bare[0, -2] }
if "x:${bare}@y" =~ /:(\w+-sw)/ { file { '/capture': content => "<${1}>" } }
file { '/number': content => "pin=${lookup('card').unwrap['pin']}" }
file { '/upper': content => upcase($marked.unwrap) }
exec { "/bin/login ${marked.unwrap}": environment => ["P=${marked.unwrap}"] }
file { '/unshown': content => lookup('unshown'), show_diff => false }
user { 'deploy': password => lookup('unshown') }
file { '/open': content => lookup('open') }"#;
    let data = |word: &str| {
        let secrets = format!("hidden: {}", encrypted(&sandbox, &format!("{word}-sesame")));
        let common = format!(
            "plain: {word}-swordfish\nunshown: {word}-hunter2\nopen: {word}-door\none: {word}-one\ntwo: {word}-two\n\
             card: {{ pin: 9876{} }}\nlookup_options: {{ '^(one|two|card)$': {{ convert_to: Sensitive }} }}",
            word.as_bytes()[0]
        );
        write_all(&sandbox, "shop/puppet/data", &[("secrets.eyaml", &secrets), ("common.yaml", &common)]);
    };
    data("old");
    shop.push(&[(WEB, &role(uses)), ("puppet/hiera.yaml", EYAML_HIERARCHY)]);
    data("new");
    let shown = |options: &str| {
        let output = diff(&sandbox, &format!("--from main --eyaml-key {EYAML_KEY} {options}")).exits(0);
        let all = output.stdout.clone() + &output.stderr;
        // The last two are the Base64 of the secrets' starts.
        for secret in ["sesame", "-sw", "SWORDFISH", "hunter2", "9876", "bmV3L", "b2xkL"] {
            assert_lacks(&all, secret);
        }
        output.stdout
    };
    let text = shown("");
    assert_has(&text, "15 changed, 1 removed, 1 added");
    assert_has(&text, "'old-door' -> 'new-door'");
    assert_has(&text, "+key=encrypted-");
    assert_has(&shown("--json"), "\"is_redacted\": true");

    shop.shell("git stash -q");
    shop.push(&[(WEB, &role(&format!("assert_type(Pattern[/sesam/], lookup('hidden')){uses}")))]);
    data("new");
    let text = shown("");
    assert_has(&text, "compile only with decrypted data");
    assert_lacks(&text, "new-door");
}

#[test]
fn the_gate_shows_the_difference_from_what_is_deployed_with_the_hosts_own_facts() {
    let server = Server::start();
    let containers = Containers::new();
    let _runner = server.runner("one", &[]);
    let [motd, shop] = ["motd", "shop"].map(|name| Repository::new(&server, name));
    let module =
        |word: &str| format!("class motd {{ file {{ '/motd': content => \"{word} ${{facts['rack']}}\\n\" }} }}");
    motd.push(&[("manifests/init.pp", &module("first"))]);
    let web = |word: &str| {
        format!("class role::web ($token) {{ include motd\nfile {{ '/token': content => \"{word} ${{token}}\\n\" }} }}")
    };
    let pipeline = containers.fill(
        "
stages:
  branch:
    steps: [puppet_diff: { path: puppet, parameters: { role::web: { token: none } } }]
  diff:
    secrets: [TOKEN]
    steps: [puppet_diff: { path: puppet, deployed_in: live, facts_from: FLEET, parameters: &given { role::web: { token: '${TOKEN}' } } }]
  deploy:
    needs: [branch, diff]
    environment: live
    secrets: [TOKEN]
    only: { branches: [main] }
    steps:
      - provision: { fleet: FLEET, provider: docker, image: 'IMAGE', hosts: [{ roles: role::web, facts: { rack: <r7> } }] }
      - puppet_apply: { fleet: FLEET, path: puppet, parameters: *given }
      - destroy: { fleet: FLEET }",
    );
    let puppetfile = format!("mod 'motd', git: 'file://{}', branch: 'main'", motd.url);
    shop.push(&[(".pipeline.yml", &pipeline), (WEB, &web("one")), ("puppet/Puppetfile", &puppetfile)]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop --approval").success();
    server.set_secret("TOKEN", "--pipeline shop", "open-sesame");
    let review = |run: &str| server.cli(&format!("review {run} --wait")).success();

    server.cli("trigger shop").success();
    wait_until("the diff", || server.stage("shop/1", "diff").status.is_finished());
    assert_eq!(server.reason("shop/1", "diff"), "");
    let first = review("shop/1");
    assert_has(&first, "Puppet has changes in 1 of 1 catalog, compared with live, which has no deployment yet");
    assert_has(&first, &containers.fill("no facts of the fleet `FLEET` are on record"));
    server.cli("approve shop/1 --wait").success();

    // The Puppetfile is the same, but its branch has moved.
    motd.push(&[("manifests/init.pp", &module("second"))]);
    let second = shop.push(&[(WEB, &web("two"))]);
    server.cli("trigger shop").success();
    let text = review("shop/2");
    for part in [
        "compared with run 1 (",
        &containers.fill("FLEET-1 (last apply): 2 changed"),
        "-first <r7>",
        "+second <r7>",
        "content: [redacted]",
    ] {
        assert_has(&text, part);
    }
    assert_lacks(&text, "the commit of run 1");
    assert_has(&server.log("shop/2", "branch"), "the commit of run 1");
    for path in ["/pipelines/shop/runs/2", "/pipelines/shop/runs/2/stages/diff"] {
        let page = server.page(path);
        assert_has(&page, "<span class=\"added\">+second &#60;r7&#62;</span>");
        assert_lacks(&page, "sesame");
    }

    shop.shell("git checkout -qb topic");
    shop.push(&[(WEB, &web("three"))]);
    shop.push(&[]);
    server.cli("trigger shop --ref topic").success();
    wait_until("the branch's diff", || server.stage("shop/3", "branch").status.is_finished());
    let log = server.log("shop/3", "branch");
    assert_has(&log, &format!("compared with main ({})", &second[..7]));
    assert_has(&log, "-two none");

    server.cli("trigger shop").success();
    review("shop/4");
    server.cli("approve shop/2 --wait").success();
    assert_has(&review("shop/4"), "another run has been deployed since this comparison was made");
}
