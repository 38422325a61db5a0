//! Keeping the right program on each port, as ports come, go and change, and as others meddle.

pub mod monitor;
mod pacer;
mod placer;
mod survey;
mod verify;

use std::{collections::BTreeMap, path::Path, sync::Arc};

use anyhow::{Result, anyhow, bail};
use tracing::{info, warn};

use self::{
    placer::{Placed, Placer},
    verify::Verifier,
};
use crate::{
    edge::{
        bpf::{
            attach::{Attacher, unpin_all},
            pins::PinFolder,
            programs::Programs,
        },
        clock,
    },
    model::{
        attachment::{Attachment, Damage, Hook, Obstacle, PortReport, Reason},
        config::{Config, Mode},
        interface::{IfIndex, Interface},
        time::{Nanos, SECOND},
        topology::Topology,
    },
    presentation::{finding::attachment as words, text::printable},
};

const RETRY: Nanos = 5 * SECOND;

struct Port {
    attachment: Attachment,
    /// What was found done to it, and is not yet restored.
    damage: Option<Damage>,
    /// When it was last known to have the program; 0 if this daemon never knew.
    verified_at: Nanos,
    /// After a failure: when to try again, unless the MTU changes from this first.
    retry: Option<(Nanos, u32)>,
    has_idle_xdp: bool,
    logged: Option<(Hook, Reason)>,
}

impl Port {
    fn fail(&mut self, cause: String, mtu: u32) {
        (self.attachment.hook, self.attachment.reason) = (None, Reason::Failed { cause });
        self.retry = Some((clock::now() + RETRY, mtu));
    }
}

pub struct Ports {
    folder: Arc<PinFolder>,
    programs: Programs,
    placer: Placer,
    verifier: Verifier,
    mode: Mode,
    steers: bool,
    ports: BTreeMap<IfIndex, Port>,
    /// A port's hook changes at most once, so XDP that was ruled out stays so.
    ruled_out: BTreeMap<IfIndex, Obstacle>,
    /// Ports that still have something of ours, and are no longer wanted.
    unwanted: Vec<IfIndex>,
}

/// Members come first, since whether they take redirected frames may depend on what they get.
fn in_order(topology: &Topology) -> Vec<&Interface> {
    let mut ports = Vec::from_iter(topology.ports.values());
    ports.sort_by_key(|port| topology.bundle_of(port.index).is_none());
    ports
}

fn refusal(name: &str, hook: Hook, cause: &str) -> String {
    let remedy = if hook == Hook::Tc { "" } else { "; use --mode auto or --mode tc" };
    format!("cannot attach to {name} in {} mode: {cause}{remedy}", hook.name())
}

impl Ports {
    /// Attaches to every port and leaves those that only the last daemon wanted, or else fails.
    pub fn start(
        config: &Config,
        folder: &Arc<PinFolder>,
        programs: Programs,
        topology: &Topology,
    ) -> Result<Self> {
        let placer = Placer::new(folder, config.mode)?;
        let mut ports = Self {
            folder: folder.clone(),
            programs,
            unwanted: placer.attacher.ports()?,
            placer,
            verifier: Verifier::new(folder)?,
            mode: config.mode,
            steers: config.steering.is_some(),
            ports: BTreeMap::new(),
            ruled_out: BTreeMap::new(),
        };
        for &ifindex in &ports.unwanted {
            ports.placer.attacher.remove_diverter(ifindex);
        }
        ports.placer.pacer.follow(topology);
        ports.attach_all(topology)?;
        ports.placer.attacher.release_other_namespaces()?;
        while !ports.release_unwanted(topology)? {
            ports.placer.pacer.pause()?;
        }
        ports.placer.pacer.await_recovery()?;
        ports.restore_pins()?;
        // Only now, so that a start-up that fails says just why.
        ports.log_changes();
        if ports.holds_xdp() {
            info!("{}", words::XDP_IS_TAKEN);
        }
        Ok(ports)
    }

