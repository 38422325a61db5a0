//! Words about the host's interfaces.

use super::verdict::state_words;
use crate::{
    decision::finding::host::HostCondition, model::mirror::OtherUse, presentation::text::count,
};

pub const NO_BOND_YET: &str = "this host has no bond to check; waiting for one";

pub fn sentence(subject: &str, condition: &HostCondition) -> String {
    use HostCondition::*;
    match condition {
        Listening { ports: 0 } => NO_BOND_YET.to_owned(),
        BondsUnreadable { cause, hides_bonds: true } => format!(
            "{subject} cannot be read, so it is not known which members its bonds use ({cause}); check that it runs, and that this daemon may use its sockets"
        ),
        BondsUnreadable { cause, hides_bonds: false } => format!(
            "any bonds of Open vSwitch are not checked ({cause}); if it has some, set OVS_RUNDIR to the folder of its sockets"
        ),
        Listening { ports } => {
            format!("listening on {}; there are no bonds to check", count(*ports as u64, "port"))
        }
        InterfaceMissing {} => format!("interface {subject} does not exist; waiting for it"),
        MirrorInUse { other_use } => {
            format!(
                "{}, so its frames are passed on; undo that, or use -i",
                no_mirror(subject, other_use)
            )
        }
        PortDown { state } => {
            format!("{subject} {}, so nothing is heard on it", state_words(*state))
        }
    }
}

pub fn no_mirror(name: &str, other_use: &OtherUse) -> String {
    let words = match other_use {
        OtherUse::Address { address } => &format!("has the address {address}"),
        OtherUse::Master => "has a master, a bond or a bridge",
        OtherUse::NotAPort => "is a bond or a VLAN",
        OtherUse::Carries { interface } => &format!("carries the interface {interface}"),
        OtherUse::OtherAddresses => {
            "takes frames for other addresses, as for a container's macvlan"
        }
        OtherUse::Routes => "has routes or IP neighbours",
        OtherUse::Configured => {
            "is also configured for listening, a bundle, the speaker or steering"
        }
    };
    format!("{name} is no mirror port: it {words}")
}
