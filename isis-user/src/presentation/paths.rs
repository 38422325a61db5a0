//! Words about label stacks, and their rows in JSON.

use serde::{Deserialize, Serialize};

use super::text::{count, join, printable};
use crate::{
    decision::paths::{Caution, IpFamily, MemberPath, Obstruction, QueryError},
    protocol::bundle::SidValue,
};

/// Linux refuses a route with more labels.
const MOST_LABELS_IN_A_ROUTE: usize = 30;

#[derive(Serialize, Deserialize)]
pub struct PathRow {
    #[serde(flatten)]
    pub path: MemberPath,
    /// The `obstruction` and the `cautions`, in words.
    pub error: Option<String>,
    pub warnings: Vec<String>,
    /// Sends this host's packets for a prefix along the path.
    pub command: Option<String>,
}

impl PathRow {
    pub fn of(path: MemberPath) -> Self {
        Self {
            error: obstruction(&path),
            warnings: cautions(&path).collect(),
            command: command(&path),
            path,
        }
    }
}

/// `member 3`, `link 10.0.0.1`, or only `link`.
pub fn target(path: &MemberPath) -> String {
    let kind = if path.is_member { "member" } else { "link" };
    let id = path.link_id.map(|id| id.to_string()).or(path.parent.map(|parent| parent.to_string()));
    let label = path.labels.iter().flatten().last().map(|label| format!("with label {label}"));
    id.or(label).map_or(kind.to_owned(), |id| format!("{kind} {id}"))
}

fn family(family: IpFamily) -> &'static str {
    match family {
        IpFamily::Ipv4 => "IPv4",
        IpFamily::Ipv6 => "IPv6",
    }
}

pub fn stack(labels: &[u32]) -> String {
    Vec::from_iter(labels.iter().map(u32::to_string)).join("/")
}

fn command(path: &MemberPath) -> Option<String> {
    let labels = path.labels.as_ref().filter(|labels| labels.len() <= MOST_LABELS_IN_A_ROUTE)?;
    let gateway = path.gateway.as_ref()?;
    let (stack, interface) = (stack(labels), printable(&gateway.interface));
    Some(format!("ip route add PREFIX encap mpls {stack} via {} dev {interface}", gateway.address))
}

pub fn obstruction(path: &MemberPath) -> Option<String> {
    let (MemberPath { router: owner, neighbor: far_end, .. }, target) = (path, target(path));
    let family = family(path.family);
    let sid = |sid: &SidValue| match sid {
        SidValue::Label(label) => format!("label {label}"),
        SidValue::Index(index) => format!("index {index}"),
    };
    Some(match path.obstruction.as_ref()? {
        Obstruction::NoSid if path.is_member => format!(
            "{owner} advertises no {family} Adj-SID for its {target} towards {far_end}; turn on Adj-SIDs for bundle members there"
        ),
        Obstruction::NoSid => format!(
            "{owner} advertises no {family} Adj-SID for its {target} to {far_end}; turn on segment routing there"
        ),
        Obstruction::SharedSid { sid: value } => format!(
            "{owner} uses {} for its {target} towards {far_end} and for other links too, so no Adj-SID selects only that one",
            sid(value)
        ),
        Obstruction::UnusableSid { sid: value @ SidValue::Index(_) } => format!(
            "{owner} gives its {target} towards {far_end} the Adj-SID {}, and advertises no global block (SRGB) that holds this index",
            sid(value)
        ),
        Obstruction::UnusableSid { sid: value } => format!(
            "{owner} gives its {target} towards {far_end} the reserved {} as its Adj-SID",
            sid(value)
        ),
        Obstruction::NoTransitSid { router, neighbor } => format!(
            "{router} advertises no usable {family} Adj-SID for its link to {neighbor}, which is on the way to {owner}; turn on segment routing there"
        ),
        Obstruction::Overloaded { router } => format!(
            "every path to {owner} crosses an overloaded router, and the shortest crosses {router}; clear its overload bit"
        ),
        Obstruction::NoLsp { router } => format!(
            "the path starts at {router}, and no level {} LSP of that router is held; wait until it is flooded, or choose another start with --from",
            path.level
        ),
        Obstruction::NotConnected { from } => format!(
            "no two-way {family} links lead from {} to {owner} at level {}; `show links` lists the links, and `show stats` tells whether LSPs are missing",
            join(from.iter()),
            path.level
        ),
    })
}

pub fn cautions(path: &MemberPath) -> impl Iterator<Item = String> {
    path.cautions.iter().map(|caution| match caution {
        Caution::TooDeep { router, depth, limit } => format!(
            "the stack has {} at {router}, which is deeper than its advertised limit (MSD) of {limit}",
            count(*depth as u64, "label")
        ),
        Caution::Outdated { router } => {
            format!("an LSP of {router} is outdated, so its labels may have changed")
        }
        Caution::Unconfirmed { router } => format!(
            "an LSP of {router} is not confirmed by the network yet, so its labels may be outdated"
        ),
        Caution::Detour { router, neighbor } => format!(
            "this is not the shortest path, since {router} advertises no usable {} Adj-SID for its link to {neighbor}",
            family(path.family)
        ),
        Caution::OneWay => format!(
            "{} does not list its link to {}, so the adjacency may be down",
            path.neighbor, path.router
        ),
    })
}

pub fn query_error(error: &QueryError) -> String {
    let words = match error {
        QueryError::UnknownRouter { name, nearest: Some(nearest) } => {
            format!("no router with an LSP here is `{name}`; did you mean `{nearest}`?")
        }
        QueryError::UnknownRouter { name, nearest: None } => {
            format!("no router with an LSP here is `{name}`; `show lsps` lists them")
        }
        QueryError::SeveralRouters { name, routers } => {
            format!("`{name}` stands for several routers; choose one of {}", join(routers.iter()))
        }
        QueryError::NoLink { router, neighbor } => format!(
            "`{router}` advertises no member and no link{}; `show links --router {router}` lists its links",
            neighbor.as_ref().map(|name| format!(" towards `{name}`")).unwrap_or_default()
        ),
        QueryError::NoStart => "this host's neighbour is not known, since no hello is heard; name the router where packets enter with --from".to_owned(),
    };
    printable(&words).into_owned()
}
