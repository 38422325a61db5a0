//! The keys and values of the pinned maps, and the messages between kernel and daemon.
//!
//! These bytes outlive the daemon. Any change to them needs a new [`VERSION`] and a migration.

pub mod daemon;
pub mod lsp;
pub mod messages;
pub mod probes;
pub mod records;
pub mod stats;
pub mod steering;

pub const VERSION: u32 = 2;
/// The earliest layout that can be read and taken over.
pub const FIRST_VERSION: u32 = 1;

/// How many entries each map holds unless the configuration says otherwise.
pub mod capacity {
    pub const LSPS: usize = 1 << 15;
    pub const MEMBERS: usize = 1 << 17;
    pub const SIDS: usize = 1 << 15;
    pub const OCTETS: usize = 1 << 17;
    pub const PORTS: usize = 1 << 10;
    pub const ROUTES: usize = 1 << 13;
    pub const STEERED_MEMBERS: usize = 1 << 8;

    pub const CHANGES_BYTES: usize = 1 << 20;
    pub const REFRESHES_BYTES: usize = 1 << 18;
    /// With keys. It holds 5,000 full LSPs, which can come faster than they are verified.
    pub const UNVERIFIED_BYTES: usize = 1 << 23;
    pub const CONTROL_BYTES: usize = 1 << 19;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// If this fails, maps pinned by a release no longer open: raise `VERSION`, and migrate them.
    #[test]
    fn the_layout_is_as_released() {
        let database = [
            size_of::<lsp::LspKey>(),
            size_of::<lsp::LspEntry>(),
            size_of::<records::RecordKey>(),
            size_of::<records::MemberRecord>(),
            size_of::<records::SidRecord>(),
            size_of::<records::Chunk>(),
        ];
        let daemon = [
            size_of::<daemon::Status>(),
            size_of::<daemon::PortKey>(),
            size_of::<daemon::PortRecord>(),
            size_of::<messages::Arrival>(),
        ];
        let counts = [
            size_of::<stats::Counters>(),
            size_of::<stats::Offender>(),
            stats::OFFENDER_SLOTS,
            size_of::<steering::Route>(),
            size_of::<steering::Traffic>(),
        ];
        assert_eq!(
            (VERSION, database, daemon, counts),
            (2, [16, 64, 8, 64, 24, 256], [40, 16, 4, 16], [336, 32, 120, 48, 56])
        );
    }
}