    fn attach_all(&mut self, topology: &Topology) -> Result<()> {
        self.insist_on_mode(topology)?;
        for port in in_order(topology) {
            loop {
                self.tend(topology, port);
                match &self.ports[&port.index].attachment.reason {
                    // Nobody named this port, so it must not keep the other bonds from being watched.
                    Reason::Failed { .. } if topology.watches_every_bond => break,
                    Reason::Failed { cause } => bail!("{cause}"),
                    Reason::Waiting => drop(self.placer.pacer.pause()?),
                    _ => break,
                }
            }
            self.insist_on_mode(topology)?;
        }
        // What a member said once it had its program may have changed an earlier port's hook.
        for port in in_order(topology) {
            self.tend(topology, port);
        }
        Ok(())
    }

    /// At start-up, XDP that was asked for and would steer wrongly is refused.
    fn insist_on_mode(&mut self, topology: &Topology) -> Result<()> {
        let hook = match self.mode {
            Mode::Native => Hook::Native,
            Mode::Generic => Hook::Generic,
            Mode::Auto | Mode::Tc => return Ok(()),
        };
        for port in in_order(topology) {
            if let (_, Reason::Avoided(obstacle)) = self.choose(topology, port) {
                bail!(refusal(&port.name, hook, &words::obstacle(&obstacle)));
            }
        }
        Ok(())
    }

    /// Follows a change of topology, and puts back what is found missing. A port that cannot be
    /// attached to is tried again later.
    fn sync(&mut self, topology: &Topology, is_asked: bool) {
        self.placer.pacer.follow(topology);
        self.ruled_out.retain(|ifindex, _| topology.ports.contains_key(ifindex));
        for (ifindex, gone) in
            self.ports.extract_if(.., |ifindex, _| !topology.ports.contains_key(ifindex))
        {
            info!("detached from {}", printable(&gone.attachment.name));
            self.unwanted.push(ifindex);
        }
        self.verify(topology, is_asked);
        if let Err(error) = self.placer.pacer.is_settled().and(self.release_unwanted(topology)) {
            warn!("{error:#}");
        }
        for port in in_order(topology) {
            self.tend(topology, port);
        }
        self.log_changes();
    }

    /// Returns whether all unwanted ports have been released.
    fn release_unwanted(&mut self, topology: &Topology) -> Result<bool> {
        while let Some(&ifindex) = self.unwanted.last() {
            // A port that fails is tried again, after the others.
            let is_left = topology.ports.contains_key(&ifindex)
                || self
                    .placer
                    .try_release(ifindex)
                    .inspect_err(|_| self.unwanted.rotate_right(1))?;
            if !is_left {
                return Ok(false);
            }
            self.unwanted.pop();
        }
        Ok(true)
    }

    /// Gives one port the program and the hook that it should have.
    fn tend(&mut self, topology: &Topology, interface: &Interface) {
        let role = topology.role_of(interface.index);
        let (mut hook, mut reason) = self.choose(topology, interface);
        // An earlier daemon had this port, and the program was removed while no daemon ran.
        let was_lost = || {
            self.unwanted.contains(&interface.index) && !self.placer.attacher.is_on(interface.index)
        };
        let port = self.ports.entry(interface.index).or_insert_with(|| Port {
            attachment: Attachment {
                ifindex: interface.index,
                name: String::new(),
                hook: None,
                role,
                reason: Reason::Waiting,
            },
            damage: was_lost().then_some(Damage::Detached),
            verified_at: 0,
            retry: None,
            has_idle_xdp: false,
            logged: None,
        });
        let name = &interface.name;
        port.attachment.name.clone_from(name);
        let is_right = (port.attachment.hook, port.attachment.role) == (Some(hook), role)
            && (interface.carrier || !port.has_idle_xdp);
        if is_right || port.retry.is_some_and(|(at, mtu)| clock::now() < at && mtu == interface.mtu)
        {
            return;
        }
        if interface.mac.is_none() {
            let cause =
                "it is not an Ethernet interface; name the port that IS-IS frames arrive on";
            return port.fail(format!("cannot attach to {name}: {cause}"), interface.mtu);
        }

        let mut placed = self.placer.place(&mut self.programs, interface, hook, role);
        if let (Err(error), Mode::Auto, Hook::Native) = (&placed, self.mode, hook) {
            let obstacle = Obstacle::Refused { cause: format!("{error:#}") };
            self.ruled_out.insert(interface.index, obstacle.clone());
            (hook, reason) = (Hook::Tc, Reason::Avoided(obstacle));
            placed = self.placer.place(&mut self.programs, interface, hook, role);
        }
        port.retry = None;
        match placed {
            Err(error) => port.fail(refusal(name, hook, &format!("{error:#}")), interface.mtu),
            Ok(Placed::NotYet) => {
                (port.attachment.hook, port.attachment.reason) = (None, Reason::Waiting)
            }
            Ok(placed) => {
                (port.attachment.hook, port.attachment.role) = (Some(hook), role);
                port.attachment.reason = reason;
                port.has_idle_xdp = placed == Placed::BesideIdleXdp;
                let (restorations, now) = (&mut self.verifier.restorations, clock::now());
                if let Some(damage) = port.damage.take() {
                    restorations.record(name, damage, now);
                    restorations.note_gap(port.verified_at, now);
                }
                port.verified_at = now;
            }
        }
    }

