//! Asking the drivers what stands in the way of XDP on a port.

use super::Ports;
use crate::model::{
    attachment::{Hook, Obstacle, Reason},
    config::Mode,
    interface::Interface,
    nic::XdpFeatures,
    topology::Topology,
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
        let reason = if self.mode == Mode::Auto { Reason::Harmless } else { Reason::Configured };
        let Some(obstacle) = self.no_redirect(topology, port) else { return (xdp, reason) };
        self.ruled_out.insert(port.index, obstacle.clone());
        (Hook::Tc, Reason::Avoided(obstacle))
    }

    /// A member that is down is sent nothing, and its driver may well say no until it is up.
    fn no_redirect(&mut self, topology: &Topology, port: &Interface) -> Option<Obstacle> {
        if self.mode == Mode::Generic || !topology.steering_from.contains_key(&port.index) {
            return None;
        }
        let bundles = topology.bundles.iter().filter(|bundle| bundle.options.advertise);
        let mut members = bundles.flat_map(|bundle| bundle.usable()).flat_map(|its| &its.interface);
        members.find_map(|port| {
            let fragments = if port.mtu > 1500 { XdpFeatures::TRANSMITS_FRAGMENTS } else { 0 };
            let member = port.name.clone();
            match self.placer.netdev.as_mut().and_then(|family| family.xdp_features(port.index)) {
                Some(features) if features.has(XdpFeatures::TRANSMITS | fragments) => None,
                Some(_) => Some(Obstacle::NoRedirect { member }),
                None => Some(Obstacle::RedirectUnknown { member }),
            }
        })
    }
}
