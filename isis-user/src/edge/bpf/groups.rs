//! Keeping each port in the multicast groups that the program listens to.
//!
//! IS-IS's groups are joined by flag, since the program goes on without a daemon. LLDP is read only
//! by a daemon, so its group is joined by count, which no LLDP agent's start or exit touches.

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
    /// Without one, LLDP's group is joined by flag too.
    subscriber: Option<Subscriber>,
    subscribed: BTreeSet<IfIndex>,
}

impl Groups {
    pub fn new() -> Self {
        Self { subscriber: Subscriber::open(), subscribed: BTreeSet::new() }
    }

    /// Joins those that the port is not in, and says whether any of IS-IS's was among them.
    pub fn join(
        &mut self,
        ledger: &Ledger,
        ifindex: IfIndex,
        joined: &Memberships,
    ) -> Result<bool> {
        let mut lacked_any = false;
        for (bit, group) in GROUPS.into_iter().enumerate() {
            let result = match &self.subscriber {
                Some(subscriber) if group == LLDP => {
                    let is_new = self.subscribed.insert(ifindex) || !joined.has(ifindex, group);
                    if is_new { subscriber.join(ifindex, group) } else { Ok(()) }
                }
                // A flag that somebody else set is not ours to clear, and so is not noted.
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

    /// A record may tell of a step that a crash kept from being made, so failures mean nothing.
    pub fn leave(&mut self, ifindex: IfIndex, noted: u16) {
        if let Some(subscriber) =
            self.subscriber.as_ref().filter(|_| self.subscribed.remove(&ifindex))
        {
            let _ = subscriber.leave(ifindex, LLDP);
        }
        for (bit, group) in GROUPS.into_iter().enumerate() {
            // An agent that came after us has set the same flag, and would not set it again.
            if noted >> bit & 1 != 0 && !(group == LLDP && multicast::has_lldp_agent(ifindex)) {
                let _ = multicast::clear_flag(ifindex, group);
            }
        }
    }
}
