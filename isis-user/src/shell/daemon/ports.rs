//! Keeping the right program on each port, as ports come, go and change.

use std::{cell::LazyCell, collections::BTreeMap};

use anyhow::{Result, anyhow, bail};
use isis_common::wire::ethernet::Mac;
use tracing::info;

use crate::{
    edge::bpf::{attach::Attacher, programs::Programs},
    model::{
        attachment::{Attachment, Hook},
        config::Mode,
        interface::Interface,
        time::{NEVER, Nanos, SECOND},
        topology::Topology,
    },
};

const RETRY: Nanos = 5 * SECOND;

/// All that decides which program goes on which hook.
#[derive(Clone, PartialEq, Eq)]
struct Intent {
    steers: bool,
    /// Why native XDP could not steer from this port.
    obstacle: Option<String>,
    mtu: u32,
}

struct Port {
    intent: Intent,
    status: Attachment,
    retry_at: Nanos,
}

pub struct Ports<'a> {
    attacher: Attacher<'a>,
    programs: Programs,
    mode: Mode,
    /// `None` before the first sync, which also leaves the ports that only the last daemon wanted.
    attachments: Option<BTreeMap<u32, Port>>,
}

impl<'a> Ports<'a> {
    pub fn new(attacher: Attacher<'a>, programs: Programs, mode: Mode) -> Self {
        Self { attacher, programs, mode, attachments: None }
    }

    /// Fails at start-up if any port cannot be attached to. Later, such a port is tried again.
    pub fn sync(&mut self, topology: &Topology, now: Nanos) -> Result<()> {
        let is_first = self.attachments.is_none();
        let mut attachments = self.attachments.take().unwrap_or_default();
        let mut news = Vec::new();
        let obstacle = LazyCell::new(|| redirect_obstacle(topology));
        for (&ifindex, link) in &topology.ports {
            let steers = topology.steering_from.contains_key(&ifindex);
            let intent = Intent {
                steers,
                obstacle: steers.then(|| obstacle.clone()).flatten(),
                mtu: link.mtu,
            };
            if let Some(current) = attachments
                .get_mut(&ifindex)
                .filter(|current| current.intent == intent && now < current.retry_at)
            {
                current.status.name.clone_from(&link.name);
                continue;
            }
            let (hook, reason) = match self.attach(link, &intent) {
                Ok((hook, reason)) => (Some(hook), reason),
                Err(error) if is_first => return Err(error),
                Err(error) => (None, format!("{error:#}")),
            };
            let status = Attachment { ifindex, name: link.name.clone(), hook, reason };
            if attachments.get(&ifindex).is_none_or(|current| current.status != status) {
                news.push(status.clone());
            }
            attachments.insert(
                ifindex,
                Port { intent, status, retry_at: if hook.is_some() { NEVER } else { now + RETRY } },
            );
        }

        // Only now, so that a start-up that fails says just why.
        for Attachment { name, hook, reason, .. } in news {
            hook.inspect(|hook| info!("attached to {name} in {} mode: {reason}", hook.name()));
        }

        let gone = attachments
            .extract_if(.., |ifindex, _| !topology.ports.contains_key(ifindex))
            .inspect(|(_, gone)| info!("detached from {}", gone.status.name));
        if gone.count() > 0 || is_first {
            self.attacher.release_unless(|ifindex| topology.ports.contains_key(&ifindex))?;
        }
        self.attachments = Some(attachments);
        Ok(())
    }

    /// The hook, and why it is that one.
    fn attach(&mut self, link: &Interface, intent: &Intent) -> Result<(Hook, String)> {
        let name = &link.name;
        if link.mac.is_none() {
            bail!(
                "cannot attach to {name}: it is not an Ethernet interface; name the port that IS-IS frames arrive on"
            );
        }
        let mut attach = |hook: Hook| match &intent.obstacle {
            Some(obstacle) if hook == Hook::Native => Err(anyhow!("{obstacle}")),
            _ => self.attacher.attach(&mut self.programs, link, hook, intent.steers),
        };
        let (hook, reason) = match self.mode {
            Mode::Auto => match attach(Hook::Native) {
                Ok(()) => return Ok((Hook::Native, "the driver supports it".to_owned())),
                Err(why_not) => (Hook::Tc, format!("{why_not:#}")),
            },
            Mode::Native => (Hook::Native, "as configured".to_owned()),
            Mode::Generic => (Hook::Generic, "as configured".to_owned()),
            Mode::Tc => (Hook::Tc, "as configured".to_owned()),
        };
        let remedy = if hook == Hook::Tc { "" } else { "; use --mode auto or --mode tc" };
        attach(hook).map(|()| (hook, reason)).map_err(|error| {
            anyhow!("cannot attach to {name} in {} mode: {error:#}{remedy}", hook.name())
        })
    }

    pub fn statuses(&self) -> Vec<Attachment> {
        self.attachments
            .iter()
            .flat_map(BTreeMap::values)
            .map(|attachment| attachment.status.clone())
            .collect()
    }

    /// The ports that have the steering program, with the address that their frames are sent to.
    pub fn steering_ingress(&self, topology: &Topology) -> Vec<(u32, Mac)> {
        let is_attached = |ifindex: &u32| {
            self.attachments
                .as_ref()
                .and_then(|all| all.get(ifindex))
                .is_some_and(|attachment| attachment.status.hook.is_some())
        };
        topology
            .steering_from
            .iter()
            .filter(|(ifindex, _)| is_attached(ifindex))
            .map(|(&ifindex, &mac)| (ifindex, mac))
            .collect()
    }
}

/// Why native XDP could not send to every advertised member, if so. A member that is down is sent
/// nothing, and its driver may well say no until it is up.
fn redirect_obstacle(topology: &Topology) -> Option<String> {
    let members = topology
        .bundles
        .iter()
        .filter(|bundle| bundle.options.advertise)
        .flat_map(|bundle| bundle.usable());
    members.filter_map(|port| port.interface.as_ref()).find_map(|link| {
        match link.takes_xdp_redirects {
            Some(true) => None,
            Some(false) => Some(format!(
                "the driver of {} cannot send frames that XDP redirects to it",
                link.name
            )),
            None => {
                Some(format!("this kernel cannot tell whether XDP can redirect to {}", link.name))
            }
        }
    })
}
