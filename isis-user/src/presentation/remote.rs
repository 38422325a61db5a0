//! What `diagnose --router` reports.

use serde::Serialize;

use super::paths::{self, target};
use crate::decision::{
    RouterName,
    finding::Status,
    probe::statistics::Count,
    remote::{BundleResult, HopResult, MemberResult, RemoteDoubt, RemoteState},
};
use crate::protocol::bundle::Parent;

#[derive(Serialize)]
pub struct RemoteReport {
    pub status: Status,
    /// The gravest first.
    pub findings: Vec<String>,
    pub bundles: Vec<RemoteBundleRow>,
}

#[derive(Serialize)]
pub struct RemoteBundleRow {
    pub router: RouterName,
    pub neighbor: RouterName,
    /// The routers before `router`.
    pub via: Vec<RouterName>,
    pub status: Status,
    pub members: Vec<RemoteMemberRow>,
    pub trace: Vec<HopRow>,
}

#[derive(Serialize)]
pub struct HopRow {
    #[serde(flatten)]
    pub router: RouterName,
    pub sent: u32,
    pub lost: u32,
}

#[derive(Serialize)]
pub struct RemoteMemberRow {
    pub link_id: Option<u32>,
    pub parent: Option<Parent>,
    pub labels: Option<Vec<u32>>,
    pub state: RemoteState,
    pub sent: u32,
    pub lost: u32,
    pub loss_percent: Option<f64>,
    pub round_trip_us: Option<u64>,
}

impl RemoteReport {
    pub fn of(mut results: Vec<BundleResult>) -> Self {
        // A known fault matters more than a bundle that could not be tested.
        results.sort_by_key(|result| {
            std::cmp::Reverse((result.status() == Status::Critical, result.status()))
        });
        let mut sentences = Vec::new();
        for sentence in results.iter().flat_map(findings) {
            if !sentences.contains(&sentence) {
                sentences.push(sentence);
            }
        }
        Self {
            status: results.first().map_or(Status::Unknown, BundleResult::status),
            findings: sentences,
            bundles: results.into_iter().filter_map(row).collect(),
        }
    }
}

fn row(result: BundleResult) -> Option<RemoteBundleRow> {
    let path = &result.members.iter().max_by_key(|member| member.path.hops.len())?.path;
    let member =
        |MemberResult { path, state, pings, round_trip, .. }: &MemberResult| RemoteMemberRow {
            link_id: path.link_id,
            parent: path.parent,
            labels: path.labels.clone(),
            state: *state,
            sent: pings.sent,
            lost: pings.lost,
            loss_percent: (pings.sent > 0).then(|| 100.0 * pings.loss_rate()),
            round_trip_us: round_trip.map(|time| time.as_micros() as u64),
        };
    let before_router = path.hops.iter().take(path.hops.len().saturating_sub(2));
    Some(RemoteBundleRow {
        router: path.router.clone(),
        neighbor: path.neighbor.clone(),
        via: before_router.map(|hop| hop.router.clone()).collect(),
        status: result.status(),
        members: result.members.iter().map(member).collect(),
        trace: result
            .trace
            .into_iter()
            .map(|HopResult { router, pings }| HopRow {
                router,
                sent: pings.sent,
                lost: pings.lost,
            })
            .collect(),
    })
}

fn findings(result: &BundleResult) -> Vec<String> {
    let Some(MemberResult { path, .. }) = result.members.first() else { return Vec::new() };
    let (router, neighbor) = (&path.router, &path.neighbor);
    let in_state = |state| result.members.iter().filter(move |member| member.state == state);
    let mut sentences = Vec::new();
    if let Some(best) = result.best.map(|at| &result.members[at]) {
        let about = |member| about_member(member, best);
        let blamed = [RemoteState::Down, RemoteState::Lossy, RemoteState::Suspect];
        sentences.extend(blamed.into_iter().flat_map(in_state).map(about));
        if result.trace.is_empty() {
            sentences.extend(in_state(RemoteState::Unclear).map(about));
        }
    }
    if !result.trace.is_empty() {
        let what = match result.best.map(|at| result.members[at].pings) {
            None => format!(
                "no probe from {router} to {neighbor} is answered, so no member can be judged"
            ),
            Some(Count { sent, lost }) => format!(
                "every path from {router} to {neighbor} loses probes, at least {lost} of {sent}, and that loss is blamed on no member"
            ),
        };
        sentences.push(format!("{what}: {}", how_far(result, neighbor)));
    }
    if result.status() == Status::Ok {
        let noun = if path.is_member { "member" } else { "link" };
        sentences.push(match result.members.len() {
            1 => format!("the {noun} from {router} to {neighbor} passes its probes"),
            2 => format!("both {noun}s from {router} to {neighbor} pass their probes"),
            all => format!("all {all} {noun}s from {router} to {neighbor} pass their probes"),
        });
    }
    for MemberResult { path, .. } in &result.members {
        sentences.extend(paths::obstruction(path));
        // A caution matters only as a possible cause of loss.
        sentences.extend(paths::cautions(path).filter(|_| result.status() != Status::Ok));
    }
    sentences
}

fn about_member(member: &MemberResult, best: &MemberResult) -> String {
    let (path, Count { sent, lost }) = (&member.path, member.pings);
    let subject = format!("{} from {} to {}", target(path), path.router, path.neighbor);
    let evidence = format!(
        "it lost {lost} of {sent} probes, while {} lost {} of {}",
        target(&best.path),
        best.pings.lost,
        best.pings.sent
    );
    let remedy = format!("check its cable and ports, or take it out of service on {}", path.router);
    match (member.state, member.doubt) {
        (RemoteState::Down, _) => format!("{subject} drops all traffic: {evidence}; {remedy}"),
        (RemoteState::Lossy, _) => format!("{subject} drops some traffic: {evidence}; {remedy}"),
        (_, Some(doubt)) => {
            let other_cause = match doubt {
                RemoteDoubt::DependsOnFlow => "only some flows are lost, so the cause may be a bundle on the way".to_owned(),
                RemoteDoubt::HashedTransit => "the path crosses a bundle whose members have no Adj-SIDs, and the cause may be there".to_owned(),
                RemoteDoubt::ReversePathCheck => format!("a reverse path check on {} would have the same effect", path.neighbor),
            };
            format!("{subject} may drop traffic: {evidence}; but {other_cause}")
        }
        _ => format!(
            "{subject} is not verified: {evidence}, which is too little to blame it; run this again"
        ),
    }
}

fn how_far(result: &BundleResult, neighbor: &RouterName) -> String {
    let furthest = result.furthest_clean();
    let next = result.trace.get(furthest.map_or(0, |place| place + 1));
    let answers = |HopResult { router, pings }: &HopResult| match pings {
        Count { sent: 0, .. } => format!("{router} advertises no address to ping"),
        Count { sent, lost } => format!("{lost} of {sent} probes to {router} are lost"),
    };
    match (furthest.map(|place| &result.trace[place].router), next) {
        (Some(last), Some(next)) => format!(
            "probes get as far as {last}, but {}; check the link from {last} to {}, and that both routers accept MPLS",
            answers(next),
            next.router
        ),
        (None, Some(first)) => {
            format!("{}, which is the first router; check this host's own link", answers(first))
        }
        (Some(last), None) => format!(
            "probes get as far as {last}; check the whole link to {neighbor}, that {last} accepts these labels, and that {neighbor} answers a ping from this host"
        ),
        (None, None) => String::new(),
    }
}
