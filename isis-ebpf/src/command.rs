//! The daemon's commands. It never writes the database's maps itself.

use isis_common::{
    counters::{Outcome, Reason},
    engine::{self, Policy, Store},
    layout::messages::{Command, command},
    wire::Packet,
};

use crate::{maps::Writer, packet::Xdp, store::Maps};

#[inline(always)]
pub fn obey(packet: Xdp) -> Option<()> {
    let order: Command = bytemuck::cast(*packet.peek::<{ size_of::<Command>() }>(0)?);
    let mut store = Maps::open(Writer::Daemon)?;
    match order.kind {
        command::STORE => {
            let policy = Policy::vouching(&order.lsp);
            let scratch = store.scratch();
            // SAFETY: this CPU's scratch belongs to this run.
            engine::receive(&packet, size_of::<Command>(), policy, &mut store, unsafe {
                &mut *scratch
            });
        }
        command::AGE => store.age(&order.lsp.key, order.lsp.received_ns),
        command::REJECT | command::REJECT_LSP => {
            store.reject(*Reason::ALL.get(order.argument as usize)?, &order.lsp);
            if order.kind == command::REJECT_LSP {
                store.count(Outcome::Rejected);
            }
        }
        _ => {}
    }
    Some(())
}
