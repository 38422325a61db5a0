//! The configuration file's tables.

mod keys;
mod listen;
mod net;
mod probe;
mod validate;

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    num::NonZeroU16,
    path::PathBuf,
    time::Duration,
};

use isis_common::{ids::SystemId, layout::capacity, wire::stamp};
pub use listen::{DEFAULT_LISTEN, parse_listen};
pub use net::{Net, NetError};
pub use probe::{ProbeConfig, ProbeMethod};
use serde::Deserialize;

pub use super::subnet::ConfiguredAddress;
use crate::protocol::{
    auth::Keys,
    bundle::{Parent, attributes::Attributes},
};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub interfaces: Vec<String>,
    /// Mirror ports, whose frames are dropped once they have been read.
    pub mirrors: Vec<String>,
    /// Wait for interfaces that do not exist yet, instead of failing.
    pub wait: bool,
    pub system_id: Option<SystemId>,
    #[serde(with = "humantime_serde")]
    pub settle: Duration,
    #[serde(deserialize_with = "listen::deserialize")]
    pub listen: SocketAddr,
    pub mode: Mode,
    pub state_dir: Option<PathBuf>,
    #[serde(with = "humantime_serde")]
    pub save_interval: Duration,
    /// Export a series for each remote member.
    pub member_metrics: bool,
    /// The same for each link.
    pub link_metrics: bool,
    /// Whether a bond's neighbour should advertise its members. By default that depends on whether
    /// there is any sign of IS-IS.
    pub expect_members: Option<bool>,
    /// Findings that are intended: a code, or a code, a colon and a subject.
    pub ignore: Vec<String>,
    /// For each bundle that has none of its own.
    pub probe: Option<ProbeConfig>,
    /// The UDP port on which the bundles with `reflect` answer.
    pub reflector_port: NonZeroU16,
    pub capacity: Capacity<Option<u32>>,
    #[serde(rename = "bundle")]
    pub bundles: Vec<BundleConfig>,
    #[serde(rename = "key")]
    key_tables: Vec<keys::KeyTable>,
    #[serde(skip)]
    pub keys: Keys,
    pub speaker: Option<SpeakerConfig>,
    pub steering: Option<SteeringConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            mirrors: Vec::new(),
            wait: false,
            system_id: None,
            settle: Duration::from_secs(10),
            listen: DEFAULT_LISTEN,
            mode: Mode::Auto,
            state_dir: None,
            save_interval: Duration::from_secs(60),
            member_metrics: false,
            link_metrics: false,
            expect_members: None,
            ignore: Vec::new(),
            probe: None,
            reflector_port: const { NonZeroU16::new(stamp::PORT).unwrap() },
            capacity: Capacity::default(),
            bundles: Vec::new(),
            key_tables: Vec::new(),
            keys: Keys::default(),
            speaker: None,
            steering: None,
        }
    }
}

impl Config {
    /// The interfaces that must exist at start-up, unless `wait` is set.
    pub fn required_interfaces(&self) -> impl Iterator<Item = &str> {
        let speaker = self.speaker.iter().map(|speaker| &speaker.interface);
        self.interfaces
            .iter()
            .chain(&self.mirrors)
            .chain(speaker)
            .chain(self.steering.iter().flat_map(|steering| &steering.from))
            .map(String::as_str)
    }

    /// The names in `[[bundle]]` tables, which are always waited for.
    pub fn bundle_interfaces(&self) -> impl Iterator<Item = &str> {
        self.bundles
            .iter()
            .flat_map(|bundle| bundle.members.iter().chain([&bundle.name]))
            .map(String::as_str)
    }

    /// A mirror port that is also named for another use.
    pub fn mirror_in_use(&self) -> Option<&str> {
        let times_named = |name: &str| {
            self.required_interfaces()
                .chain(self.bundle_interfaces())
                .filter(|&other| other == name)
                .count()
        };
        let times_mirrored =
            |name: &str| self.mirrors.iter().filter(|other| *other == name).count();
        self.mirrors
            .iter()
            .map(String::as_str)
            .find(|name| times_named(name) > times_mirrored(name))
    }

    /// Whether no interface is named anywhere.
    pub fn watches_every_bond(&self) -> bool {
        self.required_interfaces().chain(self.bundle_interfaces()).next().is_none()
    }

    /// Whether `name` is a bundle with listed members, which need not be an interface.
    pub fn declares(&self, name: &str) -> bool {
        self.bundles.iter().any(|bundle| bundle.name == name && !bundle.members.is_empty())
    }

    /// Whether a bundle should have an IS-IS neighbour that advertises its members. `None` if the
    /// configuration does not speak of IS-IS.
    pub fn expects_isis(&self, bundle: &BundleConfig) -> Option<bool> {
        let is_implied = self.system_id.is_some()
            || self.speaker.is_some()
            || !self.keys.0.is_empty()
            || bundle.neighbor.is_some()
            || bundle.neighbor_parent.is_some()
            || !bundle.neighbor_link_ids.is_empty();
        bundle.expect_members.or(self.expect_members).or(is_implied.then_some(true))
    }

