//! The speaker against real FRR: isis-xdp A, then FRR, then isis-xdp B.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use isis_tests::{
    becomes,
    daemon::{Daemon, rows},
    frames::*,
    frr::{self, Frr, ISISD},
    host::Host,
    needs, pcap, until,
    wire::Wire,
};
use serde_json::json;

const A: &str = "
    speaker = { interface = 'up0', net = '49.0001.0000.0000.000a.00', hostname = 'a', hello_interval = '1s' }
    bundle = [{ name = 'lag0', members = ['m0', 'm1'], neighbor = '0000.0000.0001', advertise = true, link_ids = { m0 = 1, m1 = 2 } }]";
const B: &str = "speaker = { interface = 'up0', net = '49.0001.0000.0000.000b.00', hostname = 'b', hello_interval = '1s' }";

/// Cables `up0` to a port of `far`, and gives both ends of subnet number `subnet` an address.
fn uplink(host: &Host, far: &Host, port: &str, subnet: u8) {
    host.cable("up0", far, port);
    host.ip(&format!("address add 10.0.{subnet}.2/24 dev up0"));
    far.ip(&format!("address add 10.0.{subnet}.1/24 dev {port}"));
}

struct Chain {
    a: Host,
    router: Host,
    b: Host,
}

impl Chain {
    /// Without the uplinks.
    fn unwired() -> Self {
        let chain = Self { a: Host::default(), router: Host::default(), b: Host::default() };
        (0..2).for_each(|index| {
            chain.a.cable(&format!("m{index}"), &chain.router, &format!("p{index}"))
        });
        chain
    }

    fn new() -> Self {
        let chain = Self::unwired();
        uplink(&chain.a, &chain.router, "toa", 1);
        uplink(&chain.b, &chain.router, "tob", 2);
        chain
    }

    /// B shows these members of A's, and holds what FRR holds.
    #[track_caller]
    fn await_members(&self, frr: &Frr, link_ids: &[u64]) {
        becomes(|| self.b.link_ids("--router a"), link_ids);
        until(
            || (self.b.database(), frr.database()),
            |(ours, theirs)| ours == theirs && ours.len() >= 3,
        );
    }

    fn pull_a_link(&self, frr: &Frr) {
        self.await_members(frr, &[1, 2]);
        self.router.ip("link set p1 down");
        self.await_members(frr, &[1]);
    }
}

/// tshark does not know TLVs 24 and 25, and must find nothing else to say of any frame that we sent.
/// Returns its reading of the LSPs.
fn assert_tshark_approves(heard: &Wire) -> String {
    let sent: Vec<Octets> =
        heard.drain().into_iter().filter(|frame| pdu_type(frame).is_some()).collect();
    assert_eq!(
        Vec::from_iter(std::collections::BTreeSet::from_iter(
            sent.iter().filter_map(|frame| pdu_type(frame))
        )),
        [17, 20, 25, 27]
    );
    let remarks = pcap::tshark(
        &["-T", "fields", "-E", "aggregator=\n", "-e", "_ws.expert.message", "-e", "_ws.malformed"],
        &pcap::of(&sent),
    );
    assert_eq!(
        remarks.lines().find(|remark| !remark.trim().is_empty()
            && !["IS-IS CLV (24) code not", "IS-IS CLV (25) code not"]
                .iter()
                .any(|unknown| remark.contains(unknown))),
        None
    );
    assert_eq!(
        pcap::tshark(
            &["-Y", "isis.lsp.remaining_life > 0 && isis.lsp.checksum.status != 1"],
            &pcap::of(&sent)
        ),
        ""
    );
    pcap::tshark(&["-O", "isis.lsp"], &pcap::of(&sent))
}

#[test]
fn members_and_their_withdrawal_cross_frr_with_and_without_md5() {
    needs!("root", ISISD, "tshark");
    let keys = "\nkey = [{ algorithm = 'hmac-md5', secret = 'domain' }, { algorithm = 'hmac-md5', secret = 'link', pdus = ['hello'] }]";
    for (keys, on_interface, on_router) in [
        ("", "", ""),
        (keys, "isis password md5 link", "domain-password md5 domain authenticate snp validate"),
    ] {
        let chain @ Chain { a, router, b } = &Chain::new();
        a.cable("in0", router, "out0");
        let heard = Wire::hearing(router, "toa");
        let frr = Frr::start(router, &frr::config(1, &["toa", "tob"], on_interface, on_router));
        let advertiser = Daemon::configured(
            a,
            &format!("{A}{keys}\nsteering = {{ from = ['in0'], labels = [15000, 15999] }}"),
            "",
        );
        let _observer = Daemon::configured(b, &format!("{B}{keys}"), "");
        chain.pull_a_link(&frr);
        becomes(|| b.show("stats")["completeness"]["state"].take(), "complete");
        let detail = frr.ask("show isis database detail 0000.0000.000a.00-00");
        assert!(
            detail.contains("0/0/1") && detail.contains("Router Capability: 10.0.1.2"),
            "{detail}"
        );

        advertiser.stop();
        becomes(|| b.link_ids(""), [0; 0]);
        until(
            || b.show("lsps --router 0000.0000.000a"),
            |lsps| !rows(lsps).is_empty() && rows(lsps).iter().all(|lsp| lsp["purged"] == true),
        );
        let reading = assert_tshark_approves(&heard);
        assert!(
            ["Local Block", "Range: 1000", "Label: 15000"]
                .iter()
                .all(|words| reading.contains(words)),
            "{reading}"
        );
    }
}

