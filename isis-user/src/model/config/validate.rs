//! The rules that a configuration must meet.

use std::{collections::BTreeSet, net::IpAddr, path::Path, time::Duration};

use anyhow::Result;
use isis_common::{
    layout::capacity,
    wire::{echo, mpls::LABEL_MASK},
};

use super::{BundleConfig, Config, ProbeConfig, SpeakerConfig, SteeringConfig};
use crate::protocol::{
    auth::Secret,
    bundle::{self, Bundle, BundleMember},
};

const MAX_CAPACITY: u32 = 1 << 26;
/// Labels 0 to 15 are reserved (RFC 3032).
const FIRST_LABEL: u32 = 16;

/// What is wrong, and the dotted path of the key that it is wrong with.
pub struct Fault {
    pub path: String,
    pub cause: String,
}

fn require(holds: bool, path: &str, cause: impl ToString) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault { path: path.to_owned(), cause: cause.to_string() }) }
}

impl Config {
    /// Resolves the keys and the paths, which start from `folder`, and checks the rest.
    pub fn validate(
        &mut self,
        folder: &Path,
        read_secret: fn(&Path) -> Result<Secret>,
    ) -> Result<(), Fault> {
        for (index, table) in std::mem::take(&mut self.key_tables).iter().enumerate() {
            self.keys.0.push(table.resolve(|file| read_secret(&folder.join(file))).map_err(
                |error| Fault { path: format!("key.{index}"), cause: format!("{error:#}") },
            )?);
        }
        self.state_dir = self.state_dir.as_ref().map(|state_dir| folder.join(state_dir));
        check_names(&self.interfaces, "interfaces")?;
        check_names(&self.mirrors, "mirrors")?;
        require(
            self.save_interval >= Duration::from_secs(1),
            "save_interval",
            "`save_interval` is at least 1s",
        )?;
        require(
            self.reflector_port.get() != echo::PORT,
            "reflector_port",
            format!("`reflector_port` cannot be {}, because echo probes use that port", echo::PORT),
        )?;
        for (name, entries) in self.capacity.named() {
            require(
                entries.is_none_or(|entries| (1..=MAX_CAPACITY).contains(&entries)),
                &format!("capacity.{name}"),
                format!("a capacity is from 1 to {MAX_CAPACITY}"),
            )?;
        }
        for (index, bundle) in self.bundles.iter().enumerate() {
            self.check_bundle(bundle, &self.bundles[..index]).map_err(|fault| Fault {
                path: format!("bundle.{index}.{}", fault.path),
                ..fault
            })?;
        }
        self.probe.iter().try_for_each(check_probe)?;
        self.speaker.iter().try_for_each(check_speaker)?;
        self.steering.iter().try_for_each(|steering| self.check_steering(steering))
    }

    fn check_bundle(&self, bundle: &BundleConfig, earlier: &[BundleConfig]) -> Result<(), Fault> {
        require(!bundle.name.is_empty(), "name", "a bundle needs a `name`")?;
        check_names([&bundle.name], "name")?;
        check_names(&bundle.members, "members")?;
        require(
            earlier.iter().all(|other| other.name != bundle.name),
            "name",
            format!("there is already a bundle {}", bundle.name),
        )?;
        let mut members: BTreeSet<&String> =
            earlier.iter().flat_map(|other| &other.members).collect();
        for member in &bundle.members {
            require(
                members.insert(member),
                "members",
                format!("{member} is listed twice; a link is a member of one bundle"),
            )?;
        }
        for (key, ids) in
            [("link_ids", &bundle.link_ids), ("neighbor_link_ids", &bundle.neighbor_link_ids)]
        {
            require(
                ids.values().collect::<BTreeSet<_>>().len() == ids.len(),
                key,
                "two ports have the same link id",
            )?;
            let stranger = ids
                .keys()
                .find(|port| !bundle.members.is_empty() && !bundle.members.contains(port));
            require(
                stranger.is_none(),
                key,
                format!(
                    "{} is not among the bundle's members",
                    stranger.map_or("", String::as_str)
                ),
            )?;
        }
        let reused = bundle.link_ids.values().any(|id| {
            earlier.iter().flat_map(|other| other.link_ids.values()).any(|other| other == id)
        });
        require(!reused, "link_ids", "another bundle's port has the same link id")?;
        require(
            bundle.vlan.is_none_or(|vlan| (1..=4094).contains(&vlan)),
            "vlan",
            "a VLAN id is from 1 to 4094",
        )?;
        let is_own = self.own_ids().any(|own| bundle.neighbor == Some(own));
        require(
            !is_own,
            "neighbor",
            "`neighbor` is this host's own system id; give that of the router at the far end",
        )?;

        bundle.probe.iter().try_for_each(check_probe)?;
        if let Some((probe, ours)) =
            bundle.probe.as_ref().or(self.probe.as_ref()).zip(bundle.address)
        {
            let (is_reflected, ours) = (probe.method.is_reflected(), ours.address);
            require(
                is_reflected || !matches!(ours, IpAddr::V6(ipv6) if ipv6.is_unicast_link_local()),
                "address",
                "no router sends an echo back to a link-local address; give another `address`",
            )?;
            require(
                !is_reflected || probe.peer.is_none_or(|peer| peer.is_ipv4() == ours.is_ipv4()),
                "address",
                "`address` and `probe.peer` must be of one family",
            )?;
        }

        let mut sample = Bundle::new(Default::default());
        sample
            .members
            .push(BundleMember { attributes: bundle.attributes.clone(), ..BundleMember::new(1) });
        bundle::encode(&[sample]).map(drop).or_else(|error| require(false, "attributes", error))
    }

