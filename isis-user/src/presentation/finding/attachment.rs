//! Words about our program's place on the ports.

use crate::{
    decision::finding::attachment::AttachmentCondition,
    model::attachment::{Damage, Obstacle, Reason},
};

pub fn sentence(subject: &str, condition: &AttachmentCondition) -> String {
    use AttachmentCondition::*;
    match condition {
        NotAttached { cause } => cause.clone(),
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
        Reason::Avoided(why) => obstacle(why),
        Reason::Failed { cause } => cause.clone(),
    }
}

pub fn obstacle(obstacle: &Obstacle) -> String {
    match obstacle {
        Obstacle::NoRedirect { member } => {
            format!("the driver of {member} cannot send frames that XDP redirects to it")
        }
        Obstacle::RedirectUnknown { member } => {
            format!("this kernel cannot tell whether XDP can redirect to {member}")
        }
        Obstacle::Refused { cause } => cause.clone(),
    }
}
