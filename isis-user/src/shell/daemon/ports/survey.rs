//! Asking the drivers what stands in the way of XDP on a port.

use super::Ports;
use crate::{
    decision::hook::{self, MemberXdp},
    edge::netlink::links::Links,
    model::{
        attachment::{Hook, Obstacle, Reason},
        config::Mode,
        interface::{IfIndex, Interface},
        nic::{Attaching, VETH},
        topology::Topology,
    },
};

impl Ports {
    /// The hook that a port should have now, and why. Once XDP is ruled out, it stays so.
    pub(super) fn choose(&mut self, topology: &Topology, port: &Interface) -> (Hook, Reason) {
        let xdp = match self.mode {
            Mode::Tc => return (Hook::Tc, Reason::Configured),
            Mode::Generic => Hook::Generic,
            Mode::Auto | Mode::Native => Hook::Native,
        };
        if let Some(obstacle) = self.ruled_out.get(&port.index) {
            return (Hook::Tc, Reason::Avoided(obstacle.clone()));
        }
        let reason = if self.mode == Mode::Auto { self.weigh(port) } else { Reason::Configured };
        let obstacle = match reason {
            Reason::Avoided(obstacle) => obstacle,
            reason => {
                match self
                    .hidden_tags(topology, port)
                    .or_else(|| self.no_redirect(topology, port))
                    .or_else(|| self.no_reflection(topology, port))
                {
                    Some(obstacle) => obstacle,
                    None => return (xdp, reason),
                }
            }
        };
        self.ruled_out.insert(port.index, obstacle.clone());
        (Hook::Tc, Reason::Avoided(obstacle))
    }

    fn reason_of(&self, ifindex: IfIndex) -> Option<&Reason> {
        self.ports.get(&ifindex).map(|port| &port.attachment.reason)
    }

    /// Whether `auto` may have native XDP on a port.
    fn weigh(&mut self, port: &Interface) -> Reason {
        let has_native = self.placer.attacher.is_attached(port.index, Hook::Native);
        if has_native && self.reason_of(port.index) == Some(&Reason::Harmless) {
            return Reason::Harmless;
        }
        let nic = self.placer.nics.read(port.index);
        match hook::harm(&nic, port.mtu) {
            None => Reason::Harmless,
            Some(_) if has_native && port.carrier && nic.attaching() == Attaching::Resets => {
                Reason::Inherited { driver: nic.driver }
            }
            Some(obstacle) => Reason::Avoided(obstacle),
        }
    }

    /// Steering must tell tagged ingress from untagged, and learn a member's VLAN from hellos.
    fn hidden_tags(&mut self, topology: &Topology, port: &Interface) -> Option<Obstacle> {
        let learns_vlan = self.steers
            && topology
                .bundle_of(port.index)
                .is_some_and(|bundle| bundle.options.advertise && bundle.vlan.is_none());
        if !learns_vlan && !topology.steering_from.contains_key(&port.index) {
            return None;
        }
        hook::hidden_tags(&self.placer.nics.read(port.index), || {
            let under = [port.index, port.bond_port.map_or(port.index, |member| member.bond)];
            (learns_vlan && self.mode == Mode::Auto)
                || Links::open().and_then(|mut links| links.has_vlan_over(&under)).unwrap_or(true)
        })
    }

    /// Whether a veth can send from XDP is up to its far end, which may change at any time.
    fn no_reflection(&mut self, topology: &Topology, port: &Interface) -> Option<Obstacle> {
        let reflects = topology.bundle_of(port.index).is_some_and(|bundle| bundle.options.reflect);
        (reflects && self.mode == Mode::Auto && self.placer.nics.read(port.index).driver == VETH)
            .then_some(Obstacle::NoReflection)
    }

    fn no_redirect(&mut self, topology: &Topology, port: &Interface) -> Option<Obstacle> {
        if self.mode == Mode::Generic || !topology.steering_from.contains_key(&port.index) {
            return None;
        }
        // A driver may say no only because its link is down. `auto` takes that for an answer when it
        // first chooses, so that it need not choose again. Later, a flap must change nothing.
        let asks_all = self.mode == Mode::Auto && !self.ports.contains_key(&port.index);
        let bundles = topology.bundles.iter().filter(|bundle| bundle.options.advertise);
        let members = bundles.flat_map(|bundle| &bundle.ports).flat_map(|port| &port.interface);
        members.filter(|member| asks_all || member.carrier).find_map(|member| {
            let xdp = match self.reason_of(member.index) {
                _ if self.placer.attacher.is_attached(member.index, Hook::Native) => {
                    MemberXdp::Attached
                }
                Some(Reason::Avoided(_) | Reason::Failed { .. }) => MemberXdp::Absent,
                _ => MemberXdp::Coming,
            };
            hook::no_redirect(member, &self.placer.nics.read(member.index), xdp)
        })
    }
}
