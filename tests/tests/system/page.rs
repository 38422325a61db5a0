//! The page, live and as a file, in headless Chromium.

use isis_tests::{
    becomes,
    browser::Browser,
    bundle::Routed,
    daemon::{ADDRESS, Daemon, Lab, complaint},
    domain::Domain,
    frames::*,
    host::{Host, succeed},
    needs, pcap, until,
};
use nix::sys::signal::Signal;
use serde_json::Value;

const HOST: u32 = 0xaa;
const MARKUP: &str = "</title></svg></script>\"'><img src=//x.invalid onerror=alert(1)>&amp;";
const BOND: &str = "settle = '0s'\nbundle = [{ name = 'lag0', members = ['eth0', 'eth1'] }]";

/// The host has two members to r1; then come four to a router with a hostile name, and a link to r3.
fn chain() -> Domain {
    let mut domain = Domain::default();
    (1..)
        .zip(["r1", &format!("{MARKUP}\u{202e}"), "r3"])
        .for_each(|(router, name)| domain.name(router, name));
    domain.join([HOST, 1], 2, 10.0);
    domain.join([1, 2], 4, 100.0);
    domain.join([2, 3], 0, 40.0);
    domain
}

fn greeted(domain: &mut Domain) -> Vec<Octets> {
    [vec![hello_to(1, HOST)], domain.flood()].concat()
}

fn span(a: u32, b: u32) -> String {
    format!("[id='span-2-{}.00-{}.00']", system_text(a), system_text(b))
}

fn fault(a: u32, b: u32) -> String {
    span(a, b).replace("span", "fault")
}

fn open(host: &Host, query: &str) -> Browser {
    let browser = Browser::start(host);
    browser.open(&format!("http://{ADDRESS}/{query}"));
    browser
}

fn places(browser: &Browser) -> Value {
    browser.eval(
        "[...document.querySelectorAll('.router')].map(it => it.id + it.getAttribute('transform'))",
    )
}

#[track_caller]
fn assert_harmless(browser: &Browser, own_url: &str) {
    assert_eq!((browser.count("img"), browser.count("script")), (0, 1));
    assert_eq!(browser.complaints(), [""; 0]);
    let requests = browser.requests();
    let is_own = |url: &String| url[1..].starts_with(own_url) || url[1..].starts_with("data:");
    assert!(!requests.is_empty() && requests.iter().all(is_own), "{requests:?}");
}

#[test]
fn changes_show_live_and_a_hostile_name_stays_text() {
    needs!("root", "chromium");
    let (lab, mut domain) = (Lab::with_links(2), chain());
    let _daemon = Daemon::configured(&lab.host, BOND, "");
    lab.deliver(&greeted(&mut domain));
    let browser = open(&lab.host, "");
    browser.await_text("[data-bond=lag0] .badge", "in-sync");
    browser.await_text("#summary h2", "OK");
    let strands = |class: &str| browser.count(&format!("{} .strand.{class}", span(1, 2)));
    assert_eq!([strands("live"), strands("lost")], [4, 0]);
    let before = places(&browser);
    browser.eval("window.neverReloaded = true");

    domain.join([1, 2], 3, 100.0);
    domain.withdraw([2, 3]);
    domain.join([1, 0xbb], 0, 1.0);
    lab.deliver(&domain.flood());
    lab.router.ip("link set p1 down");
    browser.await_text(".headline", "CRITICAL Look at eth1 of lag0");
    assert_eq!(browser.text("#summary").matches("no carrier").count(), 1);
    browser.await_text(".router.unreachable text", "r3 unreachable");
    assert_eq!([strands("live"), strands("lost")], [3, 1]);
    assert_eq!(browser.text(&fault(1, HOST)), "eth1 down");
    assert_eq!(browser.text(&fault(2, 3)), "link lost");
    browser
        .await_text("#events", &format!("r1 -> {MARKUP}\\u{{202e}}: member 204 (100G) withdrawn"));
    assert_eq!(places(&browser).as_array().unwrap()[..4], before.as_array().unwrap()[..]);

    browser.click(&fault(1, 2));
    browser.await_text("aside h3", &format!("r1 – {MARKUP}"));
    assert_eq!(browser.text("aside .withdrawn s"), "204 104");
    assert_eq!(browser.eval("window.neverReloaded"), true);
    browser.open(browser.eval("location.href").as_str().unwrap());
    browser.await_text("aside", "203 100G 24203");

    lab.router.ip("link set p1 up");
    domain.join([1, 2], 4, 100.0);
    domain.join([2, 3], 0, 40.0);
    lab.deliver(&domain.flood());
    becomes(
        || [strands("live"), browser.count(".map .lost"), browser.count(".map .unreachable")],
        [4, 0, 0],
    );
    assert_harmless(&browser, &format!("http://{ADDRESS}/"));

    // Even markup that did get in would not run.
    browser.eval("try { const it = document.createElement('script'); it.append('window.ran = 1'); document.body.append(it) } catch {}");
    assert_eq!(browser.eval("window.ran"), Value::Null);
}

