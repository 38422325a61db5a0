//! Words about our program's place on the ports.

use crate::{
    decision::finding::attachment::AttachmentCondition,
    model::{
        attachment::{Damage, Obstacle, Reason},
        nic::VETH,
    },
};

pub const XDP_IS_TAKEN: &str = "while our XDP program is on a port, no other can attach to that port or its bond, even after an exit with --keep; --mode tc leaves XDP to others";
pub const IDLE_XDP_STAYS: &str =
    "; an idle XDP program stays until the port is next down, since detaching resets the link";

pub fn sentence(subject: &str, condition: &AttachmentCondition) -> String {
    use AttachmentCondition::*;
    match condition {
        NotAttached { cause } => cause.clone(),
        AwaitingReset {} => {
            format!("{subject} is not attached to yet: {}", reason(&Reason::Waiting))
        }
        MovedToTc { obstacle: why } => {
            format!("{subject} has moved to tc mode until the next start: {}", obstacle(why))
        }
        AttachmentRestored { damage, repeated } => {
            let what = match damage {
                Damage::Detached => format!("the program was detached from {subject}"),
                Damage::Replaced => format!("the program on {subject} was replaced"),
                Damage::GroupsLeft => format!("IS-IS multicast groups were removed from {subject}"),
                Damage::Unpinned => format!("pins were removed from {subject}"),
            };
            let again =
                if *repeated { "; it has happened before, so find what does it" } else { "" };
            let cost =
                if *damage == Damage::Unpinned { "" } else { ", but LSPs may have been missed" };
            format!("{what}; that is restored{cost}{again}")
        }
        NotPinned { cause } => format!(
            "what was removed from {subject} cannot be pinned again, and will end with this daemon: {cause}"
        ),
        InterfacesUnreadable { cause } => {
            format!("the interfaces cannot be read, so their last known state is shown: {cause}")
        }
        InterfacesStale { seconds } => format!(
            "the interfaces have not been read, nor the attachments verified, for {seconds} s; look for a driver that hangs in `dmesg`"
        ),
    }
}

pub fn reason(reason: &Reason) -> String {
    match reason {
        Reason::Configured => "as configured".to_owned(),
        Reason::Harmless => "the driver supports it".to_owned(),
        Reason::Inherited { driver } => format!(
            "an earlier run attached it, and {driver} resets the link to detach XDP; it may limit the MTU until the port is next down, and then moves to tc"
        ),
        Reason::Avoided(why) => obstacle(why),
        Reason::Waiting => "XDP resets its link, so it waits for another to be usable".to_owned(),
        Reason::Failed { cause } => cause.clone(),
    }
}

pub fn obstacle(obstacle: &Obstacle) -> String {
    const ANYWAY: &str = "--mode native attaches it all the same";
    match obstacle {
        Obstacle::NoNativeXdp { driver } => format!("its driver has no native XDP ({driver})"),
        Obstacle::ResetsLink { driver } => {
            format!("{driver} resets the link to attach XDP; {ANYWAY}, one member at a time")
        }
        Obstacle::UnknownDriver { driver } => format!(
            "{driver} is not known to attach XDP without a reset; {ANYWAY}, one member at a time"
        ),
        Obstacle::LimitsMtu { driver } => {
            format!("{driver} takes no jumbo frames here while XDP is attached; {ANYWAY}")
        }
        Obstacle::DropsQueuedPackets { driver } => {
            format!("{driver} may drop packets that are queued when XDP is attached; {ANYWAY}")
        }
        Obstacle::HiddenVlanTags { driver, feature } => format!(
            "{driver} hides VLAN tags from XDP, and steering needs them; for XDP, turn {feature} off with `ethtool -K`{}",
            if driver == VETH { ", and txvlan at the far end" } else { "" }
        ),
        Obstacle::NoRedirect { member } => {
            format!("the driver of {member} cannot send frames that XDP redirects to it")
        }
        Obstacle::RedirectUnknown { member } => {
            format!("this kernel cannot tell whether XDP can redirect to {member}")
        }
        Obstacle::NoReflection => "a veth sends the reflector's replies from XDP only if its far end has GRO on; if it has, use --mode native".to_owned(),
        Obstacle::Refused { cause } => cause.clone(),
    }
}
