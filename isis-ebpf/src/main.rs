//! The kernel programs: map and packet access around `isis_common`'s engine.
//!
//! Which program a port gets depends on three things: the hook, whether the port steers by labels,
//! and whether the host probes or reflects. A mirror port has a program of its own. A protected
//! member also runs `isis_divert` at egress. `isis_command` is attached to nothing: the daemon runs
//! it to write the database with the same code as the wire does.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![expect(non_upper_case_globals, reason = "bpftool and the pin folder show the maps' names")]

mod answer;
mod atomic;
mod budget;
mod checksum;
mod clock;
mod command;
mod divert;
mod endpoint;
mod journal;
mod listen;
mod maps;
mod packet;
mod probe;
mod recent;
mod reflect;
mod repeat;
mod rewrite;
mod split;
mod steer;
mod store;
mod swap;
mod workspace;

use aya_ebpf::{
    bindings::{
        TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC,
        xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT, XDP_TX},
    },
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};

use crate::{
    endpoint::Probed,
    listen::listen,
    packet::{Skb, Xdp},
    probe::{probe_or_listen, steer_apart},
    steer::{Steered, steer},
};

/// Unlike `TC_ACT_OK`, this lets the filters behind ours run.
const TC_NEXT: i32 = TC_ACT_UNSPEC;

#[xdp(frags)]
fn isis_xdp(context: XdpContext) -> u32 {
    listen(Xdp(context.ctx));
    XDP_PASS
}

#[classifier]
fn isis_tc(context: TcContext) -> i32 {
    listen(Skb(context.skb.skb));
    TC_NEXT
}

/// A mirror port's frames are copies of other hosts' traffic, so they are dropped once read.
#[xdp(frags)]
fn isis_xdp_mirror(context: XdpContext) -> u32 {
    listen(Xdp(context.ctx));
    XDP_DROP
}

#[classifier]
fn isis_tc_mirror(context: TcContext) -> i32 {
    listen(Skb(context.skb.skb));
    TC_ACT_SHOT
}

#[xdp(frags)]
fn isis_xdp_steer(context: XdpContext) -> u32 {
    let packet = Xdp(context.ctx);
    match steer(packet) {
        Steered::Redirected => XDP_REDIRECT,
        Steered::Dropped => XDP_DROP,
        Steered::NotOurs => {
            listen(packet);
            XDP_PASS
        }
    }
}

#[classifier]
fn isis_tc_steer(context: TcContext) -> i32 {
    let packet = Skb(context.skb.skb);
    match steer(packet) {
        Steered::Redirected => TC_ACT_REDIRECT,
        Steered::Dropped => TC_ACT_SHOT,
        Steered::NotOurs => {
            listen(packet);
            TC_NEXT
        }
    }
}

#[xdp(frags)]
fn isis_xdp_probe(context: XdpContext) -> u32 {
    xdp_probe(Xdp(context.ctx))
}

#[classifier]
fn isis_tc_probe(context: TcContext) -> i32 {
    tc_probe(Skb(context.skb.skb))
}

#[xdp(frags)]
fn isis_xdp_steer_probe(context: XdpContext) -> u32 {
    match steer_apart(Xdp(context.ctx)) {
        Steered::Redirected => XDP_REDIRECT,
        Steered::Dropped => XDP_DROP,
        Steered::NotOurs => xdp_probe(Xdp(context.ctx)),
    }
}

#[classifier]
fn isis_tc_steer_probe(context: TcContext) -> i32 {
    match steer_apart(Skb(context.skb.skb)) {
        Steered::Redirected => TC_ACT_REDIRECT,
        Steered::Dropped => TC_ACT_SHOT,
        Steered::NotOurs => tc_probe(Skb(context.skb.skb)),
    }
}

#[inline(always)]
fn xdp_probe(packet: Xdp) -> u32 {
    match probe_or_listen(packet) {
        Probed::Reflected => XDP_TX,
        Probed::Redirected => XDP_REDIRECT,
        Probed::Consumed => XDP_DROP,
        Probed::NotOurs => XDP_PASS,
    }
}

#[inline(always)]
fn tc_probe(packet: Skb) -> i32 {
    match probe_or_listen(packet) {
        Probed::Reflected | Probed::Redirected => TC_ACT_REDIRECT,
        // TCX would take `TC_ACT_STOLEN` to mean "go on".
        Probed::Consumed => TC_ACT_SHOT,
        Probed::NotOurs => TC_NEXT,
    }
}

#[classifier]
fn isis_divert(context: TcContext) -> i32 {
    divert::divert(Skb(context.skb.skb)).map_or(TC_NEXT, |()| TC_ACT_REDIRECT)
}

/// Passes every frame. It replaces our program where detaching XDP would reset the link.
#[xdp(frags)]
fn isis_xdp_idle(_: XdpContext) -> u32 {
    XDP_PASS
}

#[xdp(frags)]
fn isis_command(context: XdpContext) -> u32 {
    command::execute(Xdp(context.ctx));
    XDP_PASS
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses this loop, so a program that loads has no path to a panic.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
