//! Polls over HTTP, which the server makes itself unless only git can.

use std::sync::{Arc, Mutex};

use crate::harness::{Repository, Server, serve_http, wait_until};

/// Serves the sandbox's repositories as plain files. Returns the address, and for each listing whether git asked.
fn serve(server: &Server) -> (String, Arc<Mutex<Vec<bool>>>) {
    let folder = server.path("");
    let listings = Arc::new(Mutex::new(Vec::new()));
    let seen = listings.clone();
    let address = serve_http(move |head, _| {
        let target = head[0].split(' ').nth(1).unwrap();
        if target.contains("info/refs") {
            seen.lock().unwrap().push(!head.iter().any(|line| line.contains("pipeline/")));
        }
        match (target.strip_prefix("/moved"), std::fs::read(folder.join(&target.split('?').next().unwrap()[1..]))) {
            (Some(rest), _) => (format!("301 Moved\r\nLocation: {rest}"), Vec::new()),
            (_, Ok(bytes)) => ("200 OK".into(), bytes),
            (_, Err(_)) => ("404 Not Found".into(), Vec::new()),
        }
    });
    (address, listings)
}

#[test]
fn a_push_is_found_without_git_and_with_git_behind_a_redirect() {
    for (prefix, needs_git) in [("", false), ("/moved", true)] {
        let server = Server::start();
        let shop = Repository::new(&server, "shop");
        let push = || (shop.push(&[]), server.shell("git -C shop.git update-server-info")).0;
        push();
        let (address, listings) = serve(&server);
        server.add(&format!(
            "source: {{ git: 'http://{address}{prefix}/shop.git', poll: 1s }}\nstages: {{ a: {{ run: x }} }}"
        ));
        let before = listings.lock().unwrap().len();
        wait_until("some polls", || listings.lock().unwrap().len() >= before + 3);
        assert_eq!(listings.lock().unwrap().last(), Some(&needs_git));
        let commit = push();
        wait_until("a run", || {
            server.runs("shop").iter().any(|run| serde_json::to_string(run).unwrap().contains(&commit))
        });
    }
}
