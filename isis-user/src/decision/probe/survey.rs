//! The probes' questions to the kernel, which can take long, and when to ask them.

use std::collections::BTreeMap;

use super::protector::Failover;
use crate::model::{
    host_bond::Driver,
    interface::IfIndex,
    probe::Bypass,
    subnet::{SubnetQuery, Subnets},
    time::{Nanos, SECOND},
    topology::LocalBundle,
};

/// How often the kernel is asked about addresses and neighbours, and how often while probes go nowhere.
pub const INTERVAL: Nanos = 5 * SECOND;
pub const URGENT_INTERVAL: Nanos = SECOND / 2;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SurveyRequest {
    pub bundles: Vec<SubnetQuery>,
    /// The ports that are to have the program that diverts.
    pub protected: Vec<IfIndex>,
    pub failovers: Vec<Failover>,
}

/// A port that is to be protected.
#[derive(Clone, Debug, Default)]
pub struct ProtectedPort {
    /// Why it lacks the program, if it does.
    pub failure: Option<String>,
    pub bypasses: Vec<Bypass>,
}

#[derive(Default)]
pub struct Survey {
    /// By bundle, each with the time at which it was read.
    pub subnets: BTreeMap<String, (Subnets, Nanos)>,
    pub failure: Option<String>,
    pub protected: BTreeMap<IfIndex, ProtectedPort>,
    /// The failovers that the kernel refused, with the cause.
    pub failed: Vec<(Failover, String)>,
}

/// `None` for a bundle that neither probes nor reflects.
pub fn query(bundle: &LocalBundle) -> Option<SubnetQuery> {
    let probe = bundle.options.probe.as_ref();
    let internal = bundle.internal_ports.iter().map(|port| (port.index, port.vlan));
    let declared = bundle.ports.iter().filter(|_| bundle.driver == Driver::Declared);
    let address = bundle.options.address.map(|configured| configured.address);
    (probe.is_some() || bundle.options.reflect).then(|| SubnetQuery {
        name: bundle.name().to_owned(),
        is_name_root: bundle.device.is_none() && bundle.internal_ports.is_empty(),
        roots: bundle.device.map(|device| (device, None)).into_iter().chain(internal).collect(),
        members: declared.filter_map(|port| port.ifindex()).collect(),
        vlans: bundle.options.vlan.map_or_else(|| bundle.named_vlans.clone(), |id| [id].into()),
        needs_peers: probe.is_some(),
        configured: address.into_iter().chain(probe.and_then(|probe| probe.source)).collect(),
    })
}
