//! A blocking netlink request and its replies.
//!
//! Replies stay octets, and a reader picks the attributes that it uses. Parsing them whole would
//! let any other attribute, such as an alias that is not UTF-8, fail the reading.

use std::{convert::Infallible, io};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader,
    NetlinkMessage, NetlinkPayload, NetlinkSerializable, NlasIterator,
};
use netlink_sys::{Socket, protocols};

/// A dump that a change interrupted may lack entries. On a host that never rests, the last stands.
const DUMP_ATTEMPTS: usize = 4;
const START_OF_DUMP: usize = 256;

/// A reply, less its netlink header.
pub struct Reply(Vec<u8>);

impl Reply {
    /// The family's own header of `N` octets, and the attributes behind it.
    pub fn split<const N: usize>(&self) -> Option<(&[u8; N], Attributes<'_>)> {
        self.0.split_first_chunk().map(|(header, rest)| (header, Attributes(rest)))
    }
}

impl NetlinkDeserializable for Reply {
    type Error = Infallible;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self(payload.to_vec()))
    }
}

/// An attribute that is absent, or of another size than expected, is `None`.
#[derive(Clone, Copy, Default)]
pub struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    pub fn of(octets: &'a [u8]) -> Self {
        Self(octets)
    }

    /// Each attribute's type and value.
    pub fn each(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).filter_map(|attribute| {
            let (kind, length) = (attribute.kind(), attribute.length().into());
            Some((kind, attribute.into_inner().get(4..length)?))
        })
    }

    pub fn octets(self, kind: u16) -> Option<&'a [u8]> {
        self.each().find(|&(found, _)| found == kind).map(|(_, value)| value)
    }

    /// The items of a list, each of which is nested attributes.
    pub fn items(self) -> impl Iterator<Item = Self> {
        self.each().map(|(_, value)| Self(value))
    }

    /// A number in the host's order, or an array.
    pub fn value<T: bytemuck::Pod>(self, kind: u16) -> Option<T> {
        bytemuck::try_pod_read_unaligned(self.octets(kind)?).ok()
    }

    /// A C string, less its end.
    pub fn text(self, kind: u16) -> Option<&'a [u8]> {
        self.octets(kind)?.split(|&octet| octet == 0).next()
    }

    pub fn nested(self, kind: u16) -> Self {
        Self(self.octets(kind).unwrap_or_default())
    }
}

pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

impl Netlink {
    pub fn route() -> io::Result<Self> {
        let netlink = Self::open(protocols::NETLINK_ROUTE)?;
        // Without this the kernel ignores the filter of a dump, and sends every address it has.
        netlink.socket.set_netlink_get_strict_chk(true)?;
        Ok(netlink)
    }

    pub fn generic() -> io::Result<Self> {
        Self::open(protocols::NETLINK_GENERIC)
    }

    fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0 })
    }

    /// `flags` are those of a request that makes something, or 0.
    pub fn request(
        &mut self,
        message: impl NetlinkSerializable,
        flags: u16,
    ) -> io::Result<Vec<Reply>> {
        Ok(self.exchange(message, NLM_F_ACK | flags, usize::MAX)?.0)
    }

    pub fn dump(&mut self, message: impl NetlinkSerializable + Clone) -> io::Result<Vec<Reply>> {
        for _ in 1..DUMP_ATTEMPTS {
            if let (replies, false) = self.exchange(message.clone(), NLM_F_DUMP, usize::MAX)? {
                return Ok(replies);
            }
        }
        Ok(self.exchange(message, NLM_F_DUMP, usize::MAX)?.0)
    }

    /// The rest stays unread, so the socket is of no more use.
    pub fn start_of_dump(mut self, message: impl NetlinkSerializable) -> io::Result<Vec<Reply>> {
        Ok(self.exchange(message, NLM_F_DUMP, START_OF_DUMP)?.0)
    }

    /// The replies, and whether they were interrupted.
    fn exchange(
        &mut self,
        message: impl NetlinkSerializable,
        flags: u16,
        enough: usize,
    ) -> io::Result<(Vec<Reply>, bool)> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut octets = vec![0; request.buffer_len()];
        request.serialize(&mut octets);
        self.socket.send(&octets, 0)?;

        let (mut replies, mut was_interrupted) = (Vec::new(), false);
        while replies.len() < enough {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while !rest.is_empty() {
                let reply = NetlinkMessage::<Reply>::deserialize(rest).map_err(io::Error::other)?;
                let length = (reply.header.length as usize).next_multiple_of(4);
                rest = rest.get(length..).unwrap_or_default();
                if reply.header.sequence_number != self.sequence {
                    continue;
                }
                was_interrupted |= reply.header.flags & NLM_F_DUMP_INTR != 0;
                match reply.payload {
                    NetlinkPayload::InnerMessage(reply) => replies.push(reply),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Done(done) if done.code < 0 => {
                        return Err(io::Error::from_raw_os_error(-done.code));
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => {
                        return Ok((replies, was_interrupted));
                    }
                    _ => {}
                }
            }
        }
        Ok((replies, was_interrupted))
    }
}
