//! Webhooks: who may send one, and how each forge's are read.

use std::path::{Path, PathBuf};

use pipeline_core::formats::webhooks::{Delivery, Forge, Hint};
use serde_json::json;

use crate::harness::{Hook, Repository, Server, assert_has, assert_lacks, corpus};

const QUIET: &str = "source: { git: shop.git, poll: never }\nstages: { a: { run: 'true' } }";

#[test]
fn each_forge_starts_a_run_with_its_own_signature_and_with_no_other() {
    let server = Server::start();
    let [shop, other] = ["shop", "other"].map(|name| Repository::new(&server, name));
    shop.push(&[]);
    other.push(&[("not", "ours")]);
    server.add(QUIET);
    let hook = Hook::of(&server);
    let mut anonymous = Hook::of(&server);
    anonymous.secret.push('x');

    let forges = [
        ("github", "push"),
        ("gitlab", "Push Hook"),
        ("gitea", "push"),
        ("forgejo", "push"),
        ("bitbucket", "repo:push"),
    ];
    for ((forge, event), number) in forges.into_iter().zip(1..) {
        let commit = shop.push(&[]);
        let body = json!({
            "ref": "refs/heads/main", "after": commit, "repository": { "clone_url": other.url },
            "push": { "changes": [{ "new": { "type": "branch", "name": "main", "target": { "hash": commit } } }] },
        })
        .to_string();
        anonymous.request(forge, event, &*body).send().expect(401);
        server.request("POST", &format!("/hooks/{forge}/shop")).body(body.clone()).send().expect(401);
        assert_eq!(hook.deliver(hook.request(forge, event, body)), format!("shop/{number}"));
        assert_eq!(server.status(&format!("shop/{number}")).commit.unwrap().as_str(), commit);
    }
    hook.request("github", "push", "{}").body("{ }").send().expect(401);
    assert_has(&hook.request("github", "push", "<b>").send().expect(400).text, "not the forge's JSON");
    assert_eq!(hook.deliver(hook.request("github", "ping", "{}")), "it is a ping");
    hook.pushed("heads/<script>", "1");

    let page =
        server.request("GET", "/pipelines/shop/deliveries").token(crate::harness::ADMIN_TOKEN).send().expect(200);
    for part in ["/pipelines/shop/runs/5", "it is a ping", "the signature does not match", "no such ref"] {
        assert_has(&page.text, part);
    }
    assert_lacks(&page.text, "heads/<script>");
    assert_has(&server.cli("deliveries shop").success(), "started shop/5");
    server.cli("hook shop --rotate").success();
    hook.request("github", "ping", "{}").send().expect(401);
}

