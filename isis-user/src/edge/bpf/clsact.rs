//! TC before Linux 6.6, which has no TCX: a filter on a clsact qdisc.

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

use netlink_packet_core::{DefaultNla, Emitable, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::{
    RouteNetlinkMessage,
    tc::{TcAttribute, TcHandle, TcMessage},
};

use crate::{
    edge::netlink::request::{Attributes, Netlink, Reply},
    model::interface::IfIndex,
};

/// The handle that tells our filter from others. It is the RFC's number.
const HANDLE: TcHandle = TcHandle { major: 0, minor: 8668 };
const QDISC: TcHandle = TcHandle { major: 0xffff, minor: 0 };
pub const INGRESS: TcHandle = TcHandle { major: 0xffff, minor: 0xfff2 };
pub const EGRESS: TcHandle = TcHandle { major: 0xffff, minor: 0xfff3 };

// From linux/pkt_cls.h.
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

/// A `struct tcmsg`, and its attributes.
struct Entry<'a> {
    ifindex: IfIndex,
    handle: u32,
    parent: u32,
    info: u32,
    attributes: Attributes<'a>,
}

fn entries(replies: &[Reply]) -> impl Iterator<Item = Entry<'_>> {
    replies.iter().filter_map(Reply::split::<20>).map(|(header, attributes)| {
        let [_, ifindex, handle, parent, info]: [u32; 5] = bytemuck::cast(*header);
        Entry { ifindex: IfIndex(ifindex), handle, parent, info, attributes }
    })
}

fn message(ifindex: IfIndex, parent: TcHandle) -> TcMessage {
    let mut message = TcMessage::with_index(ifindex.0 as i32);
    message.header.parent = parent;
    message
}

fn filters(ifindex: IfIndex, side: TcHandle) -> io::Result<Vec<Reply>> {
    Netlink::route()?.dump(RouteNetlinkMessage::GetTrafficFilter(message(ifindex, side)))
}

fn change(message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
    Netlink::route()?.request(message, flags).map(drop)
}

/// The kind of qdisc that a port has at ingress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Qdisc {
    Clsact,
    /// The older kind. It takes a filter that is meant for egress, and runs it at ingress.
    IngressOnly,
}

pub fn qdisc_of(ifindex: IfIndex) -> io::Result<Option<Qdisc>> {
    let qdiscs = Netlink::route()?
        .dump(RouteNetlinkMessage::GetQueueDiscipline(message(ifindex, TcHandle::UNSPEC)))?;
    let found = entries(&qdiscs)
        .find(|entry| entry.ifindex == ifindex && entry.parent == u32::from(TcHandle::CLSACT));
    Ok(found.map(|entry| match entry.attributes.text(libc::TCA_KIND) {
        Some(b"ingress") => Qdisc::IngressOnly,
        _ => Qdisc::Clsact,
    }))
}

/// The kernel stops the port's transmit queues for this, and drops what is in them.
pub fn add_qdisc(ifindex: IfIndex) -> io::Result<()> {
    let mut qdisc = message(ifindex, TcHandle::CLSACT);
    qdisc.header.handle = QDISC;
    qdisc.attributes.push(TcAttribute::Kind("clsact".to_owned()));
    change(RouteNetlinkMessage::NewQueueDiscipline(qdisc), NLM_F_CREATE | NLM_F_EXCL)
}

/// This drops queued packets, as adding the qdisc does. The qdisc stays if it has any filter.
pub fn remove_qdisc(ifindex: IfIndex) -> io::Result<()> {
    if !filters(ifindex, INGRESS)?.is_empty() || !filters(ifindex, EGRESS)?.is_empty() {
        return Ok(());
    }
    change(RouteNetlinkMessage::DelQueueDiscipline(message(ifindex, TcHandle::CLSACT)), 0)
}

pub fn has_ours(ifindex: IfIndex, side: TcHandle) -> io::Result<bool> {
    Ok(entries(&filters(ifindex, side)?).any(|entry| entry.handle == u32::from(HANDLE)))
}

/// Removes our filter from one side, whatever its priority.
pub fn remove_ours(ifindex: IfIndex, side: TcHandle) -> io::Result<()> {
    if side == EGRESS && qdisc_of(ifindex)? != Some(Qdisc::Clsact) {
        return Ok(());
    }
    entries(&filters(ifindex, side)?)
        .filter(|entry| entry.handle == u32::from(HANDLE))
        .filter_map(|entry| u8::try_from(entry.info >> 16).ok())
        .try_for_each(|priority| Filter { ifindex, side, priority }.remove())
}

/// Where one of our filters is.
#[derive(Clone, Copy)]
pub struct Filter {
    pub ifindex: IfIndex,
    pub side: TcHandle,
    pub priority: u8,
}

impl Filter {
    /// The priority, and the protocol that it matches.
    fn info(self) -> u32 {
        u32::from(self.priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be())
    }

    fn message(self) -> TcMessage {
        let mut filter = message(self.ifindex, self.side);
        (filter.header.handle, filter.header.info) = (HANDLE, self.info());
        filter.attributes.push(TcAttribute::Kind("bpf".to_owned()));
        filter
    }

    /// Fails if the priority is taken, even by the filter of a daemon with another pin folder.
    pub fn add(self, program: BorrowedFd<'_>, name: &str) -> io::Result<()> {
        self.write(program, name, NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Swaps the filter's program, or makes it again.
    pub fn replace(self, program: BorrowedFd<'_>, name: &str) -> io::Result<()> {
        self.write(program, name, NLM_F_CREATE)
    }

    fn write(self, program: BorrowedFd<'_>, name: &str, flags: u16) -> io::Result<()> {
        let options = [
            DefaultNla::new(TCA_BPF_FD, program.as_raw_fd().to_ne_bytes().to_vec()),
            DefaultNla::new(TCA_BPF_NAME, [name.as_bytes(), &[0]].concat()),
            DefaultNla::new(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes().to_vec()),
        ];
        let mut nested = vec![0; options.as_slice().buffer_len()];
        options.as_slice().emit(&mut nested);
        let mut filter = self.message();
        filter.attributes.push(TcAttribute::Other(DefaultNla::new(libc::TCA_OPTIONS, nested)));
        change(RouteNetlinkMessage::NewTrafficFilter(filter), flags)
    }

    /// `None` if the filter is gone.
    pub fn program_id(self) -> io::Result<Option<u32>> {
        Ok(entries(&filters(self.ifindex, self.side)?)
            .find(|entry| entry.handle == u32::from(HANDLE) && entry.info == self.info())
            .and_then(|entry| entry.attributes.nested(libc::TCA_OPTIONS).value(TCA_BPF_ID)))
    }

    pub fn remove(self) -> io::Result<()> {
        change(RouteNetlinkMessage::DelTrafficFilter(self.message()), 0)
    }
}
