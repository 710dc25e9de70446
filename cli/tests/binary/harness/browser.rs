//! Chromium, driven over WebDriver.

use serde_json::{Value, json};

use super::{Process, Request, Server, wait_for, wait_until};

/// Chromium drops its requests with ERR_NETWORK_CHANGED whenever it sees an interface come or go, as one does
/// with each container of another test. So it gets a network of its own, in which only the server's address is
/// relayed. The driver talks to it over a pipe.
const ISOLATED_CHROMIUM: &str = r#"#!/bin/sh
[ -n "${IS_ISOLATED:-}" ] || IS_ISOLATED=1 exec unshare --map-root-user --net "$0" "$@"
set -e
PATH=$PATH:/usr/sbin
ip link set lo up
setpriv --pdeathsig KILL socat "TCP-LISTEN:${SERVER#*:},bind=${SERVER%:*},fork" "UNIX-CONNECT:$T/relay" 3>&- 4>&- &
until ss -Hltn | grep -qF "$SERVER"; do sleep 0.02; done
exec chromium "$@"
"#;

pub struct Browser {
    session: String,
    _driver: Process,
    _relay: Process,
}

impl Browser {
    pub fn open(server: &Server) -> Self {
        server.write_program("bin/isolated-chromium", ISOLATED_CHROMIUM);
        let relay =
            server.spawn(server.command("socat").args(["UNIX-LISTEN:relay,fork", &format!("TCP:{}", server.address)]));
        wait_until("the relay", || server.path("relay").exists());
        let driver = server.spawn(server.command("chromedriver").arg("--port=0").env("SERVER", &server.address));
        let port = wait_for("chromedriver", || {
            Some(driver.stdout().split_once("successfully on port ")?.1.split_once('.')?.0.to_owned())
        });
        let url = format!("http://127.0.0.1:{port}");
        let arguments = ["--headless", "--no-sandbox", "--disable-background-networking", "--remote-debugging-pipe"];
        let options = json!({ "binary": server.path("bin/isolated-chromium"), "args": arguments });
        let wanted = json!({ "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let opened = Request::new("POST", &url, "/session")
            .json(json!({ "capabilities": { "alwaysMatch": wanted } }))
            .send()
            .expect(200);
        Self {
            session: format!("{url}/session/{}", opened.json()["value"]["sessionId"].as_str().unwrap()),
            _driver: driver,
            _relay: relay,
        }
    }

    fn call(&self, path: &str, body: Value) -> Value {
        Request::new("POST", &self.session, path).json(body).send().json()["value"].take()
    }

    pub fn go(&self, url: &str) {
        assert_eq!(self.call("/url", json!({ "url": url })), Value::Null);
    }

    pub fn script(&self, script: &str) -> Value {
        self.call("/execute/sync", json!({ "script": script, "args": [] }))
    }

    /// Tries until it works, since a live page may replace the element between the look and the act.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        wait_until(selector, || {
            let found = self.call("/element", json!({ "using": "css selector", "value": selector }));
            let element = found["element-6066-11e4-a52e-4f735466cecf"].as_str();
            element.is_some_and(|element| self.call(&format!("/element/{element}/{action}"), body.clone()).is_null())
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.act(selector, "value", json!({ "text": text }));
    }

    #[track_caller]
    pub fn sees(&self, selector: &str, text: &str) {
        let script = format!("return document.querySelector({})?.textContent", json!(selector));
        wait_until(&format!("`{text}` in {selector}"), || {
            self.script(&script).as_str().is_some_and(|shown| shown.contains(text))
        });
    }

    pub fn emulate(&self, (width, height): (u32, u32), scheme: &str) {
        let command = |name, params| {
            assert_eq!(self.call("/goog/cdp/execute", json!({ "cmd": name, "params": params })), json!({}))
        };
        command(
            "Emulation.setDeviceMetricsOverride",
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false }),
        );
        command(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
    }

    pub fn console_errors(&self) -> Value {
        self.call("/se/log", json!({ "type": "browser" }))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        Request::new("DELETE", &self.session, "").try_send();
    }
}