    /// The entries of `ignore`, each as a code and perhaps a subject.
    pub fn ignored(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.ignore.iter().map(|entry| match entry.split_once(':') {
            Some((code, subject)) => (code.trim(), Some(subject.trim())),
            None => (entry.trim(), None),
        })
    }

    pub fn probes(&self) -> impl Iterator<Item = &ProbeConfig> {
        self.probe.iter().chain(self.bundles.iter().flat_map(|bundle| &bundle.probe))
    }

    /// The system ids that are known to be this host's.
    pub fn own_ids(&self) -> impl Iterator<Item = SystemId> {
        self.speaker
            .iter()
            .flat_map(|speaker| [Some(speaker.net.system), speaker.alias])
            .chain([self.system_id])
            .flatten()
    }

    pub fn is_own(&self, system: SystemId) -> bool {
        self.own_ids().any(|own| own == system)
    }
}

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(feature = "program", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Native XDP where the driver attaches it without harm, and otherwise TC
    Auto,
    /// XDP in the driver, which may reset each link in turn and limit its MTU
    Native,
    /// XDP in the stack, which turns GRO off
    Generic,
    /// TC ingress, which leaves the one XDP hook of a port and its bond to others
    Tc,
}

/// A number for each of the database's maps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Capacity<T: Default> {
    pub lsps: T,
    pub members: T,
    pub sids: T,
    pub octets: T,
}

impl<T: Copy + Default> Capacity<T> {
    pub fn named(&self) -> [(&'static str, T); 4] {
        [
            ("lsps", self.lsps),
            ("members", self.members),
            ("sids", self.sids),
            ("octets", self.octets),
        ]
    }
}

impl Capacity<u32> {
    pub const DEFAULT: Self = Self {
        lsps: capacity::LSPS as u32,
        members: capacity::MEMBERS as u32,
        sids: capacity::SIDS as u32,
        octets: capacity::OCTETS as u32,
    };
}

impl Capacity<Option<u32>> {
    pub fn or(&self, other: Capacity<u32>) -> Capacity<u32> {
        Capacity {
            lsps: self.lsps.unwrap_or(other.lsps),
            members: self.members.unwrap_or(other.members),
            sids: self.sids.unwrap_or(other.sids),
            octets: self.octets.unwrap_or(other.octets),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BundleConfig {
    pub name: String,
    /// Empty for a bond, whose driver tells its members.
    pub members: Vec<String>,
    pub neighbor: Option<SystemId>,
    /// Which of the neighbour's parallel bundles this is.
    pub neighbor_parent: Option<Parent>,
    /// The neighbour's link id for each port.
    pub neighbor_link_ids: BTreeMap<String, u32>,
    /// In place of the top level's.
    pub expect_members: Option<bool>,
    pub vlan: Option<u16>,
    pub advertise: bool,
    pub parent: Option<Parent>,
    pub link_ids: BTreeMap<String, u32>,
    pub attributes: Attributes,
    /// Ours, for probes and the reflector.
    pub address: Option<ConfiguredAddress>,
    pub probe: Option<ProbeConfig>,
    pub reflect: bool,
}

impl BundleConfig {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SpeakerConfig {
    pub interface: String,
    pub net: Net,
    pub hostname: Option<String>,
    #[serde(default = "SpeakerConfig::default_level")]
    pub level: u8,
    /// The router on whose behalf the speaker advertises (RFC 5311).
    pub alias: Option<SystemId>,
    pub router_id: Option<IpAddr>,
    #[serde(default = "SpeakerConfig::default_hello_interval", with = "humantime_serde")]
    pub hello_interval: Duration,
    #[serde(default = "SpeakerConfig::default_lifetime", with = "humantime_serde")]
    pub lsp_lifetime: Duration,
    #[serde(default = "SpeakerConfig::default_lsp_size")]
    pub lsp_size: u16,
    /// Whether purges carry TLV 13, which routers from before RFC 6233 refuse under an HMAC.
    #[serde(default = "SpeakerConfig::default_purge_originator")]
    pub purge_originator: bool,
}

impl SpeakerConfig {
    fn default_level() -> u8 {
        2
    }

    fn default_hello_interval() -> Duration {
        Duration::from_secs(3)
    }

    fn default_lifetime() -> Duration {
        Duration::from_secs(1200)
    }

    fn default_purge_originator() -> bool {
        true
    }

    fn default_lsp_size() -> u16 {
        1492
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SteeringConfig {
    pub from: Vec<String>,
    /// The first and the last.
    pub labels: [u32; 2],
}
