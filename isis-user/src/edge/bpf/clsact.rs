//! TC ingress before Linux 6.6, which has no TCX: a filter on a clsact qdisc.

use std::io;

use anyhow::Result;
use aya::programs::{
    Link, SchedClassifier, TcAttachType,
    tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions},
};
use netlink_packet_route::{
    RouteNetlinkMessage,
    tc::{TcHandle, TcMessage},
};

use crate::edge::netlink::request::Netlink;

/// The RFC's number, by which our filter is told from others.
const HANDLE: tc::TcHandle = tc::TcHandle::new(0, 8668);
const INGRESS_FILTERS: TcHandle = TcHandle { major: 0xffff, minor: 0xfff2 };
const EGRESS_FILTERS: TcHandle = TcHandle { major: 0xffff, minor: 0xfff3 };

fn message(ifindex: u32, parent: TcHandle) -> TcMessage {
    let mut message = TcMessage::with_index(ifindex as i32);
    message.header.parent = parent;
    message
}

pub fn has_qdisc(ifindex: u32) -> io::Result<bool> {
    let qdiscs = Netlink::route()?
        .dump(RouteNetlinkMessage::GetQueueDiscipline(message(ifindex, TcHandle::UNSPEC)))?;
    let is_ingress = |qdisc: &TcMessage| {
        qdisc.header.index == ifindex as i32 && qdisc.header.parent == TcHandle::CLSACT
    };
    Ok(qdiscs.iter().any(|reply| matches!(reply, RouteNetlinkMessage::NewQueueDiscipline(qdisc) if is_ingress(qdisc))))
}

pub fn add_qdisc(interface: &str) -> Result<()> {
    Ok(tc::qdisc_add_clsact(interface)?)
}

/// Leaves the qdisc if anyone has put a filter on it since.
pub fn remove_qdisc(ifindex: u32) -> io::Result<()> {
    let mut netlink = Netlink::route()?;
    for parent in [INGRESS_FILTERS, EGRESS_FILTERS] {
        if !netlink
            .dump(RouteNetlinkMessage::GetTrafficFilter(message(ifindex, parent)))?
            .is_empty()
        {
            return Ok(());
        }
    }
    netlink
        .request(RouteNetlinkMessage::DelQueueDiscipline(message(ifindex, TcHandle::CLSACT)))
        .map(drop)
}

fn existing(interface: &str, priority: u8) -> io::Result<SchedClassifierLink> {
    SchedClassifierLink::attached(interface, TcAttachType::Ingress, priority.into(), HANDLE, None)
}

pub fn add_filter(program: &mut SchedClassifier, interface: &str, priority: u8) -> Result<()> {
    let options = TcAttachOptions::Netlink(NlOptions {
        priority: priority.into(),
        handle: HANDLE,
        classid: None,
    });
    let id = program.attach_with_options(interface, TcAttachType::Ingress, options)?;
    // Dropping the link would remove the filter, which is to outlive us.
    std::mem::forget(program.take_link(id)?);
    Ok(())
}

pub fn replace_filter(program: &mut SchedClassifier, interface: &str, priority: u8) -> Result<()> {
    let id = program.attach_to_link(existing(interface, priority)?)?;
    std::mem::forget(program.take_link(id)?);
    Ok(())
}

pub fn remove_filter(interface: &str, priority: u8) -> Result<()> {
    Ok(existing(interface, priority)?.detach()?)
}
