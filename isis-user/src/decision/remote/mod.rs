//! Testing the members of a remote bundle with pings that carry their labels.
//!
//! A lost ping was lost on the member, or on the path there and back, or by the router that should
//! answer it. Only the first cause differs between members, so members are compared with each other:
//!
//! 1. Find the flows that work: those on which any member gets an answer. These pings are not counted.
//! 2. Send rounds. In one round every member gets one ping, all of the same flow and in random
//!    order, so that a rate limit or a passing fault strikes all members alike.
//! 3. Blame a member if Fisher's exact test shows that it loses more than the best member.
//! 4. If every member loses pings, ping each router on the way, to see how far they get.
//!
//! The caller sends the pings, at a fixed rate. No step sends more because pings are lost, beyond
//! the fixed numbers below.

mod flow;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use serde::Serialize;

use self::flow::{Flow, ReturnPath};
use super::{
    RouterName,
    finding::Status,
    paths::{Hop, MemberPath},
    probe::statistics::{Count, Table},
};

/// Between two pings: 20 a second, about what the daemon sends on a healthy bond of two members.
pub const INTERVAL: Duration = Duration::from_millis(50);
/// A ping with no answer after this long is lost.
pub const TIMEOUT: Duration = Duration::from_secs(1);
const FLOWS: usize = 12;
/// How many members are tried before a flow counts as broken.
const TRIES_FOR_A_FLOW: usize = 3;
/// Pings for each member. 48 show a loss of about 40%. A large bundle gets 24, which still show a
/// dead member among hundreds.
const ROUNDS: usize = 48;
const ROUNDS_IF_LARGE: usize = 24;
const LARGE_BUNDLE: usize = 9;
/// For each router on the way and each return path.
const PINGS_FOR_A_HOP: usize = 10;
/// The chance that a run blames a healthy member of a bundle. It is divided among all pairs of
/// members (Bonferroni's correction), since each member is compared with the best.
const FALSE_BLAME: f64 = 1e-5;

#[derive(Clone, Debug, PartialEq)]
pub struct Ping {
    pub labels: Vec<u32>,
    pub destination: IpAddr,
    pub flow: u16,
}

/// Sends pings in order, and returns the round trip of each that was answered.
pub trait Pinger {
    type Error;

    fn ping(&mut self, pings: &[Ping]) -> Result<Vec<Option<Duration>>, Self::Error>;
}

fn is_clean(count: Count) -> bool {
    count.sent > 0 && count.lost == 0
}

fn is_dead(count: Count) -> bool {
    count.sent > 0 && count.returned() == 0
}

fn sum(counts: impl Iterator<Item = Count>) -> Count {
    counts.fold(Count::default(), |a, b| a + b)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum RemoteState {
    Up,
    Down,
    Lossy,
    /// It loses more than the best member, but a [`RemoteDoubt`] stands against blaming it.
    Suspect,
    /// It loses pings, and not clearly more than the best member.
    Unclear,
    /// It has no labels, or no flow works.
    Untested,
}

/// Another cause that would make one member lose more than the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum RemoteDoubt {
    /// Some flows lose everything and others nothing, as when a hash on the way picks a dead link.
    DependsOnFlow,
    /// The way crosses a bundle whose members cannot be chosen.
    HashedTransit,
    /// The links are separate IP links, and the neighbour may accept our address on only some.
    ReversePathCheck,
}

#[derive(Clone, Debug)]
pub struct MemberResult {
    pub path: MemberPath,
    pub state: RemoteState,
    pub doubt: Option<RemoteDoubt>,
    pub pings: Count,
    /// The median, from this host.
    pub round_trip: Option<Duration>,
}

#[derive(Clone, Debug)]
pub struct HopResult {
    pub router: RouterName,
    pub pings: Count,
}

#[derive(Clone, Debug)]
pub struct BundleResult {
    pub members: Vec<MemberResult>,
    /// The place of the member that lost least, if any was tested.
    pub best: Option<usize>,
    /// Each router from the first to the bundle's own. Empty unless every member lost pings.
    pub trace: Vec<HopResult>,
}

