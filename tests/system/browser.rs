//! Headless Chromium on a [`Machine`]'s own loopback, driven over WebDriver.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::common::command::{Run, Running};
use crate::common::wait::{poll, seconds, wait_until};
use crate::machine::Machine;

const DRIVER: &str = "127.0.0.1:9515";
const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--lang=en-GB",
    "--user-data-dir=/run/test/chromium",
    // These tests always run as root, and for root Chromium starts in no other way.
    "--no-sandbox",
];

/// The machine ends Chromium's processes with its others.
pub struct Browser {
    session: String,
    _driver: Running,
}

impl Browser {
    pub fn start(machine: &Machine) -> Browser {
        let _driver = machine.shell("TMPDIR=/run/test exec chromedriver --port=9515").start();
        wait_until("chromedriver listens", seconds(30), || TcpStream::connect(DRIVER).is_ok());
        let wishes = json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": FLAGS } } } });
        let session = request("/session", &wishes).unwrap()["sessionId"].as_str().unwrap().to_owned();
        Browser { session, _driver }
    }

    fn try_post(&self, command: &str, body: Value) -> Result<Value, Value> {
        request(&format!("/session/{}/{command}", self.session), &body)
    }

    #[track_caller]
    fn post(&self, command: &str, body: Value) -> Value {
        self.try_post(command, body).unwrap()
    }

    pub fn open(&self, url: &str) {
        self.post("url", json!({ "url": url }));
    }

    pub fn resize(&self, width: u32, height: u32) {
        let params = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.post("goog/cdp/execute", json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": params }));
    }

    /// Hides the page behind a new tab while `meanwhile` runs. Later calls act on the window itself.
    pub fn behind_another_tab(&self, meanwhile: impl FnOnce()) {
        let ours = self.post("goog/cdp/execute", json!({ "cmd": "Target.getTargetInfo", "params": {} }));
        let other = self.post("window/new", json!({ "type": "tab" }));
        self.post("window", json!({ "handle": other["handle"] }));
        meanwhile();
        self.post("window", json!({ "handle": ours["targetInfo"]["targetId"] }));
    }

    /// Later calls act on this frame of the window, or on the window itself.
    pub fn enter(&self, frame: Option<&str>) {
        self.post("frame", json!({ "id": null }));
        if let Some(frame) = frame {
            self.with_element(frame, |element| self.try_post("frame", json!({ "id": element })));
        }
    }

    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What the user sees of all that match, a line or more for each.
    pub fn text(&self, selector: &str) -> String {
        let text =
            self.eval(&format!("[...document.querySelectorAll({selector:?})].map(it => it.innerText).join('\\n')"));
        text.as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, words: &str) {
        let shown = poll(seconds(45), || self.text(selector).contains(words).then_some(()));
        assert!(shown.is_some(), "{selector} never said {words:?}:\n{}", self.text("body"));
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.send(&format!("{selector}:not(:disabled)"), "click", json!({}));
    }

    #[track_caller]
    pub fn type_in(&self, selector: &str, text: &str) {
        self.send(selector, "value", json!({ "text": text }));
    }

    #[track_caller]
    fn send(&self, selector: &str, command: &str, body: Value) {
        self.with_element(selector, |element| {
            let id = element.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            self.try_post(&format!("element/{id}/{command}"), body.clone())
        });
    }

    /// Tries until the element is there and takes the action.
    #[track_caller]
    fn with_element(&self, selector: &str, act: impl Fn(Value) -> Result<Value, Value>) {
        let attempt = || self.try_post("element", json!({ "using": "css selector", "value": selector })).and_then(&act);
        if poll(seconds(45), || attempt().ok()).is_none() {
            attempt().unwrap_or_else(|error| panic!("{}\n{}", error["message"], self.text("body")));
        }
    }

    /// The window as a PNG, in base64.
    pub fn screenshot(&self) -> String {
        let shot = self.post("goog/cdp/execute", json!({ "cmd": "Page.captureScreenshot", "params": {} }));
        shot["data"].as_str().unwrap().to_owned()
    }
}

fn request(path: &str, body: &Value) -> Result<Value, Value> {
    let (mut stream, body) = (TcpStream::connect(DRIVER).unwrap(), body.to_string());
    stream.set_read_timeout(Some(seconds(90))).unwrap();
    let message = format!("POST {path} HTTP/1.1\r\nHost: {DRIVER}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(message.as_bytes()).unwrap();

    let mut reader = BufReader::new(stream);
    let head: Vec<String> = reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok());
    let mut reply: Value = serde_json::from_reader(reader.take(length.unwrap())).unwrap();
    if head[0].contains(" 200 ") { Ok(reply["value"].take()) } else { Err(reply["value"].take()) }
}
