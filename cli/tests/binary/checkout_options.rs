//! The key `checkout`: no source, some paths, no submodules.

use crate::harness::{Repository, Server, assert_has, assert_lacks};

const LIST: &str = r"echo found $(find . -name .git -prune -o -type f -print | cut -c 3- | LC_ALL=C sort) .";

#[test]
fn a_stage_gets_only_what_its_checkout_names() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "library").push(&[("a", ""), ("b", "")]);
    let shop = Repository::new(&server, "shop");
    shop.shell("git submodule -q add ../library.git deps/lib");
    shop.push(&["top", "web/app.js", "web/docs/page", "web/[id]/view.js", "api/web/main.rs"].map(|path| (path, "")));
    let cases = [
        ("false", ""),
        ("true", ".gitmodules api/web/main.rs deps/lib/a deps/lib/b top web/[id]/view.js web/app.js web/docs/page "),
        ("{ submodules: false, paths: [top, deps] }", "top "),
        ("{ paths: web/ }", "web/[id]/view.js web/app.js web/docs/page "),
        ("{ paths: [web, '!web/docs'] }", "web/[id]/view.js web/app.js "),
        ("{ paths: ['!**/*.js', web] }", "web/docs/page "),
        ("{ paths: [web/docs/page, '!web', top] }", "top "),
        ("{ paths: ['web/[id]', '**/*.rs'] }", "api/web/main.rs web/[id]/view.js "),
        ("{ paths: [., '!web', '!deps'] }", ".gitmodules api/web/main.rs top "),
        ("{ paths: deps/lib/a }", "deps/lib/a deps/lib/b "),
    ];
    let stage = |(at, (checkout, _))| {
        format!("  s{at}: {{ checkout: {checkout}, run: '{LIST}; git status --short || true' }}\n")
    };
    server.add(&format!(
        "source: {{ git: shop.git, poll: never }}\nstages:\n{}",
        String::from_iter(cases.into_iter().enumerate().map(stage))
    ));
    // The second run starts from kept checkouts.
    for run in ["shop/1", "shop/2"] {
        server.cli("trigger shop --wait").success();
        for (at, (checkout, files)) in cases.iter().enumerate().skip(1) {
            let log = server.log(run, &format!("s{at}"));
            assert!(log.contains(&format!("\nfound {files}.\n")) && !log.contains("\n D"), "{checkout}: {log}");
        }
        assert_has(&server.log(run, "s0"), "\nfound .\n");
        assert_lacks(&server.log(run, "s0"), "Checked out");
        shop.push(&[("top", run), ("web/app.js", run)]);
    }
}

#[test]
fn a_path_that_matches_nothing_fails_the_stage_and_a_list_that_git_cannot_use_is_refused() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop").push(&[("web/app.js", "")]);
    server.add(
        "source: { git: shop.git, poll: never }\nstages: { a: { checkout: { paths: [web, wbe/] }, run: 'true' } }",
    );
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.reason("shop/1", "a"), "`wbe/` in `checkout` matches no file of the commit");
    for (checkout, message) in [
        ("{ paths: [] }", "`paths` is empty"),
        ("{ paths: '*.{js,ts}' }", "git cannot select"),
        ("{ paths: ../x }", "leads outside the workspace"),
        ("{ path: x }", "did you mean `paths`?"),
    ] {
        server.write("bad.yml", format!("stages: {{ a: {{ checkout: {checkout}, run: x }} }}"));
        let output = server.cli("validate bad.yml");
        assert_has(&format!("{}{}", output.stdout, output.stderr), message);
    }
}

#[test]
fn a_submodule_that_cannot_be_fetched_stops_only_a_pipeline_that_wants_it() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let closed_port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    for (name, url) in [("shop", "../missing.git".to_owned()), ("other", format!("http://{closed_port}/away.git"))] {
        let repository = Repository::new(&server, name);
        let file = |submodules| {
            format!(
                "name: {name}\nsource: {{ git: {}, poll: never }}\nstages: {{ a: {{ checkout: {{ submodules: {submodules} }}, run: test -d lib }} }}",
                repository.url
            )
        };
        let first = repository.push(&[]);
        repository.shell(&format!("mkdir lib; git update-index --add --cacheinfo 160000,{first},lib"));
        let modules = format!("[submodule \"lib\"]\npath = lib\nurl = {url}\n");
        repository.push(&[(".gitmodules", &modules), (".pipeline.yml", &file(false))]);
        server.cli(&format!("add --repo {}", repository.url)).success();
        server.cli(&format!("trigger {name} --wait")).success();
        repository.push(&[(".pipeline.yml", &file(true))]);
        server.cli(&format!("trigger {name} --wait")).refused("submodule `lib`");
    }
}