#[test]
fn published_signatures_are_accepted() {
    let is_signed = |forge, secret: &str, headers: &[(&str, &'static str)], body: &str| {
        let header = |name: &str| headers.iter().find(|(known, _)| *known == name).map(|(_, value)| *value);
        Delivery { forge, header: &header, body: body.as_bytes() }.is_authenticated_by(&secret.into())
    };
    let github = [("x-hub-signature-256", "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17")];
    assert!(is_signed(Forge::Github, "It's a Secret to Everybody", &github, "Hello, World!"));
    assert!(!is_signed(Forge::Bitbucket, "It's a Secret to Everybody", &github, "Hello, World!"));
    // The example of Standard Webhooks, which GitLab's signing tokens follow.
    let standard = [
        ("webhook-id", "msg_p5jXN8AQM9LWM0D4loKWxJek"),
        ("webhook-timestamp", "1614265330"),
        ("webhook-signature", "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="),
    ];
    let secret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
    assert!(is_signed(Forge::Gitlab, secret, &standard, r#"{"test": 2432232314}"#));
    assert!(!is_signed(Forge::Gitlab, secret, &standard, r#"{"test": 2432232315}"#));
}

#[test]
fn a_form_and_a_body_of_25_mb_are_read_and_a_larger_one_is_refused() {
    let server = Server::start();
    let shop = Repository::new(&server, "shop");
    shop.push(&[]);
    server.add(QUIET);
    let hook = Hook::of(&server);
    let form = format!("payload=%7B%22ref%22%3A+%22refs%2Fheads%2Fmain%22%2C%22after%22%3A%22{}%22%7D", shop.push(&[]));
    let request = hook.request("github", "push", form).header("content-type", "application/x-www-form-urlencoded");
    assert_eq!(hook.deliver(request), "shop/1");

    let large = json!({ "ref": "refs/heads/main", "after": shop.push(&[]), "commits": ["x".repeat(25_000_000)] });
    assert_eq!(hook.deliver(hook.request("github", "push", large.to_string())), "shop/2");
    // The server may hang up before the rest has been sent.
    let refused = hook.request("github", "push", vec![b' '; 27_000_000]).try_send();
    assert_eq!(refused.map_or(413, |answer| answer.status), 413);
    assert_lacks(&server.cli("deliveries shop").success(), "not the forge's JSON");
}

#[test]
fn a_real_push_runs_the_printed_hook() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[]);
    server.add(QUIET);
    server.write_program("shop.git/hooks/post-receive", &server.cli("hook shop").success());
    let commit = shop.push(&[("a", "b")]);
    assert_eq!(server.outcome("shop/1"), "passed = passed");
    let run = server.status("shop/1");
    assert_eq!((run.commit.unwrap().as_str(), run.triggered_by.as_str()), (commit.as_str(), "push"));
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// The start of a file's path, the event that it came as, and what it says. The first that fits counts.
const READINGS: &str = "
bitbucket/go-scm/pr_created | pullrequest:created | open 1
bitbucket/go-scm/pr_declined | pullrequest:rejected | closed 2
bitbucket/go-scm/pr_fulfilled | pullrequest:fulfilled | closed 1
bitbucket/go-scm/pr_updated | pullrequest:updated | open 1
bitbucket/go-scm/push.json | repo:push | moved refs/heads/master
bitbucket/go-scm/push_branch_create | repo:push | moved refs/heads/develop
bitbucket/go-scm/push_branch_delete | repo:push | deleted refs/heads/develop
bitbucket/go-scm/push_tag_create | repo:push | moved refs/tags/feature/x
bitbucket/go-scm/push_tag_delete | repo:push | deleted refs/tags/feature/x
gitea/go-scm/branch_create | create | moved refs/heads/feature
gitea/go-scm/branch_delete | delete | deleted refs/heads/feature
gitea/go-scm/pull_request_closed | pull_request | closed 1
gitea/go-scm/pull_request_merged | pull_request | closed 1
gitea/go-scm/pull_request_ | pull_request | open 1
gitea/go-scm/push | push | moved refs/heads/master
gitea/go-scm/tag_create | create | moved refs/tags/v1.0.0
gitea/go-scm/tag_delete | delete | deleted refs/tags/v1.0.0
github/go-scm/branch_create | create | moved refs/heads/feature-branch
github/go-scm/branch_delete | delete | deleted refs/heads/feature-branch
github/go-scm/pr_closed | pull_request | closed 1
github/go-scm/pr_ready | pull_request | open 38
github/go-scm/pr_ | pull_request | open 1
github/go-scm/push.json | push | moved refs/heads/master
github/go-scm/push_branch_create | push | moved refs/heads/feature-branch
github/go-scm/push_branch_delete | push | deleted refs/heads/feature-branch
github/go-scm/push_tag.json | push | moved refs/tags/v0.0.1
github/go-scm/push_tag_delete | push | deleted refs/tags/v0.0.1
github/go-scm/tag_create | create | moved refs/tags/v0.0.1
github/go-scm/tag_delete | delete | deleted refs/tags/v0.0.1
github/octokit/create | create | moved refs/tags/simple-tag
github/octokit/delete | delete | deleted refs/tags/simple-tag
github/octokit/ping | ping | ping
github/octokit/pull_request/closed | pull_request | closed 2
github/octokit/pull_request | pull_request | open 2
github/octokit/push/with-n | push | moved refs/heads/master
github/octokit/push | push | deleted refs/tags/simple-tag
gitlab/go-scm/branch_create | Push Hook | moved refs/heads/feature
gitlab/go-scm/branch_delete | Push Hook | deleted refs/heads/feature
gitlab/go-scm/merge_request | Merge Request Hook | open 1
gitlab/go-scm/pull_request_close | Merge Request Hook | closed 1
gitlab/go-scm/pull_request_merge | Merge Request Hook | closed 1
gitlab/go-scm/pull_request_review | Merge Request Hook | open 3
gitlab/go-scm/pull_request | Merge Request Hook | open 1
gitlab/go-scm/push | Push Hook | moved refs/heads/master
gitlab/go-scm/tag_create | Tag Push Hook | moved refs/tags/v1.0.0
gitlab/go-scm/tag_delete | Tag Push Hook | deleted refs/tags/v1.0.0";

#[test]
#[ignore = "needs PIPELINE_CORPUS"]
fn every_body_of_the_corpus_is_read_as_what_it_is() {
    let folder = corpus("webhooks");
    let server = Server::start();
    Repository::new(&server, "shop").push(&[]);
    server.add(QUIET);
    let hook = Hook::of(&server);
    let mut bodies = 0;
    for file in files_under(&folder).iter().filter(|file| file.extension().is_some_and(|end| end == "json")) {
        let name = file.strip_prefix(&folder).unwrap().to_str().unwrap();
        let mut rows = READINGS.trim().lines().map(|line| line.split(" | ").collect::<Vec<_>>());
        let row = rows.find(|row| name.starts_with(row[0])).unwrap_or_else(|| panic!("{name} has no reading"));
        hook.request(name.split('/').next().unwrap(), row[1], std::fs::read(file).unwrap()).send().expect(202);
        let stored = server.api("GET", "/pipelines/shop/deliveries").send().json()["deliveries"][0]["hints"].take();
        let read = |hint| match hint {
            Hint::Moved { git_ref, .. } => format!("moved {git_ref}"),
            Hint::Deleted { git_ref } => format!("deleted {git_ref}"),
            Hint::PullRequest { number, is_open, .. } => {
                format!("{} {number}", if is_open { "open" } else { "closed" })
            }
            Hint::Ping => "ping".into(),
            Hint::Other { event } => event,
        };
        let hints: Vec<Hint> = serde_json::from_value(stored).unwrap();
        assert_eq!(hints.into_iter().map(read).collect::<Vec<_>>(), [row[2]], "{name}");
        bodies += 1;
    }
    assert!(bodies > 70);
}
