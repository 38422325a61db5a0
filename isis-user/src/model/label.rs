//! The labels that steer to this host's members.

use std::collections::BTreeMap;

use isis_common::{
    counters::Discard,
    ids::SystemId,
    layout::steering::{Route, RouteKey, Traffic},
};
use serde::{Deserialize, Serialize};

use crate::protocol::bundle::Sid;

/// A forwarding equivalence class: what a label stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fec {
    pub link_id: u32,
    pub lan_neighbor: Option<SystemId>,
    pub ipv6: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LabelBinding {
    pub label: u32,
    #[serde(flatten)]
    pub fec: Fec,
}

impl Fec {
    pub fn of(route: &Route) -> Self {
        Self {
            link_id: route.link_id,
            lan_neighbor: Some(route.lan_neighbor).filter(|&id| id != SystemId::default()),
            ipv6: route.ip_version == 6,
        }
    }
}

pub type Routes = BTreeMap<RouteKey, Route>;

/// The SIDs that the kernel forwards out of a member right now: the only ones to advertise.
pub fn sids_of(installed: &Routes, link_id: u32) -> Vec<Sid> {
    let forwarding =
        installed.iter().filter(|(_, route)| route.link_id == link_id && route.ifindex != 0);
    let labels: BTreeMap<Fec, u32> =
        forwarding.map(|(key, route)| (Fec::of(route), key.label)).collect();
    let sid = |(Fec { lan_neighbor, ipv6, .. }, label)| Sid {
        ipv6,
        lan_neighbor,
        persistent: true,
        ..Sid::label(label)
    };
    labels.into_iter().map(sid).collect()
}

/// A member's labels, and what was sent by them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Steered {
    /// Those that are installed and forwarding.
    pub sids: Vec<Sid>,
    pub packets: u64,
    pub bytes: u64,
    pub dropped: BTreeMap<String, u64>,
}

impl Steered {
    pub fn new(sids: Vec<Sid>, per_cpu: &[Traffic]) -> Self {
        let total = |count: &dyn Fn(&Traffic) -> u64| per_cpu.iter().map(count).sum();
        let dropped =
            |&why: &Discard| (why.name().to_owned(), total(&|traffic| traffic.dropped.get(why)));
        Self {
            sids,
            packets: total(&|traffic| traffic.packets),
            bytes: total(&|traffic| traffic.bytes),
            dropped: Discard::ALL.iter().map(dropped).collect(),
        }
    }
}
