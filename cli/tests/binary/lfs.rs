//! Git LFS files come through the server. The real git-lfs makes the repositories; the HTTP server is a stand-in.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::harness::{Repository, Server, assert_has, serve_http};

const STAGES: &str = "stages:
  with: { checkout: { lfs: true }, run: 'echo found $(cat a.bin copy/a.bin b.bin; stat -c %a b.bin; git status --short) .' }
  without: { run: 'head -1 a.bin' }";

fn shop(server: &Server) -> Repository<'_> {
    let shop = Repository::new(server, "shop");
    shop.shell("git lfs install --local; git lfs track '*.bin'; echo b > b.bin; chmod +x b.bin");
    shop.push(&[("a.bin", "first\n"), ("copy/a.bin", "first\n"), ("empty.bin", "")]);
    shop
}

#[test]
fn files_come_from_a_repository_on_the_servers_disk_and_a_missing_one_stops_the_stage() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = shop(&server);
    server.add(&format!("source: {{ git: shop.git, poll: never }}\n{STAGES}"));
    for (run, content) in [("shop/1", "first"), ("shop/2", "second")] {
        shop.push(&[("a.bin", content)]);
        server.cli("trigger shop --wait").success();
        assert_has(&server.log(run, "with"), &format!("\nfound {content}first b 755 .\n"));
        assert_has(&server.log(run, "without"), "Warning: this repository uses Git LFS");
        assert_has(&server.log(run, "without"), "\nversion https://git-lfs");
    }
    shop.push(&[("a.bin", "lost")]);
    server.shell("rm -r shop.git/lfs");
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/3", "with"), "lacks the Git LFS file");
}

#[test]
fn files_come_from_a_batch_api_and_the_credentials_stay_with_the_source() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = shop(&server);
    let repository = server.path("shop.git");
    let stray_headers = Arc::new(Mutex::new(Vec::new()));
    let storage = serve_http({
        let (repository, stray_headers) = (repository.clone(), stray_headers.clone());
        move |head, _| {
            let is_stray = |line: &&String| line.starts_with("authorization") || line.starts_with("x-ticket");
            stray_headers.lock().unwrap().extend(head.iter().filter(is_stray).cloned());
            let oid = &head[0][5..69];
            let file = repository.join("lfs/objects").join(&oid[..2]).join(&oid[2..4]).join(oid);
            ("200 OK".into(), std::fs::read(file).unwrap())
        }
    });
    let forge = serve_http(move |head, body| {
        let header = |name: &str| {
            head.iter().find_map(|line| line.to_lowercase().starts_with(name).then(|| &line[name.len() + 2..]))
        };
        let path = head[0].split([' ', '?']).nth(1).unwrap();
        match (path.strip_prefix("/shop.git/"), header("authorization"), header("x-ticket")) {
            (None, _, Some("1")) => (format!("302 Found\r\nLocation: http://{storage}{path}"), Vec::new()),
            (Some("info/lfs/objects/batch"), Some("Basic Ym90OnNlY3JldA=="), _) => {
                let mut answer: Value = serde_json::from_str(&body).unwrap();
                for object in answer["objects"].as_array_mut().unwrap() {
                    let href = format!("http://{}/{}", header("host").unwrap(), object["oid"].as_str().unwrap());
                    object["actions"] = json!({ "download": { "href": href, "header": { "X-Ticket": "1" } } });
                }
                ("200 OK".into(), answer.to_string().into())
            }
            (Some(file), Some(_), _) => match std::fs::read(repository.join(file)) {
                Ok(bytes) => ("200 OK".into(), bytes),
                Err(_) => ("404 Not Found".into(), Vec::new()),
            },
            _ => ("401 Unauthorized\r\nWWW-Authenticate: Basic".into(), Vec::new()),
        }
    });
    server.shell("git -C shop.git update-server-info");
    server.add(&format!("source: {{ git: 'http://bot:secret@{forge}/shop.git', poll: never }}\n{STAGES}"));
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "with"), "\nfound first first b 755 .\n");
    assert_eq!(*stray_headers.lock().unwrap(), [""; 0]);

    shop.push(&[("a.bin", "second")]);
    server.shell(
        "git -C shop.git update-server-info; f=$(grep -rl second shop.git/lfs/objects); rm $f; printf change > $f",
    );
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/2", "with"), "is damaged");
}

#[test]
fn over_ssh_the_address_and_a_ticket_come_from_git_lfs_authenticate() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = shop(&server);
    let objects = server.path("shop.git/lfs/objects");
    let api = serve_http(move |head, body| {
        if !head.contains(&"authorization: Ticket 1".into()) {
            return ("403 Forbidden".into(), br#"{"message": "No ticket"}"#.into());
        }
        let Ok(mut answer) = serde_json::from_str::<Value>(&body) else {
            let oid = &head[0][5..69];
            return ("200 OK".into(), std::fs::read(objects.join(&oid[..2]).join(&oid[2..4]).join(oid)).unwrap());
        };
        let host = head.iter().find_map(|line| line.strip_prefix("host: ")).unwrap();
        for object in answer["objects"].as_array_mut().unwrap() {
            let href = format!("http://{host}/{}", object["oid"].as_str().unwrap());
            object["actions"] = json!({ "download": { "href": href, "header": { "Authorization": "Ticket 1" } } });
        }
        ("200 OK".into(), answer.to_string().into())
    });
    // In place of ssh: it runs the command here.
    server.write_program("bin/ssh", "#!/bin/sh\nfor last; do :; done\ncd \"$T\"; exec sh -c \"$last\"\n");
    let answer = format!(r#"{{"href": "http://{api}", "header": {{"Authorization": "Ticket $(cat ticket)"}}}}"#);
    let script = format!("#!/bin/sh\ntest \"$*\" = 'shop.git download' && cat <<END\n{answer}\nEND\n");
    server.write_program("bin/git-lfs-authenticate", &script);
    server.write("ticket", "1");
    server.add(&format!("source: {{ git: 'git@localhost:shop.git', poll: never }}\n{STAGES}"));
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "with"), "\nfound first first b 755 .\n");

    shop.push(&[("a.bin", "second")]);
    server.write("ticket", "2");
    server.cli("trigger shop --wait").exits(1);
    assert_has(&server.reason("shop/2", "with"), "its Git LFS server answered 403 Forbidden: No ticket");
}

#[test]
fn a_runner_with_git_lfs_never_calls_the_source_and_gets_the_files_from_the_server() {
    let server = Server::start();
    let shop = shop(&server);
    // The runner's git-lfs could reach no source.
    server.shell("git config --file runner-config lfs.url http://127.0.0.1:1");
    for (key, command) in [("smudge", "smudge -- %f"), ("clean", "clean -- %f"), ("process", "filter-process")] {
        server.shell(&format!("git config --file runner-config filter.lfs.{key} 'git-lfs {command}'"));
    }
    server.shell("git config --file runner-config filter.lfs.required true");
    let _runner =
        server.start_runner(server.runner_command("one", &[]).env("GIT_CONFIG_GLOBAL", server.path("runner-config")));
    server.add("source: { git: shop.git, poll: never }\nstages: { a: { run: 'head -1 a.bin' } }");
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/1", "a"), "\nfirst\n");

    shop.push(&[("a.bin", "second\n")]);
    server.shell("mv shop.git/lfs away");
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/2", "a"), "Warning: Git LFS files are left as pointers");
    server.shell("mv away shop.git/lfs");
    server.cli("trigger shop --wait").success();
    assert_has(&server.log("shop/3", "a"), "\nsecond\n");
}