impl BundleResult {
    pub fn status(&self) -> Status {
        let any = |state| self.members.iter().any(|member| member.state == state);
        if any(RemoteState::Down) || any(RemoteState::Lossy) {
            Status::Critical
        } else if self.best.is_none() {
            Status::Unknown
        } else if self.members.iter().all(|member| member.state == RemoteState::Up) {
            Status::Ok
        } else {
            Status::Warning
        }
    }

    /// The place in `trace` of the furthest router that answered every ping. A router before it
    /// that lost pings only limits or filters its own answers.
    pub fn furthest_clean(&self) -> Option<usize> {
        self.trace.iter().rposition(|hop| is_clean(hop.pings))
    }
}

/// Tests the paths that lead from one router to one neighbour.
pub fn diagnose<P: Pinger>(
    paths: &[MemberPath],
    pinger: &mut P,
    rng: &mut fastrand::Rng,
) -> Result<BundleResult, P::Error> {
    let usable = Vec::from_iter((0..paths.len()).filter(|&at| paths[at].labels.is_some()));
    let untested = |path: &MemberPath| MemberResult {
        path: path.clone(),
        state: RemoteState::Untested,
        doubt: None,
        pings: Count::default(),
        round_trip: None,
    };
    let mut result = BundleResult {
        members: paths.iter().map(untested).collect(),
        best: None,
        trace: Vec::new(),
    };
    let Some(first) = usable.first().map(|&at| &paths[at]) else { return Ok(result) };
    let shared_hops = first.hops.split_last().map_or(&[][..], |(_, shared)| shared);

    let is_one_ip_link = usable.len() == 1
        || usable.iter().all(|&at| paths[at].is_member && paths[at].parent == first.parent);
    let mut return_paths = [ReturnPath::Routed, ReturnPath::Labelled];
    if !is_one_ip_link {
        return_paths.reverse();
    }
    let mut flows = Vec::new();
    for return_path in return_paths {
        if flows.is_empty() {
            flows = working_flows(paths, &usable, return_path, pinger)?;
        }
    }

    if let Some(flow) = flows.first() {
        let doubt = if shared_hops.iter().any(|hop| hop.is_hashed) {
            Some(RemoteDoubt::HashedTransit)
        } else {
            (!is_one_ip_link && flow.return_path == ReturnPath::Routed)
                .then_some(RemoteDoubt::ReversePathCheck)
        };
        let by_flow = measure(&mut result.members, &usable, &flows, pinger, rng)?;
        result.best = usable.iter().copied().min_by_key(|&at| result.members[at].pings.lost);
        let best = result.best.map(|at| result.members[at].pings).unwrap_or_default();
        for &at in &usable {
            let member = &mut result.members[at];
            (member.state, member.doubt) = judge(&by_flow[at], best, usable.len(), doubt);
        }
    }
    if !result.members.iter().any(|member| is_clean(member.pings)) {
        result.trace = trace(shared_hops, pinger)?;
    }
    Ok(result)
}

fn working_flows<P: Pinger>(
    paths: &[MemberPath],
    usable: &[usize],
    return_path: ReturnPath,
    pinger: &mut P,
) -> Result<Vec<Flow>, P::Error> {
    let mut working = Vec::new();
    for attempt in 0..TRIES_FOR_A_FLOW {
        let untried = (0..FLOWS)
            .map(|number| Flow { number, return_path })
            .filter(|flow| !working.contains(flow));
        let with_ping = |flow: Flow| {
            let member = usable[(flow.number * TRIES_FOR_A_FLOW + attempt) % usable.len()];
            Some((flow, flow.ping(&paths[member].hops)?))
        };
        let (flows, pings): (Vec<_>, Vec<_>) = untried.filter_map(with_ping).unzip();
        let answers = pinger.ping(&pings)?;
        working.extend(
            flows.into_iter().zip(answers).filter_map(|(flow, answer)| answer.map(|_| flow)),
        );
    }
    Ok(working)
}

