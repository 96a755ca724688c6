//! Real headless Chromium, driven through `chromedriver`.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};

use super::Site;
use crate::harness::{Process, Sandbox, wait_until};

pub const ENTER: char = '\u{e007}';
pub const RIGHT: char = '\u{e014}';

/// Without these, Chromium calls its maker's servers.
const OFFLINE: [&str; 7] = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
];

/// A browser takes as much of a machine as several fleets.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub struct Browser {
    driver: Site,
    session: String,
    _process: Process,
    _turn: MutexGuard<'static, ()>,
}

impl Browser {
    pub fn start(sandbox: &Sandbox) -> Self {
        let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let mut _process =
            sandbox.spawn("browser", sandbox.command("chromedriver").arg("--port=0"));
        let port = _process.wait_for_line("started successfully on port ");
        let driver = Site { url: format!("http://127.0.0.1:{}", port.trim_end_matches('.')) };
        let mut args =
            [&OFFLINE[..], &["--headless", "--disable-gpu", "--window-size=1280,900"]].concat();
        // Chromium does not start as root without this flag.
        args.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({
            "goog:chromeOptions": { "args": args },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });
        let mut browser = Self { driver, session: "/session".into(), _process, _turn };
        let session = browser.call("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    #[track_caller]
    fn call(&self, path: &str, body: Value) -> Value {
        let path = format!("{}{path}", self.session);
        let answer = self.driver.try_send("POST", &path, &[], &body.to_string()).unwrap();
        assert_eq!(answer.status, 200, "{body}: {}", answer.text());
        answer.json()["value"].take()
    }

    /// `page` is what follows `#/`.
    #[track_caller]
    pub fn open(&self, site: &Site, page: &str) {
        self.call("/url", json!({ "url": format!("{}/#/{page}", site.url) }));
    }

    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// The text of each element that matches, with its white space made plain.
    #[track_caller]
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let texts = format!(r"{all}.map(e => (e.innerText ?? '').replace(/\s+/g, ' '))");
        serde_json::from_value(self.evaluate(&texts)).unwrap()
    }

    /// Waits for an element that matches and holds `text`.
    #[track_caller]
    pub fn sees(&self, selector: &str, text: &str) {
        wait_until(&format!("{text:?} in `{selector}`"), || {
            self.texts(selector).iter().any(|found| found.contains(text))
        });
    }

    #[track_caller]
    pub fn counts(&self, selector: &str, count: usize) {
        wait_until(&format!("{count} of `{selector}`"), || self.texts(selector).len() == count);
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        let found = self.call("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.call(&format!("/element/{id}/click"), json!({}));
    }

    #[track_caller]
    pub fn press(&self, keys: &str) {
        let stroke =
            |key: char| ["keyDown", "keyUp"].map(|way| json!({ "type": way, "value": key }));
        let strokes: Vec<_> = keys.chars().flat_map(stroke).collect();
        self.call(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "k", "actions": strokes }] }),
        );
    }

    /// Sends a command of the DevTools protocol.
    #[track_caller]
    pub fn instruct(&self, command: &str, parameters: Value) {
        self.call("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }));
    }

    /// No script failed and nothing was blocked. A request may have been refused.
    #[track_caller]
    pub fn assert_no_errors(&self) {
        let log = self.call("/se/log", json!({ "type": "browser" }));
        let errors = log.as_array().unwrap().iter().filter(|entry| entry["source"] != "network");
        assert_eq!(errors.collect::<Vec<_>>(), Vec::<&Value>::new());
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script = json!({ "script": "return document.body.innerText", "args": [] });
            let log = json!({ "type": "browser" });
            for (path, body) in [("execute/sync", script), ("se/log", log)] {
                let path = format!("{}/{path}", self.session);
                let answer = self.driver.try_send("POST", &path, &[], &body.to_string());
                eprintln!(
                    "---- browser ----\n{:.4000}",
                    answer.map(|a| a.text()).unwrap_or_default()
                );
            }
        }
        let _ = self.driver.try_send("DELETE", &self.session, &[], "");
    }
}
