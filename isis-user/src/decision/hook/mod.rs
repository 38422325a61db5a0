//! The reasons not to use XDP on a port: it would harm the host, or steering would be wrong.

pub mod pacing;

use crate::model::{
    attachment::Obstacle,
    interface::Interface,
    nic::{Attaching, DRIVERS, Nic, VETH, VIRTIO, XdpFeatures},
};

/// Above this, a frame may take more than one buffer.
const SINGLE_BUFFER_MTU: u32 = 1500;
/// In our tests these drivers send redirected frames once they have an XDP program, on Linux 6.1
/// too.
const SENDS_ONCE_ATTACHED: [&str; 2] = ["igb", VIRTIO];
/// These have native XDP, but no `ndo_xdp_xmit`.
const NEVER_SENDS_REDIRECTS: [&str; 3] = ["ixgbevf", "mlx4_en", "nfp"];

/// Why attaching native XDP now could cost a packet, a carrier or a later change of MTU.
pub fn harm(nic: &Nic, mtu: u32) -> Option<Obstacle> {
    let driver = nic.driver.clone();
    let has = |flags| nic.xdp.map(|xdp| xdp.has(flags));
    Some(match nic.attaching() {
        Attaching::Seamless if driver != VIRTIO => return None,
        // This virtio lets the MTU be raised, and then drops the frames that do not fit one buffer.
        Attaching::Seamless if has(XdpFeatures::RECEIVES_FRAGMENTS) != Some(true) => {
            Obstacle::LimitsMtu { driver }
        }
        // virtio drops a queued packet that has no checksum, or that fills a buffer without
        // headroom.
        Attaching::Seamless if nic.has_guest_offloads || mtu > SINGLE_BUFFER_MTU => {
            Obstacle::DropsQueuedPackets { driver }
        }
        Attaching::Seamless => return None,
        Attaching::Unsupported => Obstacle::NoNativeXdp { driver },
        _ if has(XdpFeatures::BASIC) == Some(false) => Obstacle::NoNativeXdp { driver },
        Attaching::LimitsMtu => Obstacle::LimitsMtu { driver },
        Attaching::Resets | Attaching::AlwaysResets => Obstacle::ResetsLink { driver },
        Attaching::Unknown => Obstacle::UnknownDriver { driver },
    })
}

/// Why XDP might not see VLAN tags on a port where steering needs them.
///
/// A veth does not strip tags. But it passes on a tag that the far end left in the packet's
/// metadata, as a VLAN interface does. We cannot see the far end, so `expects_tags` decides.
pub fn hidden_tags(nic: &Nic, expects_tags: impl FnOnce() -> bool) -> Option<Obstacle> {
    let feature = nic.vlan_offload?;
    (nic.driver != VETH || (feature == "rxvlan" && expects_tags()))
        .then(|| Obstacle::HiddenVlanTags { driver: nic.driver.clone(), feature })
}

/// Whether a member has our native XDP program. Many drivers send redirected frames only if they
/// have a program.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MemberXdp {
    Absent,
    Coming,
    Attached,
}

/// Why native XDP could not send out of a member.
pub fn no_redirect(member: &Interface, nic: &Nic, xdp: MemberXdp) -> Option<Obstacle> {
    let is_jumbo = member.mtu > SINGLE_BUFFER_MTU;
    let needed =
        XdpFeatures::TRANSMITS | if is_jumbo { XdpFeatures::TRANSMITS_FRAGMENTS } else { 0 };
    let member = member.name.clone();
    match nic.xdp {
        // The driver is asked again once it has the program. A veth's answer depends on its far
        // end.
        _ if xdp == MemberXdp::Coming && nic.driver != VETH => None,
        Some(features) => (!features.has(needed)).then_some(Obstacle::NoRedirect { member }),
        None if xdp == MemberXdp::Attached
            && !is_jumbo
            && SENDS_ONCE_ATTACHED.contains(&nic.driver.as_str()) =>
        {
            None
        }
        None => Some(Obstacle::RedirectUnknown { member }),
    }
}

/// Whether the reflector in XDP sends a port's replies with `XDP_REDIRECT` instead of `XDP_TX`.
///
/// A bond may send `XDP_TX` out of another member, but never a redirect. A driver that cannot send
/// redirected frames would drop every reply, so such drivers and unknown drivers keep `XDP_TX`.
pub fn redirects_replies(port: &Interface, driver: &str) -> bool {
    port.bond_port.is_some()
        && DRIVERS.iter().any(|(_, known)| known.contains(&driver))
        && !NEVER_SENDS_REDIRECTS.contains(&driver)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nic(driver: &str, xdp: Option<u64>) -> Nic {
        Nic { driver: driver.to_owned(), xdp: xdp.map(XdpFeatures), ..Nic::default() }
    }

    #[test]
    fn only_three_drivers_are_ever_harmless_whatever_the_kernel_says() {
        let names = DRIVERS.iter().flat_map(|(_, names)| *names).chain(&["made-up", ""]);
        let is_harmless = |name: &&&str| {
            [None, Some(0), Some(u64::MAX)].iter().any(|&xdp| harm(&nic(name, xdp), 1500).is_none())
        };
        assert_eq!(Vec::from_iter(names.filter(is_harmless)), [&"tun", &VETH, &VIRTIO]);
        assert!(nic("made-up", Some(0)).attaching().resets_to_swap());
    }

    #[test]
    fn virtio_is_harmless_only_with_fragments_no_offloads_and_no_jumbo_frames_queued() {
        let plain = nic(VIRTIO, Some(XdpFeatures::BASIC | XdpFeatures::RECEIVES_FRAGMENTS));
        assert_eq!(harm(&plain, 1500), None);
        assert!(harm(&plain, 9000).is_some());
        assert!(harm(&Nic { has_guest_offloads: true, ..plain }, 1500).is_some());
        assert!(harm(&nic(VIRTIO, Some(XdpFeatures::BASIC)), 1500).is_some());
        assert!(harm(&nic(VIRTIO, None), 1500).is_some());
    }

    #[test]
    fn replies_are_redirected_only_on_a_bond_member_whose_driver_can_send_them() {
        let member = Interface { bond_port: Some(Default::default()), ..Interface::default() };
        let drivers = ["ice", VETH, "e1000e", "mlx4_en", "made-up"];
        let redirects = |port: &Interface| drivers.map(|driver| redirects_replies(port, driver));
        assert_eq!(redirects(&member), [true, true, true, false, false]);
        assert_eq!(redirects(&Interface::default()), [false; 5]);
    }

    #[test]
    fn the_manual_has_a_row_for_every_driver() {
        let manual = include_str!("../../../../docs/drivers.md");
        for name in DRIVERS.iter().flat_map(|(_, names)| *names) {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
