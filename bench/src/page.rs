//! The page of a large domain: the time to make it, and to open it in Chromium.

use isis_tests::{
    becomes,
    browser::Browser,
    daemon::{ADDRESS, Lab},
    domain::Domain,
};

use crate::measure::{self, Target, report, seconds};

/// From the start of the navigation until a frame has been drawn after the page has loaded.
const UNTIL_DRAWN: &str =
    "new Promise(done => requestAnimationFrame(() => setTimeout(() => done(performance.now()))))";

pub fn run() {
    // The largest square that is drawn whole, and one of 10,000.
    for side in [17, 100] {
        let Lab { host, wire, .. } = &Lab::default();
        let _daemon = measure::daemon(host, "", "-i eth0");
        measure::send_paced(wire, Domain::grid(side).flood().iter(), 20_000);
        becomes(|| host.metric("lsps"), Some(u64::from(side * side)));
        let browser = Browser::start(host);
        // Each arrangement is laid out anew.
        let path = |arrangement: u32| {
            format!("/?router=r{}&arrangement={arrangement}", (side * side + side) / 2)
        };
        let open = |arrangement| {
            browser.open(&format!("http://{ADDRESS}{}", path(arrangement)));
            let drawn = browser.eval(UNTIL_DRAWN).as_f64().unwrap();
            assert!(browser.count(".map .router") > 20);
            drawn
        };
        println!("  {} routers", side * side);
        report("  a new view, opened in Chromium", "ms", Target::AtMost(1000.0), (0..7).map(open));
        browser.open("about:blank");
        let update = |_| seconds(|| host.fetch(&path(0))).0 * 1e3;
        report("  an update, made by the daemon", "ms", Target::None, (0..7).map(update));
    }
}