#[test]
fn a_silent_member_is_named_and_a_daemon_that_is_gone_does_not_look_healthy() {
    needs!("root", "chromium", "nft");
    let lab @ Routed { host, table, .. } = &Routed::new(None);
    let daemon = Daemon::configured(host, table, "--probe");
    let browser = open(host, "");
    host.await_probes(["up"; 3]);
    lab.break_member(1, "in", "");
    browser.await_text(".headline", "CRITICAL Look at eth1 of bond0");
    browser.await_text("#findings", "drops all traffic inward");
    assert_eq!(browser.text("#summary").matches("drops all traffic").count(), 1);
    let marked = |part: &str| browser.count(&format!("[data-port=eth1] {part}"));
    assert_eq!([marked(".lane.in .icon"), marked(".lane.out .icon")], [1, 0]);
    becomes(|| marked(".past .bad:not([d=''])"), 1);
    until(|| browser.text("[data-port=eth0] .round-trip"), |text| text.ends_with('s'));

    let background = |scheme| {
        (browser.prefer(scheme), browser.eval("getComputedStyle(document.body).backgroundColor")).1
    };
    assert_ne!(background("dark"), background("light"));
    browser.resize(360, 700);
    assert_eq!(browser.eval("document.documentElement.scrollWidth"), 360);

    lab.mend();
    browser.await_text(".headline h2", "OK");
    let await_gone = || {
        becomes(|| browser.text(".headline h2"), "UNKNOWN");
        assert!(browser.eval("document.title").as_str().unwrap().starts_with("UNKNOWN"));
        assert_eq!(
            browser.eval("getComputedStyle(document.querySelector('main')).filter"),
            "grayscale(1)"
        );
    };
    daemon.signal(Signal::SIGSTOP);
    await_gone();
    daemon.signal(Signal::SIGCONT);
    becomes(|| browser.text(".headline h2"), "OK");
    daemon.crash();
    await_gone();
}

#[test]
fn a_large_domain_is_searched_and_walked_by_keyboard() {
    needs!("root", "chromium");
    let (lab, mut domain) = (Lab::default(), Domain::grid(20));
    let _daemon = Daemon::start(&lab.host, "-i eth0");
    lab.deliver(&domain.flood());
    domain.join([398, 399], 2, 100.0);
    lab.deliver(&domain.flood());
    let browser = open(&lab.host, "");
    browser.await_text("figcaption", "of 400 routers, around r1;");
    browser.await_text("aside", "r398 – r399 2 members lost");

    browser.press("/R210\r");
    browser.await_text("figcaption", "41 of 400 routers, around r210");
    assert_eq!(browser.eval("new URLSearchParams(location.search).get('router')"), "R210");
    until(
        || (browser.press("\t"), browser.eval("document.activeElement.matches('.map .span')")).1,
        |it| it == true,
    );
    browser.press("\r");
    browser.await_text("aside", "metric 10");
    browser.press("\x1b");
    becomes(|| browser.text("aside h3"), "r210");
    browser.eval("history.back()");
    browser.await_text("aside", "metric 10");

    browser.open(&format!("http://{ADDRESS}/?router=%3Cimg%3E"));
    browser.await_text("aside", "No router matches “<img>”");
    browser.click("aside li a");
    browser.await_text("figcaption", "around r398");
    assert_eq!(browser.count(".map .lost"), 2);
    assert_harmless(&browser, &format!("http://{ADDRESS}/"));
}

#[test]
fn a_file_has_the_map_and_events_of_a_capture_or_of_the_daemon() {
    needs!("root", "chromium");
    let (lab, mut domain) = (Lab::with_links(2), chain());
    let host = &lab.host;
    let daemon = Daemon::configured(host, BOND, "--keep");
    let mut frames = greeted(&mut domain);
    domain.join([1, 2], 3, 100.0);
    frames.extend(domain.flood());
    lab.deliver(&frames);
    until(|| host.fetch("/"), |page| page.contains("member 104 (100G) withdrawn"));
    let html =
        |arguments: &str| succeed(&mut host.isis_xdp(&format!("show bundles --html {arguments}")));
    let capture = host.write("ticket.pcap", pcap::of(&frames));
    let (of_capture, of_daemon) = (html(&format!("-r {capture}")), html(""));
    daemon.stop();

    let browser = Browser::start(host);
    for (file, bonds) in [(of_capture, 0), (of_daemon, 1)] {
        browser.open(&format!("file://{}", host.write("ticket.html", file)));
        assert_eq!((browser.count(".bond"), browser.count(".map .lost")), (bonds, 1));
        browser.await_text("#events", "member 204 (100G) withdrawn by update");
        assert_eq!(browser.text("aside h3"), "Lost within the hour");
        browser.click(&fault(1, 2));
        becomes(|| browser.text("aside .withdrawn s"), "204 104");
        browser.press("/r3\r");
        becomes(|| browser.text("aside h3"), "r3");
    }
    browser.open(&format!("file://{}", host.write("ticket.html", html(""))));
    assert_eq!(
        (browser.text("#summary h2").as_str(), browser.count(".map .router")),
        ("No daemon", 4)
    );
    assert_harmless(&browser, "file://");

    assert!(complaint(&mut host.isis_xdp("show lsps --html")).contains("show bundles --html"));
    assert!(
        complaint(&mut host.isis_xdp("show bundles --html --neighbor r1")).contains("--router")
    );
}