#[test]
fn a_wrong_key_forms_no_adjacency() {
    needs!("root", ISISD);
    let Chain { router, b, .. } = &Chain::new();
    let frr = Frr::start(router, &frr::config(1, &["tob"], "isis password md5 right", ""));
    let _daemon = Daemon::configured(
        b,
        &format!("{B}\nkey = [{{ algorithm = 'hmac-md5', secret = 'wrong' }}]"),
        "",
    );
    until(|| b.metric(r#"rejects_total{reason="auth_failed"}"#), |&failed| failed >= Some(3));
    assert_eq!((frr.adjacencies_up(), b.metric("speaker_adjacency_up")), (0, Some(0)));
}

#[test]
fn each_party_may_restart() {
    needs!("root", ISISD);
    let chain @ Chain { a, router, b } = &Chain::new();
    let mut frr = Frr::start(router, &frr::config(1, &["toa", "tob"], "", ""));
    let (advertiser, observer) = (Daemon::configured(a, A, ""), Daemon::configured(b, B, ""));
    chain.pull_a_link(&frr);

    // As after a power cut: A remembers no sequence number, and its link is back.
    advertiser.crash();
    a.run(&format!("{} detach", isis_tests::binary().display()));
    router.ip("link set p1 up");
    let _advertiser = Daemon::configured(a, A, "");
    chain.await_members(&frr, &[1, 2]);

    frr.restart();
    router.ip("link set p0 down");
    chain.await_members(&frr, &[2]);

    observer.stop();
    let _observer = Daemon::configured(b, B, "");
    chain.await_members(&frr, &[2]);
    assert_eq!([a, b].map(|host| host.metric("speaker_id_conflict")), [Some(0); 2]);
}

#[test]
fn a_lossy_link_only_slows_it_down() {
    needs!("root", ISISD);
    let (chain @ Chain { a, router, b }, middle) = (&Chain::unwired(), &Host::default());
    for (host, port, subnet) in [(a, "toa", 1), (b, "tob", 2)] {
        host.cable("up0", middle, &format!("near{subnet}"));
        router.cable(port, middle, &format!("far{subnet}"));
        host.ip(&format!("address add 10.0.{subnet}.2/24 dev up0"));
        router.ip(&format!("address add 10.0.{subnet}.1/24 dev {port}"));
    }
    let done = &AtomicBool::new(false);
    // Of each type of PDU, in each direction, the first is lost and then one in three.
    let relay = |from: String, to: String| {
        let (heard, out, mut counts) =
            (Wire::hearing(middle, &from), Wire::sending(middle, &to), [0; 32]);
        move || {
            while !done.load(Ordering::Relaxed) {
                let Some((kind, frame)) = heard
                    .receive(Duration::from_millis(50))
                    .and_then(|frame| Some((usize::from(pdu_type(&frame)?), frame)))
                else {
                    continue;
                };
                counts[kind] += 1;
                if counts[kind] % 3 != 1 {
                    out.send(&frame);
                }
            }
        }
    };
    thread::scope(|scope| {
        for (subnet, [from, to]) in [1, 2]
            .into_iter()
            .flat_map(|subnet| [(subnet, ["near", "far"]), (subnet, ["far", "near"])])
        {
            scope.spawn(relay(format!("{from}{subnet}"), format!("{to}{subnet}")));
        }
        let outcome = std::panic::catch_unwind(|| {
            let frr = Frr::start(router, &frr::config(1, &["toa", "tob"], "", ""));
            let _daemons = (Daemon::configured(a, A, ""), Daemon::configured(b, B, ""));
            chain.pull_a_link(&frr);
        });
        done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn five_thousand_lsps_are_learnt_at_once() {
    needs!("root", ISISD);
    let Chain { router, b, .. } = &Chain::new();
    let frr = Frr::loaded(router, b, 5000);
    let _daemon = Daemon::configured(b, B, "");
    until(
        || b.show("stats"),
        |stats| stats["members"] == 80_000 && stats["completeness"]["state"] == "complete",
    );
    until(|| b.database() == frr.database(), |&same| same);
}

#[test]
fn beside_frr_the_members_are_credited_to_the_host() {
    needs!("root", ISISD, "tshark");
    // Here FRR is the host's own routing daemon, and A shares its namespace.
    let (host, far, b) = (&Host::default(), &Host::default(), &Host::default());
    (0..2).for_each(|index| host.cable(&format!("m{index}"), far, &format!("p{index}")));
    uplink(host, host, "toa", 1);
    uplink(b, host, "tob", 2);
    let heard = Wire::hearing(host, "toa");
    let frr = Frr::start(host, &frr::config(0x99, &["toa", "tob"], "isis metric 0", ""));
    let advertiser =
        Daemon::configured(host, &A.replace("hostname = 'a'", "alias = '0000.0000.0099'"), "");
    let _observer = Daemon::configured(b, B, "");
    let members = until(
        || b.show("members"),
        |members| rows(members).len() == 2 && members[0]["originator"] == "0000.0000.0099",
    );
    assert_eq!(members[0]["advertised_by"], "0000.0000.000a");
    let lsps = b.show("lsps --router 0000.0000.000a");
    assert_eq!(json!([lsps[0]["alias"], lsps[0]["overload"]]), json!(["0000.0000.0099", null]));
    let detail = frr.ask("show isis database detail 0000.0000.000a.00-00");
    assert_eq!(
        detail
            .lines()
            .filter(|line| line.contains("Reachability"))
            .map(str::trim)
            .collect::<Vec<_>>(),
        ["Extended Reachability: 0000.0000.0099.00 (Metric: 16777214)"]
    );
    far.ip("link set p1 down");
    becomes(|| b.link_ids("--router 0000.0000.0099"), [1]);
    assert!(
        !advertiser.stop().contains("L2 0000.0000.000a ->"),
        "no member was ever credited to the second id"
    );
    assert_tshark_approves(&heard);
}