    fn log_changes(&mut self) {
        for port in self.ports.values_mut() {
            let Attachment { name, hook: Some(hook), reason, .. } = &port.attachment else {
                continue;
            };
            let now = Some((*hook, reason.clone()));
            if port.logged != now {
                let idle = if port.has_idle_xdp { words::IDLE_XDP_STAYS } else { "" };
                let (name, reason) = (printable(name), words::reason(reason));
                info!("attached to {name} in {} mode: {}{idle}", hook.name(), printable(&reason));
                port.logged = now;
            }
        }
    }

    fn holds_xdp(&self) -> bool {
        let is_xdp = |hook| hook != Hook::Tc;
        self.ports
            .values()
            .any(|port| port.has_idle_xdp || port.attachment.hook.is_some_and(is_xdp))
    }

    fn report(&self) -> PortReport {
        PortReport {
            attachments: self.ports.values().map(|port| port.attachment.clone()).collect(),
            restorations: self.verifier.restorations.clone(),
            pin_failure: self.verifier.pin_failure.clone().map(|cause| (self.folder_name(), cause)),
            read_failure: None,
        }
    }

    fn folder_name(&self) -> String {
        self.folder.path().display().to_string()
    }

    /// Ends with everything attached and pinned.
    pub fn keep(mut self) -> Result<()> {
        self.restore_pins()?;
        info!("the program stays attached and goes on collecting; `isis-xdp detach` removes it");
        if self.holds_xdp() {
            info!("{}", words::XDP_IS_TAKEN);
        }
        Ok(())
    }

    /// Ends with nothing of ours left. If it fails, `isis-xdp detach` can go on from there.
    pub fn remove(mut self) -> Result<()> {
        let _ = self.restore_pins();
        release(&self.folder, Some(&mut self.placer))?;
        if self.folder.is_held() { self.folder.remove() } else { Ok(()) }
    }
}

/// Whether an earlier daemon has left its program on a port.
pub fn is_left_on(pin_dir: &Path, ifindex: IfIndex) -> bool {
    let attacher = |folder| Attacher::new(&Arc::new(folder)).ok();
    PinFolder::open(pin_dir)
        .ok()
        .flatten()
        .and_then(attacher)
        .is_some_and(|attacher| attacher.is_on(ifindex))
}

/// Undoes all that an earlier daemon did, however far its start-up got, but keeps the folder.
pub fn clear(folder: &Arc<PinFolder>) -> Result<()> {
    folder.refuse_foreign_maps()?;
    // There are no records to go by if the maps were never made, or are of another layout.
    release(folder, Placer::new(folder, Mode::Tc).ok().as_mut())
}

/// `isis-xdp detach`.
pub fn detach(folder: &Arc<PinFolder>) -> Result<()> {
    clear(folder).and_then(|()| folder.remove())
}

fn release(folder: &PinFolder, mut placer: Option<&mut Placer>) -> Result<()> {
    placer.iter_mut().try_for_each(|placer| placer.release_all()).map_err(|error| {
        anyhow!("{error:#}; the ports that are left stay attached until `isis-xdp detach`")
    })?;
    if folder.is_held() {
        unpin_all(folder)?;
    }
    placer.map_or(Ok(()), |placer| placer.pacer.await_recovery())
}
