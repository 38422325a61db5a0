//! The keys and values of the pinned maps, and the messages between kernel and daemon.
//!
//! These bytes outlive the daemon. Any change to them needs a new [`VERSION`] and a migration.

pub mod daemon;
pub mod lsp;
pub mod messages;
pub mod records;
pub mod stats;
pub mod steering;

pub const VERSION: u32 = 1;

/// How many entries each map holds unless the configuration says otherwise.
pub mod capacity {
    pub const LSPS: usize = 1 << 16;
    pub const MEMBERS: usize = 1 << 19;
    pub const SIDS: usize = 1 << 17;
    pub const OCTETS: usize = 1 << 17;
    pub const PORTS: usize = 1 << 10;
    pub const ROUTES: usize = 1 << 14;
    pub const STEERED_MEMBERS: usize = 1 << 8;

    pub const CHANGES_BYTES: usize = 1 << 21;
    pub const UNVERIFIED_BYTES: usize = 1 << 21;
    pub const CONTROL_BYTES: usize = 1 << 19;
}
