//! Resetting links one at a time, when changing XDP on a port would reset its link.

use std::{io, thread, time::Duration};

use anyhow::{Result, bail};
use tracing::{info, warn};

use crate::{
    decision::hook::pacing::{Cover, PATIENCE, Pacing, RecoveryState, Turn, Usage},
    edge::{clock, netlink::links::Links},
    model::{
        interface::{IfIndex, Interface},
        time::SECOND,
        topology::Topology,
    },
    presentation::text::printable,
    shell::daemon::systemd,
};

const POLL: Duration = Duration::from_millis(50);

pub struct Pacer {
    links: Links,
    pacing: Pacing,
    /// The ports of each bundle. For a bundle that is not a Linux bond, only the configuration
    /// tells them.
    bundles: Vec<Vec<IfIndex>>,
    /// The name of the port that was reset last, and its usage before the reset.
    last_reset: (String, Usage),
}

impl Pacer {
    pub fn new() -> io::Result<Self> {
        let (pacing, bundles, last_reset) = Default::default();
        Ok(Self { links: Links::open()?, pacing, bundles, last_reset })
    }

    pub fn follow(&mut self, topology: &Topology) {
        let bundles = topology.bundles.iter();
        self.bundles = bundles
            .map(|bundle| bundle.ports.iter().filter_map(|port| port.ifindex()).collect())
            .collect();
    }

    /// The port as it is this moment.
    fn read(&mut self, ifindex: IfIndex) -> io::Result<Option<(Interface, Usage)>> {
        let Some(port) = self.links.by_index(ifindex)? else { return Ok(None) };
        let bond = port
            .bond_port
            .map(|membership| self.links.by_index(membership.bond))
            .transpose()?
            .flatten();
        let usage = Usage::of(&port, bond.as_ref());
        Ok(Some((port, usage)))
    }

    fn backup_for(&mut self, port: &Interface, usage: Usage) -> io::Result<Cover> {
        if usage == Usage::Unused {
            return Ok(Cover::Needless);
        }
        let siblings: Vec<IfIndex> = match port.bond_port {
            Some(membership) => {
                self.links.members(membership.bond)?.iter().map(|member| member.index).collect()
            }
            None => self
                .bundles
                .iter()
                .filter(|bundle| bundle.contains(&port.index))
                .flatten()
                .copied()
                .collect(),
        };
        let mut cover = Cover::None;
        for sibling in siblings.into_iter().filter(|&sibling| sibling != port.index) {
            match self.read(sibling)? {
                Some((_, sibling_usage)) if sibling_usage >= usage => return Ok(Cover::BySibling),
                Some((sibling, _)) if sibling.admin_up => cover = Cover::SiblingsDown,
                _ => {}
            }
        }
        Ok(cover)
    }

    /// Whether the port may be reset now. If so, the caller must reset it at once.
    pub fn admits(&mut self, ifindex: IfIndex) -> io::Result<bool> {
        let Some((port, usage)) = self.read(ifindex)? else { return Ok(true) };
        let cover = self.backup_for(&port, usage)?;
        let name = printable(&port.name);
        match self.pacing.ask(ifindex, cover, clock::now()) {
            Turn::Wait => return Ok(false),
            Turn::Go if cover == Cover::Needless => return Ok(true),
            Turn::Go => info!("changing XDP on {name}, which may reset its link for some seconds"),
            Turn::GoAsLastLink => warn!(
                "changing XDP on {name}, which may reset its link; it is the last usable link, so its traffic stops until it is back"
            ),
        }
        self.last_reset = (name.into_owned(), usage);
        Ok(true)
    }

    /// Whether no port is recovering. Fails once if the port that was reset last has not come back
    /// in time.
    pub fn is_settled(&mut self) -> Result<bool> {
        let Some(ifindex) = self.pacing.recovering() else { return Ok(true) };
        let is_ready = self.read(ifindex)?.is_none_or(|(_, usage)| usage >= self.last_reset.1);
        match self.pacing.observe(is_ready, clock::now()) {
            RecoveryState::Overdue => bail!(
                "{} is not usable {} s after XDP was changed on it; see to that link first",
                self.last_reset.0,
                PATIENCE / SECOND
            ),
            progress => Ok(progress == RecoveryState::Settled),
        }
    }

    /// Sleeps briefly during start-up or exit. Returns whether no port is recovering.
    pub fn pause(&mut self) -> Result<bool> {
        systemd::ask_for_time();
        thread::sleep(POLL);
        self.is_settled()
    }

    pub fn await_recovery(&mut self) -> Result<()> {
        while self.pacing.recovering().is_some() {
            self.pause()?;
        }
        Ok(())
    }
}
