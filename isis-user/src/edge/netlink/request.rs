//! A blocking netlink request and its replies.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader, NetlinkMessage,
    NetlinkPayload, NetlinkSerializable,
};
use netlink_sys::{Socket, protocols};

pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

impl Netlink {
    pub fn route() -> io::Result<Self> {
        Self::open(protocols::NETLINK_ROUTE)
    }

    pub fn generic() -> io::Result<Self> {
        Self::open(protocols::NETLINK_GENERIC)
    }

    fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0 })
    }

    pub fn request<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        message: M,
    ) -> io::Result<Vec<M>> {
        self.exchange(message, NLM_F_ACK)
    }

    pub fn dump<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        message: M,
    ) -> io::Result<Vec<M>> {
        self.exchange(message, NLM_F_DUMP)
    }

    fn exchange<M: NetlinkSerializable + NetlinkDeserializable>(
        &mut self,
        message: M,
        flags: u16,
    ) -> io::Result<Vec<M>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut octets = vec![0; request.buffer_len()];
        request.serialize(&mut octets);
        self.socket.send(&octets, 0)?;

        // Read to the end even after a failure, or the socket refuses the next dump.
        let mut replies = Ok(Vec::new());
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Some(&len) = rest.first_chunk() {
                let len =
                    (u32::from_ne_bytes(len) as usize).next_multiple_of(4).clamp(4, rest.len());
                match NetlinkMessage::<M>::deserialize(&rest[..len]) {
                    Err(error) => replies = Err(io::Error::other(error)),
                    Ok(reply) if reply.header.sequence_number != self.sequence => {}
                    Ok(reply) => match (reply.payload, &mut replies) {
                        (NetlinkPayload::InnerMessage(reply), Ok(replies)) => replies.push(reply),
                        (NetlinkPayload::Error(error), _) if error.code.is_some() => {
                            return Err(error.to_io());
                        }
                        (NetlinkPayload::Error(_) | NetlinkPayload::Done(_), _) => return replies,
                        _ => {}
                    },
                }
                rest = &rest[len..];
            }
        }
    }
}
