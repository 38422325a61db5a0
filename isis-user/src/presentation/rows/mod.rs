//! The rows of `show lsps`, `show bundles` and `show bonds`.

mod bonds;

pub use self::bonds::{BondMemberRow, BondRow};
use std::sync::Arc;

use isis_common::{
    ids::{LspId, NodeId, SystemId},
    layout::lsp::trust,
    wire::pdu::LSP_OVERLOAD,
};
use serde::{Deserialize, Serialize};

use super::text::{printable, router_name};
use crate::{
    model::{
        lsdb::{Lsdb, Member, MemberOutline, Node, Parentage, Router},
        time::Nanos,
        total_bps,
    },
    protocol::bundle::Parent,
};

#[serde_with::apply(bool => #[serde(default, skip_serializing_if = "std::ops::Not::not")])]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LspRow {
    pub level: u8,
    pub instance: u16,
    pub topology: u16,
    pub lsp_id: LspId,
    pub hostname: Option<Arc<str>>,
    /// The router that an extended LSP (RFC 5311) stands for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alias: Option<SystemId>,
    pub sequence: u32,
    pub checksum: u16,
    /// The seconds that are left.
    pub lifetime: u16,
    /// By a purge, or by its lifetime running out.
    #[serde_with(skip_apply)]
    pub purged: bool,
    pub members: usize,
    pub expired: bool,
    pub overload: bool,
    pub authenticated: bool,
    pub fragment_zero_missing: bool,
    pub restored: bool,
    /// Taken out because the neighbours have another version, or none.
    pub retracted: bool,
    pub outdated: bool,
    pub incomplete: bool,
    pub unreachable: bool,
}

pub fn lsps(lsdb: &Lsdb, now: Nanos) -> impl Iterator<Item = LspRow> {
    lsdb.lsps().map(move |held| {
        let (lsp, router, is_live) = (&held.lsp, Router::of(&held.lsp.key), held.body.is_some());
        let id = lsp.key.lsp_id;
        let own_hostname = held
            .body
            .as_ref()
            .filter(|_| (id.node.pseudonode, id.fragment) == (0, 0))
            .and_then(|body| body.hostname.clone());
        LspRow {
            level: router.database.level as u8,
            instance: router.database.instance,
            topology: router.database.topology,
            lsp_id: id,
            hostname: own_hostname.or_else(|| lsdb.hostname(router)),
            alias: Some(lsdb.credited(router).system).filter(|&credited| credited != router.system),
            sequence: lsp.sequence,
            checksum: lsp.checksum,
            lifetime: lsp.remaining_lifetime(now),
            purged: !is_live,
            members: if is_live { lsp.records.members.into() } else { 0 },
            expired: !is_live && !lsp.is_purge(),
            overload: is_live && lsp.flags & LSP_OVERLOAD != 0,
            authenticated: lsp.trust == trust::VERIFIED,
            fragment_zero_missing: is_live && id.fragment != 0 && !lsdb.has_fragment_zero(&lsp.key),
            restored: held.is_restored(),
            retracted: lsp.is_retraction(),
            outdated: held.is_outdated(),
            incomplete: lsp.incomplete != 0,
            unreachable: is_live && lsdb.is_unreachable(Node::of(&lsp.key)),
        }
    })
}

#[serde_with::apply(bool => #[serde(default, skip_serializing_if = "std::ops::Not::not")])]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BundleRow {
    pub level: u8,
    pub instance: u16,
    pub topology: u16,
    pub originator: SystemId,
    pub hostname: Option<Arc<str>>,
    /// Another router has that hostname too.
    pub hostname_shared: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertised_by: Option<SystemId>,
    pub neighbor: NodeId,
    pub neighbor_hostname: Option<Arc<str>>,
    pub neighbor_hostname_shared: bool,
    pub parent: Option<Parent>,
    pub members: usize,
    pub link_ids: Vec<u32>,
    /// `None` unless every member has a bandwidth.
    pub bandwidth_bps: Option<u64>,
    /// Each holds if it does for any member.
    pub fragment_zero_missing: bool,
    pub restored: bool,
    pub outdated: bool,
    pub incomplete: bool,
    pub label_conflict: bool,
    pub unreachable: bool,
    /// Its router lists no link that could be its parent.
    pub parent_missing: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_bandwidth_bps: Option<u64>,
    /// Its members' bandwidths do not add up to its parent's.
    pub bandwidth_differs: bool,
}

impl BundleRow {
    /// From the members of one bundle, of which there is at least one.
    pub fn of(members: &[Member], parentage: Parentage) -> Self {
        let first = &members[0];
        Self {
            level: first.level,
            instance: first.instance,
            topology: first.topology,
            originator: first.originator,
            hostname: first.hostname.clone(),
            hostname_shared: first.hostname_shared,
            advertised_by: members.iter().find_map(|member| member.advertised_by),
            neighbor: first.neighbor,
            neighbor_hostname: first.neighbor_hostname.clone(),
            neighbor_hostname_shared: first.neighbor_hostname_shared,
            parent: first.parent,
            members: members.len(),
            link_ids: members.iter().map(|member| member.link_id).collect(),
            bandwidth_bps: total_bps(
                members.iter().map(|member| member.attributes.max_bandwidth_bps),
            ),
            fragment_zero_missing: members.iter().any(|member| member.fragment_zero_missing),
            restored: members.iter().any(|member| member.restored),
            outdated: members.iter().any(|member| member.outdated),
            incomplete: members.iter().any(|member| member.incomplete),
            label_conflict: members.iter().any(|member| member.label_conflict),
            unreachable: first.unreachable,
            parent_missing: parentage.is_missing,
            parent_bandwidth_bps: parentage.bandwidth_bps,
            bandwidth_differs: parentage.bandwidth_differs,
        }
    }
}

pub fn bundles(lsdb: &Lsdb) -> impl Iterator<Item = BundleRow> {
    lsdb.advertisers().into_iter().flat_map(|router| bundles_of(lsdb, router))
}

pub fn bundles_of(lsdb: &Lsdb, router: Router) -> Vec<BundleRow> {
    let members = lsdb.members_of(router);
    let outlines = Vec::from_iter(members.iter().map(MemberOutline::of));
    let parentages = lsdb.parentages(router.node(), &outlines);
    let rows = members.chunk_by(Member::shares_bundle_with).zip(parentages);
    rows.map(|(members, parentage)| BundleRow::of(members, parentage)).collect()
}

/// `r2`, or `r2.05` for a LAN.
pub fn node_name(node: NodeId, hostname: Option<&str>, is_shared: bool) -> String {
    match hostname {
        None => node.to_string(),
        Some(_) if node.pseudonode == 0 => router_name(node.system, hostname, is_shared),
        Some(name) if is_shared => format!("{}.{:02x} ({node})", printable(name), node.pseudonode),
        Some(name) => format!("{}.{:02x}", printable(name), node.pseudonode),
    }
}
