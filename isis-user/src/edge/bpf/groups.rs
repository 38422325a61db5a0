//! Keeping each port in the multicast groups that the program listens to.
//!
//! There are two ways to join a group. A flag on the interface (`SIOCADDMULTI`) outlives the
//! daemon, but all programs share that one flag. A socket's membership is counted, and ends with
//! the process. IS-IS's groups are joined by flag, because the kernel program keeps listening
//! without a daemon. Only a daemon reads LLDP, so that group is joined by socket, which no LLDP
//! agent can undo.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use isis_common::wire::ethernet::{GROUPS, Mac};

use super::ledger::Ledger;
use crate::{
    edge::multicast::{self, Memberships, Subscriber},
    model::interface::IfIndex,
};

const LLDP: Mac = GROUPS[GROUPS.len() - 1];

pub struct Groups {
    /// If the socket cannot be opened, every group is joined by flag.
    subscriber: Option<Subscriber>,
    subscribed: BTreeSet<(IfIndex, Mac)>,
    /// Whether every group is joined by socket, so that none outlives the process.
    is_transient: bool,
}

impl Groups {
    pub fn new(is_transient: bool) -> Self {
        Self { subscriber: Subscriber::open(), subscribed: BTreeSet::new(), is_transient }
    }

    /// Joins the groups that the port is missing. Returns whether any of them was an IS-IS group.
    pub fn join(
        &mut self,
        ledger: &Ledger,
        ifindex: IfIndex,
        joined: &Memberships,
    ) -> Result<bool> {
        let mut lacked_any = false;
        for (bit, group) in GROUPS.into_iter().enumerate() {
            let result = match &self.subscriber {
                Some(subscriber) if group == LLDP || self.is_transient => {
                    let is_new =
                        self.subscribed.insert((ifindex, group)) || !joined.has(ifindex, group);
                    if is_new { subscriber.join(ifindex, group) } else { Ok(()) }
                }
                // Somebody else may have set this flag. We must not clear it later, so we do not
                // record it.
                _ if joined.has_flag(ifindex, group) => Ok(()),
                _ => {
                    ledger.note(ifindex, |record| record.groups |= 1 << bit)?;
                    multicast::set_flag(ifindex, group)
                        .map(|filters| lacked_any |= filters && group != LLDP)
                }
            };
            result.context("cannot join the IS-IS multicast groups")?;
        }
        Ok(lacked_any)
    }

    /// Errors are ignored, because a crash may have prevented a join that was already recorded.
    pub fn leave(&mut self, ifindex: IfIndex, noted: u16) {
        for (bit, group) in GROUPS.into_iter().enumerate() {
            if let Some(subscriber) = &self.subscriber
                && self.subscribed.remove(&(ifindex, group))
            {
                let _ = subscriber.leave(ifindex, group);
            }
            // An LLDP agent that started after us relies on the same flag, and would not set it
            // again.
            if noted >> bit & 1 != 0 && !(group == LLDP && multicast::has_lldp_agent(ifindex)) {
                let _ = multicast::clear_flag(ifindex, group);
            }
        }
    }
}
