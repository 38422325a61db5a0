//! The label stack that sends a packet over exactly one member of a remote bundle.
//!
//! A stack has one Adj-SID for each link of the shortest path to the bundle's router, and then the
//! member's own Adj-SID. Links that are parallel but not bundled are treated like members.

mod gateway;
mod graph;
mod stack;
mod targets;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

pub use gateway::Gateway;
use isis_common::ids::SystemId;
use serde::{Deserialize, Serialize};

use self::{graph::Plane, stack::Approach, targets::LastLinks};
use super::RouterName;
use crate::{
    model::{
        lsdb::{Lsdb, Router},
        neighbors::Neighbor,
        router_query::{Directory, RouterQuery},
        subnet::Prefix,
    },
    protocol::{
        bundle::{Parent, SidValue},
        hello::{TOPOLOGY_IPV6, TOPOLOGY_STANDARD},
    },
};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    strum::EnumString,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum IpFamily {
    Ipv4,
    Ipv6,
}

impl IpFamily {
    fn has(self, address: IpAddr) -> bool {
        address.is_ipv6() == (self == Self::Ipv6)
    }
}

#[derive(Clone)]
pub struct PathQuery {
    pub router: RouterQuery,
    /// `None` for every neighbour with several members or links, or else for every neighbour.
    pub neighbor: Option<RouterQuery>,
    /// `None` for the nearest of this host's neighbours.
    pub from: Option<RouterQuery>,
    pub level: Option<u8>,
    /// `None` for IPv4 if that gives a stack, and otherwise IPv6.
    pub family: Option<IpFamily>,
}

/// What is known of the place where packets enter the domain.
#[derive(Default)]
pub struct Entrance<'a> {
    /// The routers whose hellos are heard.
    pub routers: Vec<SystemId>,
    /// Only a daemon has these two. See [`Gateway::towards`].
    pub hellos: &'a [(String, Neighbor)],
    pub addresses: &'a [(String, Prefix)],
}

/// Why a query has no answer at all.
#[derive(Debug, PartialEq)]
pub enum QueryError {
    UnknownRouter { name: String, nearest: Option<String> },
    SeveralRouters { name: String, routers: BTreeSet<SystemId> },
    NoLink { router: String, neighbor: Option<String> },
    NoStart,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberPath {
    pub level: u8,
    pub instance: u16,
    pub topology: u16,
    pub router: RouterName,
    pub neighbor: RouterName,
    /// The address or ids of the member's parent link, or of a link that is in no bundle.
    pub parent: Option<Parent>,
    /// A link that is in no bundle may have none.
    pub link_id: Option<u32>,
    pub is_member: bool,
    pub family: IpFamily,
    /// Outermost first, as the packet must arrive at the first of `hops`. `None` if there is an
    /// `obstruction`.
    pub labels: Option<Vec<u32>>,
    /// Every router from the first to `neighbor`.
    pub hops: Vec<Hop>,
    pub gateway: Option<Gateway>,
    pub obstruction: Option<Obstruction>,
    pub cautions: Vec<Caution>,
}

/// A router on a path, and the ways to it from the router before.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hop {
    #[serde(flatten)]
    pub router: RouterName,
    /// A few that it may answer a ping at.
    pub addresses: Vec<IpAddr>,
    /// Each of these labels leads here from the router before, over one member where possible.
    pub labels_to: Vec<u32>,
    /// Each of these labels leads back to the router before.
    pub labels_back: Vec<u32>,
    /// The way here is a bundle whose members have no labels, so a hash chooses among them.
    pub is_hashed: bool,
}

/// Why a path has no labels.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "kebab-case")]
pub enum Obstruction {
    /// These three are about the member itself.
    NoSid,
    SharedSid {
        sid: SidValue,
    },
    /// An index outside the router's global block, or a reserved label.
    UnusableSid {
        sid: SidValue,
    },
    NoTransitSid {
        router: RouterName,
        neighbor: RouterName,
    },
    Overloaded {
        router: RouterName,
    },
    NoLsp {
        router: RouterName,
    },
    NotConnected {
        from: Vec<RouterName>,
    },
}

/// Why a path's labels may not work, or may surprise.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "code", rename_all = "kebab-case")]
pub enum Caution {
    TooDeep {
        router: RouterName,
        depth: usize,
        limit: u32,
    },
    /// CSNPs list a newer version of one of its LSPs.
    Outdated {
        router: RouterName,
    },
    /// One of its LSPs comes from saved state.
    Unconfirmed {
        router: RouterName,
    },
    /// This link of the shortest path has no SID, so the path is a longer one.
    Detour {
        router: RouterName,
        neighbor: RouterName,
    },
    OneWay,
}

