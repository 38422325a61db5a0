//! The daemon's commands. It never writes the database's maps itself.

use isis_common::{
    counters::{Outcome, Reason},
    engine::{self, Policy, Store},
    layout::{
        lsp::Lsp,
        messages::{Command, command},
    },
    wire::Packet,
};

use crate::{maps::Writer, packet::Xdp, store::Maps};

#[inline(always)]
pub fn obey(packet: Xdp) -> Option<()> {
    let order: Command = bytemuck::cast(*packet.peek::<{ size_of::<Command>() }>(0)?);
    let mut store = Maps::open(Writer::Daemon)?;
    match order.kind {
        command::STORE => {
            let policy = Policy {
                now_ns: order.time_ns,
                keyed_levels: 0,
                vouched: Some(order.argument as u8),
            };
            let scratch = store.scratch();
            // SAFETY: this CPU's scratch belongs to this run.
            engine::receive(&packet, size_of::<Command>(), policy, &mut store, unsafe {
                &mut *scratch
            });
        }
        command::AGE => store.age(&order.key, order.time_ns),
        command::REJECT | command::REJECT_LSP => {
            let lsp = Lsp {
                key: order.key,
                received_ns: order.time_ns,
                sequence: order.sequence,
                ..Lsp::default()
            };
            store.reject(*Reason::ALL.get(usize::from(order.argument))?, &lsp);
            if order.kind == command::REJECT_LSP {
                store.count(Outcome::Rejected);
            }
        }
        _ => {}
    }
    Some(())
}
