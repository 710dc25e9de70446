use crate::harness::{ADMIN_TOKEN, Repository, Sandbox, Server, assert_has, write_all};

const GOOD: &str = "# Docs.\nclass shop {\n  notify { 'déjà': }\n}\n";

#[test]
fn every_finding_has_its_file_and_line_and_one_broken_file_hides_no_other() {
    let sandbox = Sandbox::new();
    let files: [(&str, &[u8]); 20] = [
        ("manifests/init.pp", GOOD.as_bytes()),
        ("manifests/comma.pp", b"class shop::comma {\n  file { '/a': owner => 'x'\n    mode => '0644' }\n}\n"),
        ("manifests/cut.pp", b"class shop::cut {\n  notify { 'a':\n"),
        ("manifests/twice.pp", b"class shop::twice (\n  $a, $a,\n  $b, $b) {}\n"),
        ("manifests/latin.pp", b"class shop::latin {\n  # d\xe9j\xe0\n}\n"),
        ("manifests/style.pp", b"# Docs.\nclass shop::style {\n  notify { \"a\": }\n}\n"),
        ("plans/go.pp", b"plan shop::go () {\n  out::message('a')\n}\n"),
        ("templates/a (1).epp", b"one\n<%= 1 + %>\n"),
        ("templates/b.epp", b"<% if true { %>\nnever closed\n"),
        ("templates/latin.epp", b"d\xe9j\xe0 <%= 1 %>\n"),
        ("templates/good.erb", b"<%% <%= @a -%>\n<% if @b then return end %>\n"),
        ("templates/open.erb", b"one\n<%= @a\n"),
        ("templates/ruby.erb", b"one\ntwo\n<%= ) %>\n"),
        ("data/good.yaml", b"\xef\xbb\xbfa: &a [1]\r\nb: *a\r\n"),
        ("data/bad.yaml", b"a: 1\nb: c: d\n"),
        ("data/twice.yaml", b"a: 1\nb: 2\na: 3\n"),
        ("data/templates/x.yaml", b"a: 2027-01-01\nb: *nope\nc: '2027-01-01'\n"),
        ("data/bad.json", b"{\n  \"a\": 1,\n}\n"),
        ("files/payload.json", b"not for Puppet to read"),
        ("spec/fixtures/bad.pp", b"{"),
    ];
    for (path, content) in files {
        sandbox.write(&format!("shop/{path}"), content);
    }
    let checked = sandbox.run(&mut sandbox.pipeline(&["puppet", "check", "shop"])).exits(1);
    let brief = |line: &str| {
        let (place, rest) = line.strip_prefix("shop/").unwrap().split_once(": ").unwrap();
        format!(
            "{} {} {}",
            place.split(':').take(2).collect::<Vec<_>>().join(":"),
            rest.split(':').next().unwrap(),
            rest.rsplit(' ').next().unwrap()
        )
    };
    let expected = [
        "data/bad.json:3 error [json]",
        "data/bad.yaml:2 error [yaml]",
        "data/templates/x.yaml:1 error [yaml]",
        "data/templates/x.yaml:2 error [yaml]",
        "data/twice.yaml:3 error [yaml]",
        "manifests/comma.pp:3 error [parser]",
        "manifests/cut.pp:2 error [parser]",
        "manifests/latin.pp:2 error [parser]",
        "manifests/twice.pp:2 error [parser]",
        "manifests/twice.pp:3 error [parser]",
        "templates/a (1).epp:2 error [epp]",
        "templates/b.epp:2 error [epp]",
        "templates/latin.epp:1 error [epp]",
        "templates/open.erb:2 error [erb]",
        "templates/ruby.erb:3 error [erb]",
        "manifests/style.pp:3 warning [double_quoted_strings]",
    ];
    assert_eq!(checked.stdout.lines().map(brief).collect::<Vec<_>>(), expected, "{}", checked.stdout);
    assert_has(&checked.stderr, "15 errors, 1 warning in 18 files");
}