/// The one router that a query names, by the id that its bundles are credited to.
fn resolve(
    lsdb: &Lsdb,
    directory: &Directory,
    query: &RouterQuery,
) -> Result<SystemId, QueryError> {
    let credited = |&system: &SystemId| {
        let ids =
            lsdb.databases().map(|database| lsdb.credited(Router { database, system }).system);
        ids.into_iter().find(|&id| id != system).unwrap_or(system)
    };
    let routers = BTreeSet::from_iter(query.select(directory).systems().iter().map(credited));
    let name = query.text.clone();
    match routers.first() {
        Some(&only) if routers.len() == 1 => Ok(only),
        Some(_) => Err(QueryError::SeveralRouters { name, routers }),
        None => Err(QueryError::UnknownRouter { name, nearest: query.nearest(directory) }),
    }
}

/// A path for each member, neighbour by neighbour.
pub fn find(
    lsdb: &Lsdb,
    query: &PathQuery,
    entrance: &Entrance<'_>,
) -> Result<Vec<MemberPath>, QueryError> {
    let named = lsdb.lsps().filter(|held| held.hostname().is_some());
    let directory =
        named.map(|held| (held.lsp.key.lsp_id.node.system, held.hostname().cloned())).collect();
    let resolve = |query| resolve(lsdb, &directory, query);
    let system = resolve(&query.router)?;
    let neighbor = query.neighbor.as_ref().map(resolve).transpose()?;
    let starts = match &query.from {
        Some(from) => vec![resolve(from)?],
        None if entrance.routers.is_empty() => return Err(QueryError::NoStart),
        None => entrance.routers.clone(),
    };
    let planes = [
        (IpFamily::Ipv4, TOPOLOGY_STANDARD),
        (IpFamily::Ipv6, TOPOLOGY_IPV6),
        (IpFamily::Ipv6, TOPOLOGY_STANDARD),
    ];

    // For each neighbour, the paths of the first level and family that gets furthest.
    let mut found: BTreeMap<SystemId, Vec<MemberPath>> = BTreeMap::new();
    for database in lsdb.databases() {
        if query.level.is_some_and(|level| u32::from(level) != database.level) {
            continue;
        }
        let router = Router { database, system };
        let targets = LastLinks::of(lsdb, router);
        let mut by_neighbor: BTreeMap<SystemId, Vec<_>> = BTreeMap::new();
        for target in &targets.all {
            for far_end in targets.far_ends(target, lsdb, router) {
                if neighbor.is_none_or(|wanted| wanted == far_end) {
                    by_neighbor.entry(far_end).or_default().push(target);
                }
            }
        }
        for (family, mt_id) in planes {
            let is_settled = |far_end| {
                found.get(far_end).is_some_and(|paths| progress(paths) == Closeness::Labels)
            };
            if query.family.is_some_and(|wanted| wanted != family)
                || by_neighbor.keys().all(is_settled)
            {
                continue;
            }
            let plane = Plane { lsdb, database, family, mt_id };
            // A router that has an IPv6 topology does not route IPv6 in the standard one.
            let has_ipv6_topology =
                !Plane { mt_id: TOPOLOGY_IPV6, ..plane }.edges_from(system).is_empty();
            if family == IpFamily::Ipv6 && has_ipv6_topology != (mt_id == TOPOLOGY_IPV6) {
                continue;
            }
            let approach = Approach::new(plane, &starts, system, entrance);
            for (&far_end, group) in &by_neighbor {
                let paths = approach.paths(&targets, group, far_end);
                if found.get(&far_end).is_none_or(|known| progress(&paths) > progress(known)) {
                    found.insert(far_end, paths);
                }
            }
        }
    }
    let is_bundle =
        |paths: &Vec<MemberPath>| paths.len() > 1 || paths.iter().any(|path| path.is_member);
    if found.values().any(is_bundle) {
        found.retain(|_, paths| is_bundle(paths));
    }
    if found.is_empty() {
        let neighbor = query.neighbor.as_ref().map(|neighbor| neighbor.text.clone());
        return Err(QueryError::NoLink { router: query.router.text.clone(), neighbor });
    }
    Ok(found.into_values().flatten().collect())
}

/// How close some paths come to having labels. The closest has the most useful obstruction.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Closeness {
    NoSid,
    Sid,
    Labels,
}

fn progress(paths: &[MemberPath]) -> Closeness {
    let of = |path: &MemberPath| match path.obstruction {
        None => Closeness::Labels,
        Some(Obstruction::NoSid) => Closeness::NoSid,
        Some(_) => Closeness::Sid,
    };
    paths.iter().map(of).max().unwrap_or(Closeness::NoSid)
}