#[test]
fn each_shape_of_link_is_told_apart() {
    needs!("root", "chromium");
    let parallel = |neighbor, host: u8, link_ids: &[u32]| {
        let address = tlv(6, &[192, 0, 2, host]);
        let members =
            bundle_to(&system(neighbor), 0, &address, &[descriptor(link_ids, &[bandwidth(10.0)])]);
        [link(neighbor, &[address]), members].concat()
    };
    let bare = |neighbor, link_ids: &[u32]| bundle(neighbor, &[descriptor(link_ids, &[])]);
    let (lan, rated) =
        (tlv(22, &is_neighbor(1, 5, 10, &[])), |gigabits| link(7, &[bandwidth(gigabits)]));
    let r1 = |sequence, second: &[u32]| {
        linked(1, sequence, &[1, 3, 4, 9]).with(&[
            parallel(2, 0, &[1, 2]),
            parallel(2, 2, second),
            bare(3, &[7, 8, 9]),
            lan.clone(),
        ])
    };
    let lsps = [
        r1(1, &[3, 4, 5]),
        linked(2, 1, &[]).with(&[parallel(1, 3, &[3, 4, 5]), parallel(1, 1, &[1, 2])]),
        linked(3, 1, &[1, 6]).with(&[bare(1, &[1, 2])]),
        linked(4, 1, &[]).with(std::slice::from_ref(&lan)),
        linked(1, 1, &[1, 4, 5]).pseudonode(5),
        linked(5, 1, &[]).with(&[lan.clone(), rated(40.0)]),
        linked(6, 1, &[3]).with(&[bare(3, &[1, 2])]),
        linked(7, 1, &[5]),
        linked(1, 1, &[8]).level(1),
        r1(2, &[3, 4]),
        linked(5, 2, &[]).with(&[lan.clone(), rated(30.0)]),
        lsp(6, 2, &[]).lifetime(0),
    ];
    let host = Host::default();
    let capture = host.write("shapes.pcap", pcap::of(&lsps.each_ref().map(Lsp::frame)));
    let file = succeed(&mut host.isis_xdp(&format!("show bundles --html -r {capture}")));
    let browser = Browser::start(&host);
    browser.open(&format!("file://{}", host.write("shapes.html", file)));
    let labels = [(1, 2), (1, 3), (1, 4), (3, 6), (5, 7)]
        .map(|(a, b)| browser.text(&format!("{} text", fault(a, b))));
    assert_eq!(labels, ["1 of 3 lost 2×10G", "2 or 3?", "one-way", "2 of 2 lost", "10G lost"]);
    assert_eq!(
        browser.count("[id^=fault]"),
        5,
        "neither a LAN nor a router without an LSP is at fault"
    );
    browser.await_text("aside", "r3 – r6 2 members lost");
    assert_eq!(browser.text("figcaption p"), "Level 2: 8 routers Level 1: 2 routers");
}

#[test]
fn routers_with_like_names_stay_apart_and_a_new_dis_loses_nothing() {
    let page = |lsps: &[Lsp]| {
        pcap::run("show bundles --html", &pcap::of(&Vec::from_iter(lsps.iter().map(Lsp::frame)))).1
    };
    let named = |router, sequence, name: &str, links: &[Octets]| {
        lsp(router, sequence, &[hostname(name), links.concat()])
    };
    let pair =
        |[a, b]: [&str; 2]| [named(1, 1, a, &[link(2, &[])]), named(2, 1, b, &[link(1, &[])])];
    let long = page(&pair(["core-router-ams-edge1", "core-router-fra-edge1"]));
    assert!(!long.contains("core-router…edge1") && long.contains(">0000.0000.0002<"), "{long}");
    let gone = [lsp(2, 2, &[]).lifetime(0), named(1, 2, "core", &[])];
    let former = page(&[pair(["core"; 2]), gone].concat());
    assert!(former.contains("core – core (0000.0000.0002) link lost"), "{former}");

    let on_lan = |sequence, dis| {
        named(1, sequence, "r1", &[bundle_to(&system(dis), 5, &[], &[descriptor(&[1, 2], &[])])])
    };
    assert!(!page(&[on_lan(1, 2), on_lan(2, 3)]).contains("2 of 2 lost"));
}

#[test]
fn a_file_for_a_ticket_has_the_warnings_about_its_capture() {
    let whole = pcap::of(&[linked(1, 1, &[2]).frame(), linked(2, 1, &[1]).frame()]);
    let (_, file, warning) = pcap::run("show bundles --html", &whole[..whole.len() - 5]);
    assert!(
        warning.contains("warning") && file.contains("Warnings about the capture"),
        "{warning}"
    );
    assert!(!pcap::run("show bundles --html", &whole).1.contains("Warnings about the capture"));
}