/// Fills in each member's counts and round trip, and returns its counts for each flow.
fn measure<P: Pinger>(
    members: &mut [MemberResult],
    usable: &[usize],
    flows: &[Flow],
    pinger: &mut P,
    rng: &mut fastrand::Rng,
) -> Result<Vec<Vec<Count>>, P::Error> {
    let rounds = if usable.len() < LARGE_BUNDLE { ROUNDS } else { ROUNDS_IF_LARGE };
    let (mut order, mut purposes, mut pings) = (usable.to_vec(), Vec::new(), Vec::new());
    for flow in (0..flows.len()).cycle().take(rounds) {
        rng.shuffle(&mut order);
        for &member in &order {
            if let Some(ping) = flows[flow].ping(&members[member].path.hops) {
                purposes.push((member, flow));
                pings.push(ping);
            }
        }
    }
    let mut by_flow = vec![vec![Count::default(); flows.len()]; members.len()];
    let mut round_trips = vec![Vec::new(); members.len()];
    for ((member, flow), answer) in purposes.into_iter().zip(pinger.ping(&pings)?) {
        members[member].pings += Count::of_probe(answer.is_none());
        by_flow[member][flow] += Count::of_probe(answer.is_none());
        round_trips[member].extend(answer);
    }
    for (member, mut round_trips) in members.iter_mut().zip(round_trips) {
        round_trips.sort_unstable();
        member.round_trip = round_trips.get(round_trips.len() / 2).copied();
    }
    Ok(by_flow)
}

fn judge(
    by_flow: &[Count],
    best: Count,
    members: usize,
    doubt: Option<RemoteDoubt>,
) -> (RemoteState, Option<RemoteDoubt>) {
    let pairs = (members * (members - 1)).max(1) as f64;
    let is_worse =
        |tested: Count| Table { tested, control: best }.fisher_log_p() < (FALSE_BLAME / pairs).ln();
    let total = sum(by_flow.iter().copied());
    let without_dead_flows = sum(by_flow.iter().copied().filter(|&flow| !is_dead(flow)));
    // A faulty member strikes all flows alike. A dead link that a hash on the way picks for some
    // label stacks kills some flows and spares the others.
    let depends_on_flow =
        by_flow.iter().any(|&flow| is_clean(flow)) && !is_worse(without_dead_flows);
    match doubt.or(depends_on_flow.then_some(RemoteDoubt::DependsOnFlow)) {
        _ if is_clean(total) => (RemoteState::Up, None),
        _ if !is_worse(total) => (RemoteState::Unclear, None),
        Some(doubt) => (RemoteState::Suspect, Some(doubt)),
        None if is_dead(total) => (RemoteState::Down, None),
        None => (RemoteState::Lossy, None),
    }
}

/// Pings each router. Addresses that never answer are left out if another one does,
/// since an address may be filtered and a router may have no route to this host.
fn trace<P: Pinger>(hops: &[Hop], pinger: &mut P) -> Result<Vec<HopResult>, P::Error> {
    let (mut purposes, mut pings) = (Vec::new(), Vec::new());
    for count in 0..PINGS_FOR_A_HOP {
        for last in 0..hops.len() {
            for return_path in [ReturnPath::Routed, ReturnPath::Labelled] {
                let flow = Flow { number: 2 * count, return_path };
                if let Some(ping) = flow.ping(&hops[..=last]) {
                    purposes.push((last, ping.destination));
                    pings.push(ping);
                }
            }
        }
    }
    let mut counts = BTreeMap::<_, Count>::new();
    for (purpose, answer) in purposes.into_iter().zip(pinger.ping(&pings)?) {
        *counts.entry(purpose).or_default() += Count::of_probe(answer.is_none());
    }
    let result = |(place, hop): (usize, &Hop)| {
        let all = || counts.iter().filter(|((last, _), _)| *last == place).map(|(_, &count)| count);
        let answered = sum(all().filter(|&count| !is_dead(count)));
        let pings = if answered.sent > 0 { answered } else { sum(all()) };
        HopResult { router: hop.router.clone(), pings }
    };
    Ok(hops.iter().enumerate().map(result).collect())
}
