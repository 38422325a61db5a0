//! Listening: reading IS-IS and LLDP from a frame without changing the frame.

use aya_ebpf::{Global, btf_maps::RingBuf};
use isis_common::{
    counters::{Outcome, Reason},
    engine::{self, Next, Policy, Store},
    layout::messages::{Arrival, MAX_FRAME_LEN},
    wire::ethernet::{self, Payload},
};

use crate::{
    journal::output,
    maps::{self, Writer},
    packet::Ingress,
    store::Maps,
    workspace::Workspace,
};

/// See [`Policy::keyed_levels`]. Fixed at load time, so the verifier removes the unused branch.
#[unsafe(no_mangle)]
static KEYED_LEVELS: Global<u8> = Global::new(0);

#[inline(always)]
pub fn listen(packet: impl Ingress) {
    match ethernet::classify(&packet) {
        Payload::Other => {}
        Payload::Isis(at) => drop(isis(packet, at)),
        Payload::Lldp => observe(packet),
    }
}

#[inline(always)]
fn isis(packet: impl Ingress, at: usize) -> Option<()> {
    let mut store = Maps::open(Writer::Wire)?;
    let policy = Policy {
        now_ns: store.clock().now_ns(),
        keyed_levels: KEYED_LEVELS.load(),
        to_standard_group: ethernet::is_to_standard_group(&packet),
        vouched: None,
    };
    let scratch = store.scratch();
    // SAFETY: this CPU's scratch belongs to this run.
    match engine::receive(&packet, at, policy, &mut store, unsafe { &mut *scratch }) {
        Next::Nothing => {}
        Next::Observe => observe(packet),
        Next::Authenticate => {
            if punt(packet, &maps::unverified) {
                store.count(Outcome::Queued);
            } else {
                store.count(Outcome::Rejected);
                // SAFETY: the engine has given the scratch back.
                store.reject(Reason::VerifyQueueFull, unsafe { (*scratch).lsp() });
            }
        }
    }
    Some(())
}

/// Hands a hello, a CSNP or an LLDP frame to the daemon.
#[inline(always)]
fn observe(packet: impl Ingress) {
    if !punt(packet, &maps::control)
        && let Some(mut store) = Maps::open(Writer::Wire)
    {
        store.counters().rejects.bump(Reason::ControlQueueFull);
    }
}

/// Copies the frame to a ring buffer, and says whether there was room.
#[inline(never)]
fn punt<const BYTES: usize>(packet: impl Ingress, ring: &RingBuf<Arrival, BYTES>) -> bool {
    let Some(workspace) = Workspace::of(Writer::Wire) else { return false };
    // SAFETY: this CPU's workspace belongs to this run.
    let Workspace { punted, clock, .. } = unsafe { &mut *workspace };
    let len = packet.length().min(MAX_FRAME_LEN);
    punted.arrival = Arrival {
        received_ns: clock.now_ns(),
        ifindex: packet.ifindex(),
        stripped_vlan: packet.stripped_vlan(),
    };
    packet.copy(0, len, &mut punted.frame) && output(ring, punted, size_of::<Arrival>() + len)
}
