//! Headless Chromium inside a host, driven by its DevTools protocol over a pair of pipes.

use std::{
    cell::{Cell, RefCell},
    fs::File,
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdin, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use crate::{becomes, host::Host, patience, until};

/// Chromium reads from descriptor 3, writes to 4, and exits when they close. As root it runs only
/// without its sandbox; the host has no route to anywhere.
const LAUNCH: &str = r#"exec chromium --headless --no-sandbox --remote-debugging-pipe --disable-gpu \
    --disable-dev-shm-usage --hide-scrollbars --no-first-run --no-proxy-server --disable-background-networking \
    --disable-component-update --user-data-dir="$HOME" about:blank 3<&0 4>&1 </dev/null >&2"#;

pub struct Browser {
    process: Child,
    commands: ChildStdin,
    messages: Receiver<Value>,
    session: Option<Value>,
    last_id: Cell<u64>,
    events: RefCell<Vec<Value>>,
    _host: Host,
}

impl Browser {
    /// Opens a window of a desktop's size.
    pub fn start(host: &Host) -> Self {
        let mut command = host.command("sh");
        command.args(["-c", LAUNCH]).env("HOME", host.path("chromium"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process =
            command.stderr(File::create(host.path("chromium.log")).unwrap()).spawn().unwrap();
        let (replies, (sender, messages)) =
            (BufReader::new(process.stdout.take().unwrap()), mpsc::channel());
        thread::spawn(move || {
            replies
                .split(0)
                .map_while(Result::ok)
                .try_for_each(|message| sender.send(serde_json::from_slice(&message).unwrap()))
        });
        let commands = process.stdin.take().unwrap();
        let (last_id, events) = Default::default();
        let mut browser = Self {
            process,
            commands,
            messages,
            session: None,
            last_id,
            events,
            _host: host.clone(),
        };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached = browser.call(
            "Target.attachToTarget",
            json!({"targetId": target["targetId"], "flatten": true}),
        );
        browser.session = Some(attached["sessionId"].clone());
        for domain in ["Log", "Runtime", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.resize(1280, 900);
        browser
    }

    #[track_caller]
    fn call(&self, method: &str, params: Value) -> Value {
        let id = self.last_id.replace(self.last_id.get() + 1);
        let mut command = json!({"id": id, "method": method, "params": params});
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        (&self.commands).write_all(format!("{command}\0").as_bytes()).unwrap();
        loop {
            let mut message = self.messages.recv_timeout(patience()).expect("Chromium answers");
            if message["id"] == id {
                assert_eq!(message.get("error"), None, "{method}");
                return message["result"].take();
            }
            self.events.borrow_mut().push(message);
        }
    }

    #[track_caller]
    pub fn open(&self, url: &str) {
        for url in ["about:blank", url] {
            assert_eq!(
                self.call("Page.navigate", json!({"url": url})).get("errorText"),
                None,
                "{url}"
            );
            becomes(|| self.eval("document.readyState"), "complete");
        }
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        let params = json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        let mut outcome = self.call("Runtime.evaluate", params);
        assert_eq!(outcome.get("exceptionDetails"), None, "{expression}");
        outcome["result"]["value"].take()
    }

    pub fn count(&self, selector: &str) -> u64 {
        self.eval(&format!("document.querySelectorAll({}).length", json!(selector)))
            .as_u64()
            .unwrap()
    }

    /// The text of the matching elements that are displayed, with single spaces.
    pub fn text(&self, selector: &str) -> String {
        let text = self.eval(&format!(
            "[...document.querySelectorAll({})].filter(it => it.checkVisibility()).map(it => it.innerText ?? it.textContent).join(' ')",
            json!(selector)
        ));
        Vec::from_iter(text.as_str().unwrap().split_whitespace()).join(" ")
    }

    #[track_caller]
    pub fn await_text(&self, selector: &str, part: &str) {
        until(|| self.text(selector), |text| text.contains(part));
    }

    /// Clicks in the middle of the element, with the mouse.
    #[track_caller]
    pub fn click(&self, selector: &str) {
        let middle = self.eval(&format!(
            "{{ const it = document.querySelector({}); it.scrollIntoView({{block: 'center', inline: 'center'}});
            const box = it.getBoundingClientRect(); [box.x + box.width / 2, box.y + box.height / 2] }}",
            json!(selector)
        ));
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({"type": kind, "x": middle[0], "y": middle[1], "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    /// Presses a key for each character; `\t`, `\r` and `\x1b` are Tab, Enter and Escape.
    pub fn press(&self, keys: &str) {
        for character in keys.chars() {
            let named = [('\t', "Tab"), ('\r', "Enter"), ('\x1b', "Escape")]
                .into_iter()
                .find(|(it, _)| *it == character);
            let (key, code) = named
                .map_or((character.to_string(), 0), |(it, name)| (name.to_owned(), u32::from(it)));
            for kind in ["keyDown", "keyUp"] {
                let event = json!({"type": kind, "key": key, "text": character, "windowsVirtualKeyCode": code});
                self.call("Input.dispatchKeyEvent", event);
            }
        }
    }

    pub fn resize(&self, width: u32, height: u32) {
        let metrics = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600});
        self.call("Emulation.setDeviceMetricsOverride", metrics);
    }

    /// `light` or `dark`.
    pub fn prefer(&self, scheme: &str) {
        self.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    /// The window, as a PNG.
    pub fn screenshot(&self) -> Vec<u8> {
        STANDARD
            .decode(self.call("Page.captureScreenshot", json!({}))["data"].as_str().unwrap())
            .unwrap()
    }

    fn heard(&self, method: &str, pointer: &str) -> Vec<String> {
        self.eval("0");
        let events = self.events.borrow();
        let wanted = events.iter().filter(|event| event["method"] == method);
        wanted.map(|event| event["params"].pointer(pointer).unwrap().to_string()).collect()
    }

    /// Exceptions, and what the console was told of, such as whatever the security policy refused.
    pub fn complaints(&self) -> Vec<String> {
        [
            self.heard("Runtime.exceptionThrown", "/exceptionDetails"),
            self.heard("Log.entryAdded", "/entry/text"),
        ]
        .concat()
    }

    /// Every URL that was asked for, in quotes.
    pub fn requests(&self) -> Vec<String> {
        self.heard("Network.requestWillBeSent", "/request/url")
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
