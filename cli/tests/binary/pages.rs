//! The dashboard, without a browser.

use crate::harness::{ADMIN_TOKEN, Repository, Request, Server, assert_has, assert_lacks};

fn page(server: &Server, path: &str) -> String {
    server.request("GET", path).token(ADMIN_TOKEN).send().expect(200).text
}

#[test]
fn the_login_link_works_once() {
    let server = Server::start();
    assert_has(&server.request("GET", "/").send().expect(401).text, "<h1>Log in</h1>");
    let entered = Request::new("GET", &server.login_link(), "").send().expect(303);
    let cookie = entered.header("set-cookie").split(';').next().unwrap();
    assert_has(&server.request("GET", "/").header("cookie", cookie).send().expect(200).text, "pipeline add FILE");
    assert_has(&Request::new("GET", &server.login_link(), "").send().expect(401).text, "has been used");
}

#[test]
fn hostile_text_shows_as_text() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.shell(
        "git commit -q --allow-empty -m '<img src=x>' --author '\"&x; <a@example.org>'; git push -q origin main",
    );
    server.add(r#"{ source: shop.git, params: { P: '"><img src=x>' }, stages: { a: { run: 'printf "\033[31m<img src=x>\033[0m\n"; false' } } }"#);
    server.cli("trigger shop --wait").exits(1);
    for path in [
        "/",
        "/pipelines/shop",
        "/pipelines/shop/runs/1",
        "/pipelines/shop/runs/1/stages/a",
        "/pipelines/shop/runs/1/stream",
    ] {
        assert_has(&page(&server, path), "&#60;img src=x&#62;");
        assert_lacks(&page(&server, path), "<img src=x");
    }
    assert_has(&page(&server, "/pipelines/shop/runs/1/stages/a"), "<span class=\"f1\">&#60;img src=x&#62;</span>");
    assert_lacks(
        &server.request("GET", "/pipelines/%3Cimg%20src=x%3E").token(ADMIN_TOKEN).send().expect(404).text,
        "<img src=x",
    );
}

#[test]
fn a_log_has_colours_steps_the_last_state_of_a_progress_line_and_a_search_that_links_to_lines() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.write(
        "noise",
        r"printf '\033[1;32mgreen\nstill\033[0m\n\033]open\n10%%\r'; await-read; printf '99%%\rdone\r\none '; await-read; echo line",
    );
    server
        .add(r#"stages: { a: { steps: [{ run: "echo the NÉedle; seq 50000" }, { name: draw, run: sh $T/noise }] } }"#);
    server.cli("trigger shop --wait").success();
    let log = |query: &str| page(&server, &format!("/pipelines/shop/runs/1/stages/a?{query}"));
    let tail = log("");
    ["<span class=\"f2 bold\">still</span>", "<span>draw</span></summary>", "<span>done</span>", "<span>50000<"]
        .iter()
        .for_each(|part| assert_has(&tail, part));
    ["<span>10%", "the NÉedle"].iter().for_each(|part| assert_lacks(&tail, part));

    let found = log("find=25123");
    assert_eq!(found.matches("<div id=\"L").count(), 1);
    let line = found.split("&amp;line=").nth(1).unwrap().split('#').next().unwrap();
    assert_has(&log(&format!("line={line}")), "<span>25124</span>");
    assert_has(&log("find=n%C3%A9edle"), "<span>the NÉedle</span>");
    assert_has(&log("find=one+line"), "<span>one line</span>");
    assert_has(&log("find=1"), "Search further");
}

#[test]
fn an_artifact_is_shown_on_its_edge_and_can_be_browsed() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        "stages:
           build: { run: 'mkdir out; echo hi > \"out/<é> 1.html\"', artifacts: { site: out/ } }
           test: { needs: build, inputs: [site], run: sleep 0.2 }",
    );
    server.cli("trigger shop --wait").success();
    let run = page(&server, "/pipelines/shop/runs/1");
    ["<title>site</title></path>", "<rect class=\"work\"", "on the critical path"]
        .iter()
        .for_each(|part| assert_has(&run, part));
    let files = page(&server, "/pipelines/shop/runs/1/artifacts/site");
    assert_has(&files, "out/&#60;é&#62; 1.html");
    let link = files.split("href=\"").filter_map(|it| it.split('"').next()).find(|it| it.contains("?path=")).unwrap();
    let file = server.request("GET", link).token(ADMIN_TOKEN).send().expect(200);
    assert_eq!((file.text.as_str(), file.header("content-type")), ("hi\n", "application/octet-stream"));
    assert_has(&server.cli("artifact list shop/1 site").success(), "out/<é> 1.html");
}

#[test]
fn users_tokens_and_secrets_are_managed_with_forms() {
    let server = Server::start();
    server.add("stages: { a: { run: x } }");
    let post =
        |path: &str, fields: &[(&str, &str)]| server.request("POST", path).token(ADMIN_TOKEN).form(fields).send();
    post("/users", &[("name", "dev"), ("password", "long enough"), ("role", "viewer")]).expect(303);
    post("/users/dev/grant", &[("role", "admin"), ("pipelines", "shop, site")]).expect(303);
    assert_has(&page(&server, "/users"), "viewer, admin of shop, admin of site");
    post("/users/dev/remove", &[]).expect(303);

    let made = post("/tokens", &[("name", "hall"), ("role", "wall")]).expect(200).text;
    let link = format!(
        "/radiator{}",
        made.split("/radiator?").nth(1).map(|it| format!("?{}", &it[..it.find('<').unwrap()])).unwrap()
    );
    server.request("GET", &link).send().expect(200);
    post("/tokens/1/revoke", &[]).expect(303);
    server.request("GET", &link).send().expect(401);

    post("/pipelines/shop/secrets", &[("name", "KEY"), ("value", "hunter2 hunter2")]).expect(303);
    assert_has(&page(&server, "/secrets"), "KEY");
    assert_lacks(&(page(&server, "/pipelines/shop/secrets") + &page(&server, "/audit")), "hunter2");
    post("/pipelines/shop/secrets", &[("name", "KEY")]).expect(303);
    assert_lacks(&page(&server, "/secrets"), "KEY");
    assert_has(&page(&server, "/audit"), "user.remove");
}

#[test]
fn the_login_form_leads_back_to_the_page_that_was_wanted_and_never_off_the_site() {
    let server = Server::start();
    assert_has(&server.request("GET", "/pipelines/shop").send().text, r#"name="next" value="/pipelines/shop""#);
    for (next, target) in [("/pipelines/shop", "/pipelines/shop"), ("//example.org", "/"), ("https://example.org", "/")]
    {
        let entered = server.request("POST", "/login").form(&[("token", ADMIN_TOKEN), ("next", next)]).send();
        assert_eq!(entered.expect(303).header("location"), target);
    }
    server.request("POST", "/login").form(&[("token", &server.token("r --role runner"))]).send().expect(401);
}
