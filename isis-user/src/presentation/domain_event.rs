//! The words for what happens to the domain's members, links and routers.

use std::fmt::{self, Display, Formatter};

use super::{
    rows::node_name,
    tables,
    text::{bits, in_brackets, router_name},
};
use crate::model::lsdb::events::{
    Cause, Change, DomainEvent, LinkChange, LinkEvent, MemberEvent, RouterChange, RouterEvent,
};

impl Display for DomainEvent {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Member(event) => member(f, event),
            Self::Link(event) => link(f, event),
            Self::Router(event) => router(f, event),
        }
    }
}

fn withdrawn(cause: Cause) -> String {
    match cause {
        Cause::Retracted => "withdrawn: the neighbours do not have its LSP".to_owned(),
        _ => format!("withdrawn by {}", cause.name()),
    }
}

fn member(f: &mut Formatter<'_>, MemberEvent { change, member }: &MemberEvent) -> fmt::Result {
    let router = router_name(member.originator, member.hostname.as_deref(), member.hostname_shared);
    let neighbor = node_name(
        member.neighbor,
        member.neighbor_hostname.as_deref(),
        member.neighbor_hostname_shared,
    );
    write!(f, "L{} {router} -> {neighbor}", member.level)?;
    member.parent.iter().try_for_each(|parent| write!(f, " ({parent})"))?;
    write!(f, ": member {}", member.link_id)?;
    let bandwidth = in_brackets(member.attributes.max_bandwidth_bps);
    match change {
        Change::MemberAdded => write!(f, "{bandwidth} added"),
        Change::MemberWithdrawn { cause } => write!(f, "{bandwidth} {}", withdrawn(*cause)),
        Change::AttributesChanged { previous_attributes: old } => write!(
            f,
            " attributes changed from [{}] to [{}]",
            tables::attributes(old),
            tables::attributes(&member.attributes)
        ),
        Change::SidsChanged { previous_sids: old } => write!(
            f,
            " SIDs changed from [{}] to [{}]",
            tables::sids(old),
            tables::sids(&member.sids)
        ),
        Change::LabelConflict => write!(
            f,
            " shares a label of [{}] with another member, without the S flag",
            tables::sids(&member.sids)
        ),
    }
}

fn link(f: &mut Formatter<'_>, LinkEvent { change, link }: &LinkEvent) -> fmt::Result {
    let node = node_name(link.node, link.hostname.as_deref(), link.hostname_shared);
    let neighbor =
        node_name(link.neighbor, link.neighbor_hostname.as_deref(), link.neighbor_hostname_shared);
    write!(f, "L{} {node} -> {neighbor}", link.level)?;
    link.identifiers.iter().take(1).try_for_each(|identifier| write!(f, " ({identifier})"))?;
    let bandwidth = link.attributes.max_bandwidth_bps;
    match *change {
        LinkChange::Added => write!(f, ": link{} added", in_brackets(bandwidth)),
        LinkChange::Withdrawn { cause } => {
            write!(f, ": link{} {}", in_brackets(bandwidth), withdrawn(cause))
        }
        LinkChange::BandwidthChanged { previous_bandwidth_bps } => {
            let [old, new] =
                [previous_bandwidth_bps, bandwidth].map(|bps| bps.map_or("none".to_owned(), bits));
            write!(f, ": link bandwidth changed from {old} to {new}")
        }
    }
}

fn router(f: &mut Formatter<'_>, event: &RouterEvent) -> fmt::Result {
    let words = match event.event {
        RouterChange::RouterUnreachable => "is unreachable: no two-way link leads to it",
        RouterChange::RouterReachable => "is reachable again",
    };
    let router = router_name(event.originator, event.hostname.as_deref(), event.hostname_shared);
    write!(f, "L{} {router} {words}", event.level)
}