#[test]
fn it_never_edits_unless_asked_and_warnings_fail_it_only_on_request() {
    let sandbox = Sandbox::new();
    let untidy = "class shop {\n  notify { \"a\": }\n}\n";
    sandbox.write("checkout/manifests/init.pp", untidy);
    sandbox.write("checkout/.puppet-lint.rc", "--fix\r\n--no-documentation-check\r\n");
    let check = |more: &[&str]| sandbox.run(sandbox.pipeline(&["puppet", "check", "checkout", "--json"]).args(more));
    assert_eq!(check(&[]).json()["warnings"], 1);
    check(&["--fail-on-warnings"]).exits(1);
    assert_eq!(sandbox.read("checkout/manifests/init.pp"), untidy);
    assert_eq!(check(&["--fix"]).json()["warnings"], 0);
    assert_eq!(sandbox.read("checkout/manifests/init.pp"), untidy.replace('"', "'"));
    check(&["--ignore", "manifests"]).refused("holds no manifest");
}

#[test]
fn a_file_that_crashes_the_linter_is_named_and_the_others_are_still_linted() {
    let sandbox = Sandbox::new();
    let crash = "PuppetLint.new_check(:crash) { def check; raise 'boom' if filename == 'b.pp'; end }";
    sandbox.write("code/.puppet-lint.rc", format!("--load={}", sandbox.write("crash.rb", crash)));
    for name in ["a", "b", "c"] {
        sandbox.write(&format!("code/{name}.pp"), "notify { \"a\": }\n");
    }
    let found = sandbox.run(&mut sandbox.pipeline(&["puppet", "check", "code"])).exits(1).stdout;
    for part in ["code/b.pp:1: error: puppet-lint gave up", "code/a.pp:1:10: warning", "code/c.pp:1:10: warning"] {
        assert_has(&found, part);
    }
}

#[test]
fn a_missing_tool_is_named_with_how_to_get_it() {
    let sandbox = Sandbox::new();
    sandbox.write("code/init.pp", GOOD);
    let check = |more: &[&str]| {
        sandbox.run(sandbox.pipeline(&["puppet", "check", "code"]).args(more).env("PATH", sandbox.path("bin")))
    };
    check(&[]).refused("`puppet-lint` is not installed; get it with `apt-get install puppet-lint`");
    check(&["--no-lint"]).refused("`puppet` is not installed");
}

#[test]
fn findings_reach_the_log_the_api_and_the_stages_page_as_text() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[("puppet/<b>.pp", "notify { 'a':\n  message => ,\n}\n")]);
    server.add("source: shop.git\nparams: { CODE: puppet }\nstages: { lint: { steps: [{ puppet_check: { path: '${CODE}' } }] } }");
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.reason("shop/1", "lint"), "1 error, 0 warnings in 1 file; the first is at puppet/<b>.pp:2");
    assert_has(&server.log("shop/1", "lint"), "puppet/<b>.pp:2:14: error: Syntax error at ','");
    assert_eq!(
        server.api("GET", "/pipelines/shop/runs/1/stages/lint/reports").send().json()["reports"][0]["findings"][0]["line"],
        2
    );
    let page = server.request("GET", "/pipelines/shop/runs/1/stages/lint").token(ADMIN_TOKEN).send().text;
    assert_has(&page, "<code>puppet/&#60;b&#62;.pp:2</code>");
}

/// `FILE:LINE SEVERITY`, for each finding.
fn places(sandbox: &Sandbox, path: &str) -> Vec<String> {
    let output = sandbox.run(&mut sandbox.pipeline(&["puppet", "check", path, "--json"]));
    let report: serde_json::Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(output.stderr.contains("error: "), report["errors"] != 0, "{}", output.stderr);
    let place = |it: &serde_json::Value| format!("{}:{} {}", it["file"], it["line"], it["severity"]).replace('"', "");
    report["findings"].as_array().unwrap().iter().map(place).collect()
}

