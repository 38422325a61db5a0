//! `cargo xtask picture`: the real daemon's page, with one member of its bond dropping traffic and
//! a made-up domain behind it. Writes the page and its screenshots into a folder.

use std::{fs, path::PathBuf, thread, time::Duration};

use isis_tests::{
    becomes,
    browser::Browser,
    bundle::{MEMBERS, Routed},
    daemon::{ADDRESS, Daemon},
    domain::Domain,
    frames::hello_to,
    wire::Wire,
};
use nix::{
    sched::{CloneFlags, unshare},
    unistd::sethostname,
};

const HOST: u32 = 0xaa;
const NAMES: [&str; 10] =
    ["leaf1", "spine1", "spine2", "core1", "core2", "edge1", "edge2", "peer1", "cache1", "leaf2"];

fn domain() -> Domain {
    let mut domain = Domain::default();
    (1..).zip(NAMES).for_each(|(router, name)| domain.name(router, name));
    domain.join([HOST, 1], 3, 10.0);
    for routers in [[1, 2], [1, 3], [2, 4], [3, 5], [4, 5], [4, 6], [5, 7]] {
        domain.join(routers, if routers[0] == 1 { 2 } else { 4 }, 100.0);
    }
    for routers in [[6, 7], [6, 8], [7, 9], [7, 8], [10, 2], [10, 3]] {
        domain.join(routers, 0, 100.0);
    }
    domain
}

fn main() {
    let folder = PathBuf::from(std::env::args_os().nth(1).expect("give a folder"));
    // The page bears its host's name, which is not to be this machine's.
    unshare(CloneFlags::CLONE_NEWUTS).and_then(|()| sethostname("host1")).unwrap();
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    let ties = "neighbor_link_ids = { eth0 = 17001, eth1 = 17002, eth2 = 17003 }";
    let _daemon = Daemon::configured(host, &format!("settle = '1s'\n{table}{ties}"), "--probe");
    let (wires, mut domain) = (MEMBERS.map(|port| Wire::sending(router, port)), domain());
    wires.iter().for_each(|wire| _ = wire.send(&hello_to(1, HOST)));
    wires[0].send_all(&domain.flood());
    host.await_probes(["up"; 3]);
    let browser = Browser::start(host);

    // The pauses give each member a history.
    thread::sleep(Duration::from_secs(35));
    domain.join([2, 4], 3, 100.0);
    domain.withdraw([7, 9]);
    wires[0].send_all(&domain.flood());
    lab.break_member(2, "out", "");
    host.await_probes(["up", "up", "down out"]);
    becomes(|| host.check().0, 2);
    thread::sleep(Duration::from_secs(15));

    fs::write(folder.join("page.html"), host.fetch("/?saved")).unwrap();
    for (name, scheme, width) in
        [("light", "light", 1200), ("dark", "dark", 1200), ("phone", "light", 390)]
    {
        browser.prefer(scheme);
        browser.resize(width, 900);
        browser.open(&format!("http://{ADDRESS}/"));
        let bottom = browser
            .eval("Math.ceil(document.querySelector('#domain').getBoundingClientRect().bottom)");
        browser.resize(width, bottom.as_u64().unwrap() as u32 + 16);
        fs::write(folder.join(format!("{name}.png")), browser.screenshot()).unwrap();
    }
}
