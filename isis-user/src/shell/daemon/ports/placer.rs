//! Moving our program on and off a port's hooks, at the least cost to its traffic.

use std::sync::Arc;

use anyhow::Result;
use tracing::info;

use super::pacer::Pacer;
use crate::{
    edge::{
        bpf::{
            attach::{Attacher, EmptyQdisc},
            pins::PinFolder,
            programs::Programs,
        },
        multicast::Memberships,
        netlink::links::Links,
        nic::NicReader,
    },
    model::{
        attachment::{Hook, Role},
        config::Mode,
        interface::{IfIndex, Interface},
    },
    presentation::text::printable,
};

/// This program passes every frame. It stays on a native hook where detaching would reset the link.
const IDLE_PROGRAM: &str = "isis_xdp_idle";

fn program_name(hook: Hook, role: Role) -> &'static str {
    match (hook, role) {
        (Hook::Tc, Role::Listen) => "isis_tc",
        (Hook::Tc, Role::Steer) => "isis_tc_steer",
        (Hook::Tc, Role::Mirror) => "isis_tc_mirror",
        (_, Role::Listen) => "isis_xdp",
        (_, Role::Steer) => "isis_xdp_steer",
        (_, Role::Mirror) => "isis_xdp_mirror",
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placed {
    Done,
    /// Done, but the idle program stays on the native hook until the port is down.
    BesideIdleXdp,
    /// The change would reset the link, and it is not this port's turn.
    NotYet,
}

pub struct Placer {
    pub attacher: Attacher,
    pub nics: NicReader,
    pub pacer: Pacer,
    mode: Mode,
}

impl Placer {
    pub fn new(folder: &Arc<PinFolder>, mode: Mode) -> Result<Self> {
        Ok(Self {
            attacher: Attacher::new(folder)?,
            nics: NicReader::new(),
            pacer: Pacer::new()?,
            mode,
        })
    }

    /// Attaches at `hook`, or swaps the program if ours is there, and then leaves any other hook.
    pub fn place(
        &mut self,
        programs: &mut Programs,
        port: &Interface,
        hook: Hook,
        role: Role,
    ) -> Result<Placed> {
        let driver = self.nics.read(port.index).attaching();
        let has_native = self.attacher.is_attached(port.index, Hook::Native);
        // `--mode tc` is how an operator asks for XDP to go.
        let keeps_idle_program = has_native
            && hook == Hook::Tc
            && self.mode != Mode::Tc
            && port.carrier
            && driver.resets()
            && !driver.resets_to_swap();
        let resets = match (has_native, hook == Hook::Native) {
            (false, false) => false,
            (true, true) => driver.resets_to_swap(),
            _ => driver.resets() && !keeps_idle_program,
        };
        if resets && !self.pacer.admits(port.index)? {
            return Ok(Placed::NotYet);
        }
        // An interface cannot have native and generic XDP at once.
        match hook {
            Hook::Native => self.attacher.detach(port.index, Hook::Generic)?,
            Hook::Generic => self.attacher.detach(port.index, Hook::Native)?,
            Hook::Tc => {}
        }
        let variant = if programs.has_probes && role != Role::Mirror { "_probe" } else { "" };
        self.attacher.attach(
            programs,
            &[program_name(hook, role), variant].concat(),
            port,
            hook,
        )?;
        for other in Hook::ALL.into_iter().filter(|&other| other != hook) {
            if other == Hook::Native && keeps_idle_program {
                self.attacher.attach(programs, IDLE_PROGRAM, port, other)?;
            } else {
                self.attacher.detach(port.index, other)?;
            }
        }
        self.attacher.join_groups(port.index, &Memberships::read([port.index].into())?)?;
        Ok(if keeps_idle_program { Placed::BesideIdleXdp } else { Placed::Done })
    }

    fn resets_to_leave(&mut self, ifindex: IfIndex) -> bool {
        self.attacher.is_attached(ifindex, Hook::Native)
            && self.nics.read(ifindex).attaching().resets()
    }

    /// Detaches from a port. Returns false, and does nothing, if that would reset the link and it
    /// is not this port's turn.
    pub fn try_release(&mut self, ifindex: IfIndex) -> Result<bool> {
        if self.resets_to_leave(ifindex) && !self.pacer.admits(ifindex)? {
            return Ok(false);
        }
        let busy = Links::open()?.by_index(ifindex)?.filter(|port| port.carrier);
        let keeps_qdisc = busy.is_some() && self.mode == Mode::Auto;
        let qdisc = if keeps_qdisc { EmptyQdisc::Keep } else { EmptyQdisc::Remove };
        if let (true, Some(port)) = (self.attacher.release(ifindex, qdisc)?, busy) {
            info!(
                "an empty clsact qdisc stays on {0}, since removing it drops packets; `tc qdisc del dev {0} clsact` does that",
                printable(&port.name)
            );
        }
        Ok(true)
    }

    /// Detaches from every port. Stops with an error if a port does not come back after its reset.
    pub fn release_all(&mut self) -> Result<()> {
        self.attacher.release_other_namespaces()?;
        for ifindex in self.attacher.ports()? {
            while !self.try_release(ifindex)? {
                self.pacer.pause()?;
            }
        }
        Ok(())
    }
}
