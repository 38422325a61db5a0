//! What crosses the ring buffers to the daemon, and what the daemon sends back.

use bytemuck::{Pod, Zeroable};

use super::{lsp::Lsp, records::Generation};
use crate::wire::{ethernet, pdu};

/// A message on the `changes` ring is a series of records, each preceded by this tag. A
/// generation's records come first, in as many messages as they need. Its [`Committed`] comes last.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ChangeTag {
    pub generation: Generation,
    /// One of [`change`].
    pub kind: u16,
}

/// An `LspEntry` as it was committed. It has the same bytes, but no lock, because per-CPU memory
/// may not contain a lock.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Committed {
    pub reserved: u32,
    pub revision: u32,
    pub lsp: Lsp,
}

pub mod change {
    pub const CHUNK: u16 = 1;
    pub const MEMBER: u16 = 2;
    pub const SID: u16 = 3;
    pub const COMMIT: u16 = 4;
}

/// The longest frame that the daemon is handed: two tags, LLC and the longest PDU.
pub const MAX_FRAME_LEN: usize =
    ethernet::HEADER_LEN + 2 * ethernet::TAG_LEN + ethernet::OSI_LLC.len() + pdu::MAX_PDU_LEN;

/// Precedes the frame in each message on the `control` and `unverified` rings.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Arrival {
    pub received_ns: u64,
    pub ifindex: u32,
    /// The id of a VLAN tag that the kernel had already taken off, or 0.
    pub stripped_vlan: u32,
}

/// The input of the `isis_command` program, which the daemon runs with `BPF_PROG_TEST_RUN`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Command {
    /// The LSP that the command is about. `received_ns` is the time of the command.
    pub lsp: Lsp,
    /// One of [`command`].
    pub kind: u32,
    pub argument: u32,
}

pub mod command {
    /// Store the PDU that follows: see [`crate::engine::Policy::vouching`].
    pub const STORE: u32 = 1;
    /// Drop the LSP's records if it has expired, and its entry a minute later.
    pub const AGE: u32 = 2;
    /// Count `Reason` number `argument` against the LSP, which was queued.
    pub const REJECT_LSP: u32 = 3;
    /// The same for a PDU that has been counted already.
    pub const REJECT: u32 = 4;
}