#[test]
fn the_files_around_the_manifests_are_checked_too() {
    let sandbox = Sandbox::new();
    let metadata = r#"{ "name": "x-b", "source": "", "author": "", "license": "",
        "version": "1.0",
        "dependencies": [{ "name": "x/a", "version_requirement": "about 3" }] }"#;
    write_all(
        &sandbox,
        "c",
        &[
            (
                "Puppetfile",
                "forge 'x'\nmod 'x-a', '1.0.0'\nmod 'a', git: 'x', brnach: 'y'\nmod 'x-b', '>= 1'\nmodule_dir 'x'\n",
            ),
            (
                "hiera.yaml",
                "version: 5\nhierarchy:\n  - { name: a, datadir: values, paths: ['%{a}/x.yaml', a.json, e.yaml] }\n",
            ),
            ("values/deep/x.yaml", "---\nshop::port:8080\n"),
            ("values/a.json", "[]"),
            ("values/e.yaml", "---\n# Nothing yet.\n"),
            ("values/list.yaml", "- read by a function\n"),
            ("hieradata/common.yaml", "a: 1\nshop:port: 1\n"),
            ("modules/a/hiera.yaml", "version: 5\nhierachy: []\n"),
            ("modules/a/lib/facter/a.rb", "Facter.add(:a) do\n  setcode { 1 }\n"),
            ("modules/a/lib/puppet/functions/good.rb", "# encoding: utf-8\nreturn if RUBY_VERSION < '1'\n"),
            (
                "modules/a/metadata.json",
                "{ \"name\": \"x-a\", \"version\": \"1.0.0\", \"author\": \"\", \"license\": \"\", \"dependencies\": [] }",
            ),
            ("modules/b/metadata.json", metadata),
            ("modules/b/plans/deep/go.pp", "plan b::deep::go () {\n  out::message('a')\n}\n"),
            ("other/Puppetfile", "mod 'a',\n  :git => 'x'\n  :ref => 'y'\n"),
        ],
    );
    let expected = [
        "c/Puppetfile:3 error",
        "c/Puppetfile:4 error",
        "c/Puppetfile:5 error",
        "c/modules/a/hiera.yaml:2 error",
        "c/modules/a/lib/facter/a.rb:2 error",
        "c/modules/a/metadata.json:1 error",
        "c/modules/b/metadata.json:2 error",
        "c/modules/b/metadata.json:3 error",
        "c/other/Puppetfile:3 error",
        "c/values/a.json:1 error",
        "c/values/deep/x.yaml:2 error",
        "c/Puppetfile:3 warning",
        "c/hieradata/common.yaml:2 warning",
    ];
    assert_eq!(places(&sandbox, "c"), expected);
    assert_eq!(places(&sandbox, "c/values/deep/x.yaml"), ["c/values/deep/x.yaml:2 error"]);
    assert_eq!(places(&sandbox, "c/modules/b/plans/deep/go.pp"), [""; 0]);
}

#[test]
fn a_repositorys_own_lint_settings_hold_even_if_they_name_missing_plug_ins() {
    let sandbox = Sandbox::new();
    let untidy = "class shop {\n  notify { \"a\": }\n}\n";
    let options = "# Ours.\n--no-parameter_types-check\n--strict_indent-check\n--no-documentation\n--load=gone.rb\n";
    Repository::new(&sandbox, "shop").push(&[
        ("manifests/init.pp", untidy),
        ("manifests/old/a.pp", &untidy.replace("shop", "shop::old::a")),
        (".puppet-lint.rc", &format!("{options}--ignore-paths manifests/old/*\n")),
    ]);
    assert_eq!(places(&sandbox, "shop/manifests"), ["shop/manifests/init.pp:2 warning"]);
    sandbox.write("shop/.puppet-lint.rc", format!("{options}--fail-on-warnings"));
    assert_eq!(places(&sandbox, "shop"), ["shop/manifests/init.pp:2 error", "shop/manifests/old/a.pp:2 error"]);
    sandbox.write("shop/Rakefile", "PuppetLint.configuration.send('disable_double_quoted_strings')");
    let checked = sandbox.run(&mut sandbox.pipeline(&["puppet", "check", "shop"])).exits(0);
    assert_has(&checked.stderr, "puppet-lint has no plug-in here for `strict_indent`");
}
