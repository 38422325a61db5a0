//! Taking turns at what resets a link.

use std::{io, thread, time::Duration};

use anyhow::{Result, bail};
use tracing::{info, warn};

use crate::{
    decision::hook::pacing::{Cover, PATIENCE, Pacing, Progress, Turn, Usage},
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
    /// The ports of each bundle, which only the configuration tells of those that are no bond.
    bundles: Vec<Vec<IfIndex>>,
    /// Its name, and how far it was in use.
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
        let bond = port.bond_port.map(|its| self.links.by_index(its.bond)).transpose()?.flatten();
        let usage = Usage::of(&port, bond.as_ref());
        Ok(Some((port, usage)))
    }

    fn cover(&mut self, port: &Interface, usage: Usage) -> io::Result<Cover> {
        if usage == Usage::Unused {
            return Ok(Cover::Needless);
        }
        let siblings: Vec<IfIndex> = match port.bond_port {
            Some(its) => self.links.members(its.bond)?.iter().map(|member| member.index).collect(),
            None => self
                .bundles
                .iter()
                .filter(|its| its.contains(&port.index))
                .flatten()
                .copied()
                .collect(),
        };
        let mut cover = Cover::None;
        for sibling in siblings.into_iter().filter(|&sibling| sibling != port.index) {
            match self.read(sibling)? {
                Some((_, its)) if its >= usage => return Ok(Cover::BySibling),
                Some((sibling, _)) if sibling.admin_up => cover = Cover::SiblingsDown,
                _ => {}
            }
        }
        Ok(cover)
    }

    /// Whether the port may be reset now. If so, it is taken to be.
    pub fn admits(&mut self, ifindex: IfIndex) -> io::Result<bool> {
        let Some((port, usage)) = self.read(ifindex)? else { return Ok(true) };
        let cover = self.cover(&port, usage)?;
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

    /// Whether no port is recovering. Fails, once, if the last that was reset has not come back.
    pub fn is_settled(&mut self) -> Result<bool> {
        let Some(ifindex) = self.pacing.recovering() else { return Ok(true) };
        let is_ready = self.read(ifindex)?.is_none_or(|(_, usage)| usage >= self.last_reset.1);
        match self.pacing.observe(is_ready, clock::now()) {
            Progress::Overdue => bail!(
                "{} is not usable {} s after XDP was changed on it; see to that link first",
                self.last_reset.0,
                PATIENCE / SECOND
            ),
            progress => Ok(progress == Progress::Settled),
        }
    }

    /// Lets some time pass during start-up or exit, and then says whether no port is recovering.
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
