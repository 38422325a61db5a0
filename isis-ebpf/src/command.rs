//! Carrying out the daemon's commands. The daemon never writes the database's maps directly.

use isis_common::{
    counters::{Outcome, Reason},
    engine::{self, Policy, Store},
    layout::messages::{Command, command},
    wire::Packet,
};

use crate::{maps::Writer, packet::Xdp, store::Maps};

#[inline(always)]
pub fn execute(packet: Xdp) -> Option<()> {
    let request: Command = bytemuck::cast(*packet.peek::<{ size_of::<Command>() }>(0)?);
    let mut store = Maps::open(Writer::Daemon)?;
    match request.kind {
        command::STORE => {
            let policy = Policy::vouching(&request.lsp);
            let scratch = store.scratch();
            // SAFETY: this CPU's scratch belongs to this run.
            engine::receive(&packet, size_of::<Command>(), policy, &mut store, unsafe {
                &mut *scratch
            });
        }
        command::AGE => store.age(&request.lsp.key, request.lsp.received_ns),
        command::REJECT | command::REJECT_LSP => {
            store.reject(*Reason::ALL.get(request.argument as usize)?, &request.lsp);
            if request.kind == command::REJECT_LSP {
                store.count(Outcome::Rejected);
            }
        }
        _ => {}
    }
    Some(())
}
