//! Putting the verdict together.

use isis_common::ids::SystemId;

use super::{
    Basis, Bond, BondMember, Compared, Verdict,
    assess::{Assessment, assess, routers_on},
    doubt::Reception,
    facing::sends_members,
    pass_probes,
};
use crate::{
    decision::HostState,
    model::{
        receive_errors::ReceiveErrors,
        time::{self, Nanos},
        topology::{LocalBundle, LocalPort},
        total_bps,
    },
};

/// `previous` is the last verdict on the same bundle.
pub fn judge(
    host: HostState<'_>,
    reception: Reception<'_>,
    bundle: &LocalBundle,
    has_probe_warning: bool,
    previous: Option<&Bond>,
    now: Nanos,
) -> Bond {
    let routers = routers_on(host, bundle);
    let has_seen_members = previous.is_some_and(|previous| previous.has_seen_members)
        || routers.iter().any(|heard| sends_members(host, heard.router.system_id));
    // What was there once is missed when it goes.
    let has_been_there = if routers.is_empty() {
        host.neighbors.circuit(bundle.name()).is_some()
    } else {
        has_seen_members
    };
    let expects_isis = host.config.expects_isis(&bundle.options).unwrap_or(has_been_there);

    let found = assess(host, reception, bundle, &routers, expects_isis);
    let members = Vec::from_iter(
        bundle.listed().map(|port| member_of(host, bundle, port, &found, previous, now)),
    );
    let (momentary, compared) = match found.basis {
        Basis::NoHello if pass_probes(&members) => (Verdict::InSync, Some(Compared::Probes)),
        _ => (found.verdict, found.compared),
    };

    let is_doubted = found.basis.doubt().is_some();
    let hold_down = previous.map(|previous| previous.hold_down).unwrap_or_default();
    let hold_down = hold_down.next(momentary.is_disagreement(), is_doubted, now);
    let is_settling = hold_down.is_settling(time::nanos(host.config.settle), now);
    let was_in_sync = previous.is_some_and(|previous| previous.verdict == Verdict::InSync);
    let usable = bundle.usable().count();
    let is_failing =
        |member: &BondMember| member.probe.as_ref().is_some_and(|probe| probe.health.is_failing());
    let verdict = if momentary.is_disagreement() && !is_settling && !is_doubted {
        momentary
    } else if usable == 0 && bundle.has_existed {
        // The host's own ports need neither time nor a neighbour to be known.
        Verdict::Down
    } else if members.iter().any(is_failing) {
        Verdict::MemberFailing
    } else if is_settling && was_in_sync {
        // Any other earlier verdict would deny what is now known.
        Verdict::InSync
    } else if is_settling || is_doubted {
        Verdict::Ambiguous
    } else {
        momentary
    };

    Bond {
        name: bundle.name().to_owned(),
        driver: bundle.driver,
        mode: bundle.mode,
        neighbor: if let [only] = &routers[..] { Some(only.router.system_id) } else { None },
        routers: routers.into_iter().map(|heard| heard.router).collect(),
        usable,
        usable_bps: total_bps(bundle.usable().map(|port| port.speed_bps)),
        advertised: found.advertised,
        advertised_bps: found.advertised_bps,
        verdict,
        settling: is_settling.then_some(momentary),
        compared,
        basis: found.basis,
        parent_link: found.parent_link,
        expects_isis,
        is_probed: bundle.options.probe.is_some(),
        has_probe_warning,
        members,
        has_seen_members,
        hold_down,
    }
}

fn member_of(
    host: HostState<'_>,
    bundle: &LocalBundle,
    port: &LocalPort,
    found: &Assessment,
    previous: Option<&Bond>,
    now: Nanos,
) -> BondMember {
    let earlier = previous.zip(port.ifindex()).and_then(|(bond, ifindex)| bond.member(ifindex));
    let certain_link = found.link_ids.certain(port, earlier.and_then(|member| member.certain_link));
    // A router that advertises no member at all may only be restarting.
    let is_withdrawn = |(router, link_id): (SystemId, u32)| {
        let links = found.basis.advertised_by(router);
        !links.is_empty() && links.iter().all(|link| link.link_id != link_id)
    };
    let has_carrier = port.interface.as_ref().is_some_and(|link| link.carrier);
    let last_switch_port = || earlier.filter(|_| !has_carrier)?.switch_port.clone();
    let earlier_errors = earlier.and_then(|member| member.receive_errors.as_ref());
    BondMember {
        ifindex: port.ifindex(),
        name: port.name.clone(),
        usable: port.is_usable(),
        state: port.state,
        speed_bps: port.speed_bps,
        link_id: port.link_id,
        neighbor: host.neighbor_on(bundle, port),
        link: found.link_ids.of(port),
        certain_link,
        is_withdrawn: found.basis.doubt().is_none() && certain_link.is_some_and(is_withdrawn),
        switch_port: (host.neighbors.switch_on(port).map(|lldp| lldp.switch_port()))
            .or_else(last_switch_port),
        lacp: port.lacp,
        partner: port.partner.clone(),
        link_failures: port.interface.as_ref().and_then(|link| link.link_failures),
        receive_errors: (port.interface.as_ref())
            .map(|link| ReceiveErrors::after(earlier_errors, link.receive_errors, now)),
        probe: host.measured(port).map(|measured| measured.probe.clone()),
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct VerdictChange {
    pub previous: Option<Verdict>,
    pub bond: Bond,
}

pub fn changes(before: &[Bond], after: &[Bond]) -> Vec<VerdictChange> {
    let change = |bond: &Bond| {
        let previous = before.iter().find(|old| old.name == bond.name).map(|old| old.verdict);
        (previous != Some(bond.verdict)).then(|| VerdictChange { previous, bond: bond.clone() })
    };
    after.iter().filter_map(change).collect()
}
