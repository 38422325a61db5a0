//! Finding the IS-IS PDU in a frame, under link headers, tags and tunnels.
//!
//! Each header has a method that takes the octets from that header on, and gives the PDU if there
//! is one beneath.

mod fragments;
mod ip;
mod link;
mod tunnel;

use std::sync::LazyLock;

use isis_common::wire::pdu::{DISCRIMINATOR, kind};
use memchr::memmem::Finder;

use self::fragments::Reassembly;
pub use self::tunnel::Tunnel;
use crate::{model::time::Nanos, protocol::Reader};

/// How many tunnels may lie within each other. Tags and labels are not counted.
pub const MAX_DEPTH: u8 = 8;

pub struct Found {
    /// The PDU, perhaps followed by padding.
    pub pdu: Vec<u8>,
    /// The outermost tunnel.
    pub tunnel: Option<Tunnel>,
}

/// The header at which decoding a frame stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum UnreadHeader {
    LinkType(u32),
    LinkHeader,
    EtherType(u16),
    Ppp(u16),
    IpProtocol(u8),
    UdpPort(u16),
    Tunnel(Tunnel),
    Depth,
}

pub enum Contents {
    Isis(Found),
    /// What looks like an LSP, in a wrapping that is not read.
    Hidden(UnreadHeader),
    Encrypted,
    UnknownLinkType,
    Other,
}

/// The state of decoding one frame, from the outermost header inwards.
struct Descent<'r> {
    reassembly: &'r mut Reassembly,
    time: Nanos,
    depth: u8,
    obstacle: UnreadHeader,
    /// A fragment was kept, and will be accounted for with its datagram.
    is_pending: bool,
    /// An LSP was seen in a reassembled datagram, so it may not be in this frame.
    has_hidden_lsp: bool,
    is_encrypted: bool,
}

impl Descent<'_> {
    /// Reads the inside of a tunnel.
    fn enter(
        &mut self,
        tunnel: Tunnel,
        inside: impl FnOnce(&mut Self) -> Option<Found>,
    ) -> Option<Found> {
        if self.depth == MAX_DEPTH {
            self.obstacle = UnreadHeader::Depth;
            return None;
        }
        self.reach(UnreadHeader::Tunnel(tunnel));
        self.depth += 1;
        let found = inside(self);
        self.depth -= 1;
        found.map(|found| Found { tunnel: Some(tunnel), ..found })
    }

    fn reach(&mut self, header: UnreadHeader) {
        if self.obstacle != UnreadHeader::Depth {
            self.obstacle = header;
        }
    }
}

#[derive(Default)]
pub struct Unwrapper {
    reassembly: Reassembly,
}

impl Unwrapper {
    pub fn open(&mut self, link_type: u32, frame: &[u8], time: Nanos) -> Contents {
        let mut descent = Descent {
            reassembly: &mut self.reassembly,
            time,
            depth: 0,
            obstacle: UnreadHeader::LinkHeader,
            is_pending: false,
            has_hidden_lsp: false,
            is_encrypted: false,
        };
        match (descent.link(link_type, frame), descent.obstacle) {
            (Some(found), _) => Contents::Isis(found),
            (_, UnreadHeader::LinkType(_)) => Contents::UnknownLinkType,
            _ if descent.is_pending => Contents::Other,
            (_, obstacle) if descent.has_hidden_lsp || has_lsp(frame) => Contents::Hidden(obstacle),
            _ if descent.is_encrypted => Contents::Encrypted,
            _ => Contents::Other,
        }
    }

    /// How many fragmented datagrams that may have held IS-IS never became whole.
    pub fn finish(self) -> u64 {
        self.reassembly.finish()
    }
}

/// Whether an LSP's header is anywhere in the octets. It has 46 fixed bits, so a match by chance is
/// very unlikely.
fn has_lsp(octets: &[u8]) -> bool {
    static START: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(&[DISCRIMINATOR, 27, 1]));
    START
        .find_iter(octets)
        .any(|at| matches!(octets[at + 3..], [0 | 6, kind::L1_LSP | kind::L2_LSP, 1, ..]))
}

/// A header's protocol field, and what follows the header.
fn typed(frame: &[u8], type_at: usize, header_len: usize) -> Option<(u16, &[u8])> {
    Some((Reader::new(frame.get(type_at..)?).u16()?, frame.get(header_len..)?))
}

fn osi(payload: &[u8]) -> Option<Found> {
    payload.starts_with(&[DISCRIMINATOR]).then(|| Found { pdu: payload.to_vec(), tunnel: None })
}
