//! The kernel programs: map and packet access around `isis_common`'s engine.
//!
//! A port runs one of four, by hook and by whether its labels are obeyed. The fifth is attached to
//! nothing: it is the daemon's way into the same write path.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod clock;
mod command;
mod journal;
mod listen;
mod maps;
mod packet;
mod recent;
mod steer;
mod store;

use aya_ebpf::{
    bindings::{
        TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC,
        xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT},
    },
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};

use crate::{
    listen::listen,
    packet::{Skb, Xdp},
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
fn isis_command(context: XdpContext) -> u32 {
    command::obey(Xdp(context.ctx));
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
