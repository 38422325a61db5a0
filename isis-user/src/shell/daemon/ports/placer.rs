//! Moving our program on and off a port's hooks.

use std::sync::Arc;

use anyhow::Result;

use crate::{
    edge::{
        bpf::{attach::Attacher, pins::PinFolder, programs::Programs},
        multicast::Memberships,
        netlink::features::NetdevFamily,
    },
    model::{attachment::Hook, interface::Interface},
};

fn program_name(hook: Hook, steers: bool) -> &'static str {
    match (hook, steers) {
        (Hook::Tc, false) => "isis_tc",
        (Hook::Tc, true) => "isis_tc_steer",
        (_, false) => "isis_xdp",
        (_, true) => "isis_xdp_steer",
    }
}

pub struct Placer {
    pub attacher: Attacher,
    pub netdev: Option<NetdevFamily>,
}

impl Placer {
    pub fn new(folder: &Arc<PinFolder>) -> Result<Self> {
        Ok(Self { attacher: Attacher::new(folder)?, netdev: NetdevFamily::open() })
    }

    /// Attaches at `hook`, or swaps the program if ours is there, and then leaves any other hook.
    pub fn place(
        &mut self,
        programs: &mut Programs,
        port: &Interface,
        hook: Hook,
        steers: bool,
    ) -> Result<()> {
        // An interface cannot have both at once.
        match hook {
            Hook::Native => self.attacher.detach(port.index, Hook::Generic)?,
            Hook::Generic => self.attacher.detach(port.index, Hook::Native)?,
            Hook::Tc => {}
        }
        self.attacher.attach(programs, program_name(hook, steers), port, hook)?;
        for other in Hook::ALL.into_iter().filter(|&other| other != hook) {
            self.attacher.detach(port.index, other)?;
        }
        self.attacher.join_groups(port.index, &Memberships::read([port.index].into())?).map(drop)
    }

    pub fn release_all(&mut self) -> Result<()> {
        self.attacher.release_other_namespaces()?;
        Ok(self.attacher.ports()?.into_iter().try_for_each(|port| self.attacher.release(port))?)
    }
}