    fn check_steering(&self, steering: &SteeringConfig) -> Result<(), Fault> {
        let [first, last] = steering.labels;
        check_names(&steering.from, "steering.from")?;
        require(
            !steering.from.is_empty(),
            "steering.from",
            "`from` is empty; list the ports whose labels are to be obeyed",
        )?;
        require(
            FIRST_LABEL <= first && first <= last && last <= LABEL_MASK,
            "steering.labels",
            format!("`labels` is [first, last], from {FIRST_LABEL} to {LABEL_MASK}"),
        )?;
        require(
            self.speaker.is_some(),
            "steering",
            "[steering] needs a [speaker] to advertise its labels",
        )?;
        let advertised = || self.bundles.iter().filter(|bundle| bundle.advertise);
        require(
            advertised().next().is_some(),
            "steering",
            "[steering] needs a [[bundle]] with `advertise = true`",
        )?;
        let (members, labels) = (
            advertised().map(|bundle| bundle.members.len()).sum::<usize>(),
            (last - first + 1) as usize,
        );
        require(
            members <= capacity::STEERED_MEMBERS,
            "steering",
            format!("at most {} members can be steered to", capacity::STEERED_MEMBERS),
        )?;
        require(
            2 * members <= labels,
            "steering.labels",
            format!(
                "the label range is exhausted: it has {labels} labels, and the members need {}; widen `labels`",
                2 * members
            ),
        )
    }
}

fn check_names<'a>(names: impl IntoIterator<Item = &'a String>, path: &str) -> Result<(), Fault> {
    let is_sound = |name: &str| {
        !name.is_empty()
            && name.len() < 128
            && !name.contains(|c: char| c.is_whitespace() || c.is_control() || c == '/')
    };
    names.into_iter().try_for_each(|name| {
        require(
            is_sound(name),
            path,
            format!("{name:?} is not an interface name; list each name in quotes of its own"),
        )
    })
}

fn check_probe(probe: &ProbeConfig) -> Result<(), Fault> {
    require(
        (Duration::from_millis(10)..=Duration::from_secs(10)).contains(&probe.full_rate_interval()),
        "probe.interval",
        "`interval` is from 10ms to 10s",
    )?;
    require(
        probe.source.is_none_or(|source| {
            let is_link_local =
                matches!(source, IpAddr::V6(source) if source.is_unicast_link_local());
            !source.is_unspecified()
                && !source.is_multicast()
                && !source.is_loopback()
                && !is_link_local
        }),
        "probe.source",
        "`source` is an address of this host that a router can forward, such as one on `lo`",
    )?;
    require(probe.port != 0, "probe.port", "`port` is from 1 to 65535")?;
    require(
        probe.peer.is_none_or(|peer| {
            !peer.is_unspecified() && !peer.is_multicast() && !peer.is_loopback()
        }),
        "probe.peer",
        "`peer` is the address of the router at the far end",
    )?;
    require(
        (Duration::from_secs(1).max(probe.full_rate_interval())..=probe.advertise_every)
            .contains(&probe.average_over),
        "probe.average_over",
        "`average_over` is at least 1s and `interval`, and at most `advertise_every`",
    )?;
    require(
        probe.anomalous_delay.is_none_or(|delay| !delay.is_zero()),
        "probe.anomalous_delay",
        "`anomalous_delay` is above 0; leave it out for no threshold",
    )?;
    require(
        probe.anomalous_loss_percent > 0.0 && probe.anomalous_loss_percent <= 100.0,
        "probe.anomalous_loss_percent",
        "`anomalous_loss_percent` is above 0, and at most 100",
    )
}

fn check_speaker(speaker: &SpeakerConfig) -> Result<(), Fault> {
    let seconds = |range: std::ops::RangeInclusive<u64>, duration: Duration| {
        range.contains(&duration.as_secs())
    };
    check_names([&speaker.interface], "speaker.interface")?;
    require(matches!(speaker.level, 1 | 2), "speaker.level", "`level` is 1 or 2")?;
    require(
        speaker.hostname.as_ref().is_none_or(|name| (1..=255).contains(&name.len())),
        "speaker.hostname",
        "`hostname` has 1 to 255 bytes",
    )?;
    require(
        speaker.alias != Some(speaker.net.system),
        "speaker.alias",
        "`alias` is the routing daemon's system id, and `net` needs another",
    )?;
    require(
        seconds(1..=600, speaker.hello_interval),
        "speaker.hello_interval",
        "`hello_interval` is from 1s to 10m",
    )?;
    require(
        seconds(4..=65535, speaker.lsp_lifetime),
        "speaker.lsp_lifetime",
        "`lsp_lifetime` is from 4s to 65535s",
    )?;
    require(
        (640..=9216).contains(&speaker.lsp_size),
        "speaker.lsp_size",
        "`lsp_size` is from 640 to 9216",
    )
}
