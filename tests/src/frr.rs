//! FRR's zebra, isisd and bfdd, from Debian, on a host of their own.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader, Read, Write},
    os::unix::{fs::PermissionsExt, net::UnixStream},
};

use nix::sys::signal::Signal;

use crate::{
    frames::{self, Auth, Octets, system_text},
    host::{Host, Process},
    until,
    wire::Wire,
};

pub const ISISD: &str = "/usr/lib/frr/isisd";

pub struct Frr {
    host: Host,
    pub isisd: Process,
    _zebra: Process,
}

/// A level 2 router with point-to-point interfaces. `on_interface` and `on_router` are more lines for each.
pub fn config(router: u32, interfaces: &[&str], on_interface: &str, on_router: &str) -> String {
    let interface = |name| {
        format!(
            "interface {name}\n ip router isis lab\n isis network point-to-point\n isis hello-interval 1\n isis csnp-interval 2\n isis psnp-interval 1\n {on_interface}\n!\n"
        )
    };
    let router = format!(
        "router isis lab\n is-type level-2-only\n lsp-gen-interval 1\n no hostname dynamic\n {on_router}\n net 49.0001.{}.00\n!\n",
        system_text(router)
    );
    router + &interfaces.iter().map(interface).collect::<String>()
}

fn launch(host: &Host, daemon: &str) -> Process {
    let files = format!(
        "-f /run/frr/{daemon}.conf -i /run/frr/{daemon}.pid -z /run/frr/zserv --vty_socket /run/frr -P 0 --log stdout --log-level warnings"
    );
    let process = host.spawn(host.command(format!("/usr/lib/frr/{daemon}")).args(files.split(' ')));
    until(
        || host.enter(|| UnixStream::connect(format!("/run/frr/{daemon}.vty")).is_ok()),
        |&ready| ready,
    );
    process
}

impl Frr {
    pub fn start(host: &Host, config: &str) -> Self {
        host.enter(|| {
            fs::create_dir_all("/run/frr").unwrap();
            fs::set_permissions("/run/frr", fs::Permissions::from_mode(0o777)).unwrap();
            // FRR writes crash logs there, which are not to land on the real machine.
            nix::mount::mount(
                Some("tmpfs"),
                "/var/tmp",
                Some("tmpfs"),
                nix::mount::MsFlags::empty(),
                None::<&str>,
            )
            .unwrap();
            for (name, text) in [("zebra", ""), ("isisd", config)] {
                fs::write(format!("/run/frr/{name}.conf"), text).unwrap();
            }
        });
        Self { host: host.clone(), _zebra: launch(host, "zebra"), isisd: launch(host, "isisd") }
    }

    /// Router 1, which runs IS-IS on `tob` and holds `count` typical LSPs, fed to it from `feeder`.
    pub fn loaded(host: &Host, feeder: &Host, count: u32) -> Self {
        host.cable("feed", feeder, "feeder");
        host.ip("address add 10.0.9.1/24 dev feed");
        let frr = Self::start(host, &config(1, &["feed", "tob"], "", ""));
        let wire = Wire::sending(feeder, "feeder");
        frr.befriend(&wire, 9, [10, 0, 9, 2]);
        let lsps: Vec<Octets> =
            (0..count).map(|index| frames::typical(0x1000 + index, 1, 8).frame()).collect();
        until(|| (frr.feed(&wire, &lsps), frr.database().len()).1, |&held| held > count as usize);
        frr
    }

    /// Sends frames no faster than isisd reads them, since its socket holds only a few.
    pub fn feed(&self, wire: &Wire, frames: &[Octets]) {
        let queued = || {
            let sockets =
                fs::read_to_string(format!("/proc/{}/net/packet", self.isisd.id())).unwrap();
            sockets.lines().skip(1).any(|socket| socket.split_whitespace().nth(6) != Some("0"))
        };
        for burst in frames.chunks(32) {
            wire.send_all(burst);
            (0..10_000)
                .take_while(|_| queued())
                .for_each(|_| std::thread::sleep(std::time::Duration::from_micros(200)));
        }
    }

    pub fn add_bfdd(&self, config: &str) -> Process {
        self.host.enter(|| fs::write("/run/frr/bfdd.conf", config).unwrap());
        launch(&self.host, "bfdd")
    }

    pub fn restart(&mut self) {
        self.isisd.end(Signal::SIGKILL);
        self.isisd = launch(&self.host, "isisd");
    }

    /// Speaks vtysh's protocol: a command ends in a zero, and its answer in three and a status.
    pub fn converse(&self, daemon: &str, commands: &[&str]) -> String {
        let vty = self.host.enter(|| UnixStream::connect(format!("/run/frr/{daemon}.vty")));
        let (mut vty, mut answer) = (BufReader::new(vty.unwrap()), Vec::new());
        for command in commands {
            vty.get_mut().write_all(format!("{command}\0").as_bytes()).unwrap();
            vty.read_until(0, &mut answer).unwrap();
            vty.read_exact(&mut [0; 3]).unwrap();
        }
        String::from_utf8_lossy(&answer).replace('\0', "")
    }

    pub fn ask(&self, question: &str) -> String {
        self.converse("isisd", &[question])
    }

    #[track_caller]
    pub fn configure(&self, daemon: &str, lines: &[&str]) {
        let complaints =
            self.converse(daemon, &[&["enable", "configure terminal"], lines].concat());
        assert_eq!(complaints, "");
    }

    pub fn adjacencies_up(&self) -> usize {
        self.ask("show isis neighbor")
            .lines()
            .filter(|line| line.split_whitespace().any(|word| word == "Up"))
            .count()
    }

    /// The sequence number and checksum of each live LSP in `show isis database`.
    pub fn database(&self) -> BTreeMap<String, (u64, u64)> {
        let entry = |line: &str| {
            let words: Vec<&str> = line.split_whitespace().filter(|&word| word != "*").collect();
            let [id, _, sequence, checksum, lifetime, _] = words[..] else { return None };
            let number = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
            Some((
                id.to_owned(),
                (
                    number(sequence)
                        .filter(|&sequence| sequence != 0 && !lifetime.starts_with('('))?,
                    number(checksum)?,
                ),
            ))
        };
        self.ask("show isis database").lines().filter_map(entry).collect()
    }

    /// Forms an adjacency as `router`, so that FRR takes LSPs from that wire.
    pub fn befriend(&self, wire: &Wire, router: u32, address: [u8; 4]) {
        let before = self.adjacencies_up();
        let hello: Octets = frames::hello(
            router,
            3000,
            &[frames::three_way(1, None), frames::tlv(132, &address)],
            Auth::None,
        );
        until(|| (wire.send(&hello), self.adjacencies_up()).1, |&up| up > before);
    }
}

impl Host {
    /// The live LSPs in `show lsps`, in the form of [`Frr::database`].
    pub fn database(&self) -> BTreeMap<String, (u64, u64)> {
        let lsps = self.show("lsps");
        let live = crate::daemon::rows(&lsps).iter().filter(|lsp| lsp["purged"] == false);
        live.map(|lsp| {
            (
                lsp["lsp_id"].as_str().unwrap().to_owned(),
                (lsp["sequence"].as_u64().unwrap(), lsp["checksum"].as_u64().unwrap()),
            )
        })
        .collect()
    }
}
