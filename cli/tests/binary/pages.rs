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
    for path in ["/", "/pipelines/shop", "/pipelines/shop/runs/1", "/pipelines/shop/runs/1/stages/a"] {
        assert_has(&page(&server, path), "&#60;img src=x&#62;");
        assert_lacks(&page(&server, path), "<img src=x");
    }
    assert_has(&page(&server, "/pipelines/shop/runs/1/stages/a"), "</time>&#60;img src=x&#62;\n");
    assert_lacks(
        &server.request("GET", "/pipelines/%3Cimg%20src=x%3E").token(ADMIN_TOKEN).send().expect(404).text,
        "<img src=x",
    );
}

#[test]
fn a_run_is_drawn_with_each_stage_to_the_right_of_its_needs() {
    let server = Server::start();
    server.add(
        "stages: { d: { run: x, needs: [b, c, a] }, b: { run: x, needs: a }, c: { run: x, needs: a }, a: { run: x } }",
    );
    server.cli("trigger shop").success();
    let html = page(&server, "/pipelines/shop/runs/1");
    let corner = |rect: &str| [1, 3].map(|field| rect.split('"').nth(field).unwrap().parse::<u32>().unwrap());
    let [d, b, c, a] = html.split("<rect ").skip(1).map(corner).collect::<Vec<_>>()[..] else { panic!("{html}") };
    assert!(a[0] < b[0] && b[0] == c[0] && b[1] != c[1] && c[0] < d[0]);
    assert_eq!(html.matches("<path ").count(), 6, "five needs, of which one passes a column in a lane");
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
