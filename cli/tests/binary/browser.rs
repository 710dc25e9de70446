//! The dashboard in Chromium.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Browser, Repository, Server, wait_until};

const SHOP: &str = r#"
source: { poll: never }
params: { WHO: '' }
stages:
  greet:
    run: |
      printf 'hello %s\n10%%' "$WHO"; hold greet; printf '\r100%%\n'
      for n in 0 1 2 3 4 5 6 7; do printf "\033[3${n}m$n \033[4${n}m$n\033[0m\n"; done
      echo "error: <b>$((6 * 7))</b>" | tee out; test $PIPELINE_ATTEMPT = 2
    artifacts: { words: out }
  ship: { needs: greet, inputs: [words], environment: live, run: 'true' }
"#;

#[test]
fn a_run_is_triggered_watched_claimed_retried_and_approved_and_every_page_is_legible() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let commit = Repository::new(&server, "shop").push(&[(".pipeline.yml", SHOP)]);
    server.cli("add --repo shop.git").success();
    server.cli("env create live --pipeline shop --approval").success();
    let browser = Browser::open(&server);
    let go = |path: &str| browser.go(&format!("{}{path}", server.url));
    let are_legible = |paths: &str| {
        for path in paths.split_whitespace() {
            go(path);
            for (size, scheme) in [((360, 740), "dark"), ((1280, 900), "light")] {
                browser.emulate(size, scheme);
                assert_eq!(browser.script(include_str!("legibility.js")), json!([]), "{path} in the {scheme}");
            }
        }
    };
    server.run_with_input(&mut server.client(&["user", "add", "dev", "--role", "admin"]), "the password").success();
    are_legible("/login");
    browser.type_into("[name=name]", "dev");
    browser.type_into("[name=password]", "the password\n");
    browser.click(".summaries .name");
    browser.type_into("[name='param.WHO']", "wörld\n");
    browser.click("svg a.running");
    browser.sees("#log", "10%");

    browser.script("window.notReloaded = true");
    server.release("greet");
    browser.sees("#log", "<b>42</b>");
    browser.sees(".heading .status", "failed");
    let counts = "['hello wörld', '10%', '100%'].map(text => [...log.querySelectorAll('div > span')].filter(it => it.textContent == text).length)";
    assert_eq!(browser.script(&format!("return [window.notReloaded, ...{counts}]")), json!([true, 1, 0, 1]));
    server.await_break(1, |_| true);
    are_legible(
        "/ /radiator /breaks /breaks/1 /pipelines/shop /pipelines/shop/runs/1/stages/greet /pipelines/shop/runs/1",
    );

    browser.sees(".gate.failed .terminal", "error: <b>42</b>");
    browser.click("[action$='/claim'] button");
    browser.sees("h1", "is broken");
    go("/pipelines/shop/runs/1");
    browser.sees(".gate.failed", "dev is on it");
    browser.click(".gate [action$='/retry'] button");
    browser.type_into("textarea", "looks right");
    // What is typed outlives a change to the page.
    browser.script("document.querySelector('h1').textContent = ''; redraw()");
    browser.sees("h1", "shop/1");
    assert_eq!(browser.script("return document.activeElement.value"), "looks right");
    browser.click(".gate button.primary");
    browser.sees(".heading .status", "passed");
    assert_eq!(server.stage("shop/1", "ship").approval.unwrap().reason.as_deref(), Some("looks right"));

    are_legible(&format!(
        "/ /pipelines/shop/runs/1 /pipelines/shop/runs/1/artifacts/words /commits/{commit} /environments /environments/live /insights
         /queue /runners /fleets /users /tokens /secrets /audit /account /pipelines/shop/secrets /pipelines/shop/deliveries"
    ));
    assert_eq!(browser.console_errors(), json!([]));
}

#[test]
fn the_radiator_fills_any_screen_and_says_when_the_server_is_silent() {
    let mut server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add("stages: { test: { run: 'test $PIPELINE_RUN = 1' } }");
    server.cli("trigger shop --wait").success();
    let browser = Browser::open(&server);
    browser.go(&format!("{}/radiator?token={}", server.url, server.token("hall --role wall")));
    let fills_the_screen = |count: usize| {
        wait_until("the tiles", || browser.script("return document.querySelectorAll('.tile').length") == count);
        for size in [(1920, 1080), (1080, 1920), (800, 600)] {
            browser.emulate(size, "dark");
            let script = "const tiles = [...document.querySelectorAll('.tile')], boxes = tiles.map(it => it.getBoundingClientRect());
                return [boxes.every(it => it.right <= innerWidth && it.bottom <= innerHeight),
                        boxes.reduce((sum, it) => sum + it.width * it.height, 0) > 0.97 * innerWidth * innerHeight,
                        tiles.flatMap(it => [it, ...it.children]).every(it => it.scrollWidth <= it.clientWidth + 1),
                        boxes.every(it => it.width * it.height <= boxes[0].width * boxes[0].height)]";
            assert_eq!(browser.script(script), json!([true, true, true, true]), "{count} at {size:?}");
        }
    };
    browser.sees(".tile.green", "shop");
    fills_the_screen(1);
    browser.script("window.notReloaded = true");
    for number in 1..60 {
        let text = format!("name: service-{number}\nstages: {{ a: {{ run: x }} }}");
        server.api("POST", "/pipelines").json(json!({ "text": text })).send();
    }
    server.cli("trigger shop --wait").exits(1);
    browser.sees(".tile.red:first-child", "red for");
    fills_the_screen(60);
    assert_eq!(browser.console_errors(), json!([]));

    // A server that hangs closes no connection.
    let is_stale = || browser.script("return document.elementFromPoint(10, 10).id") == "offline";
    server.process.signal(Signal::STOP);
    wait_until("the warning", is_stale);
    server.process.signal(Signal::CONT);
    wait_until("the recovery", || !is_stale());
    server.process.kill();
    wait_until("the warning", is_stale);
    server.restart();
    wait_until("the recovery", || !is_stale());
    assert_eq!(browser.script("return window.notReloaded"), true);
}
