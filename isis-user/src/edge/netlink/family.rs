//! Asking a generic netlink family about one interface.

use std::io;

use netlink_packet_core::{DefaultNla, Emitable};
use netlink_packet_generic::{
    GenlFamily, GenlMessage,
    ctrl::{GenlCtrl, GenlCtrlCmd, nlas::GenlCtrlAttrs},
};

use super::request::{Attributes, Netlink, Reply};
use crate::model::interface::IfIndex;

const GENERIC_HEADER_LEN: usize = 4;

#[derive(Debug)]
struct Question {
    family_id: u16,
    command: u8,
    ifindex: DefaultNla,
}

impl GenlFamily for Question {
    /// Only for looking up the id, which is known by now.
    fn family_name() -> &'static str {
        ""
    }

    fn family_id(&self) -> u16 {
        self.family_id
    }

    fn command(&self) -> u8 {
        self.command
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for Question {
    fn buffer_len(&self) -> usize {
        self.ifindex.buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.ifindex.emit(buffer);
    }
}

pub struct Family {
    netlink: Netlink,
    id: u16,
}

impl Family {
    pub fn open(name: &str) -> io::Result<Self> {
        let mut netlink = Netlink::generic()?;
        let question = GenlCtrl {
            cmd: GenlCtrlCmd::GetFamily,
            nlas: vec![GenlCtrlAttrs::FamilyName(name.to_owned())],
        };
        let replies = netlink.request(GenlMessage::from_payload(question), 0)?;
        let id_in = |reply| Self::attributes(reply).value(libc::CTRL_ATTR_FAMILY_ID as u16);
        let id = replies.iter().find_map(id_in).ok_or(io::ErrorKind::NotFound)?;
        Ok(Self { netlink, id })
    }

    /// `attribute` is the family's number for the attribute that names an interface.
    pub fn ask(&mut self, command: u8, attribute: u16, index: IfIndex) -> io::Result<Vec<Reply>> {
        let ifindex = DefaultNla::new(attribute, index.0.to_ne_bytes().to_vec());
        let question = Question { family_id: self.id, command, ifindex };
        self.netlink.request(GenlMessage::from_payload(question), 0)
    }

    pub fn attributes(reply: &Reply) -> Attributes<'_> {
        reply.split::<GENERIC_HEADER_LEN>().map(|(_, attributes)| attributes).unwrap_or_default()
    }
}
