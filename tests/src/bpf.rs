//! Tiny reference programs, and the `bpf` calls to load, attach and time them.

use std::{
    ffi::CString,
    io,
    os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd},
};

use crate::host::Host;

pub const XDP_PASS: i32 = 2;

/// # Safety
/// The pointers in `attributes` must be valid for what `command` does with them.
unsafe fn bpf(command: i32, attributes: &mut [u64]) -> i32 {
    // SAFETY: the size is that of `attributes`, and the caller vouches for the rest.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of_val(attributes))
    };
    assert!(result >= 0, "bpf command {command}: {}", io::Error::last_os_error());
    result as i32
}

fn pair(first: impl Into<i64>, second: impl Into<i64>) -> u64 {
    (first.into() as u32 as u64) | (second.into() as u64) << 32
}

/// The source register goes in the upper half of `registers`.
pub fn with_offset(opcode: u8, registers: u8, offset: i16, immediate: i32) -> u64 {
    pair(u32::from(opcode) | u32::from(registers) << 8 | u32::from(offset as u16) << 16, immediate)
}

pub fn instruction(opcode: u8, registers: u8, immediate: i32) -> u64 {
    with_offset(opcode, registers, 0, immediate)
}

pub fn load(instructions: &[u64]) -> OwnedFd {
    const LOAD: i32 = 5;
    const XDP: u32 = 6;
    const FRAGMENTS: u32 = 1 << 5;
    const ATTACH_XDP: u32 = 37;
    let mut attributes = [
        pair(XDP, instructions.len() as u32),
        instructions.as_ptr() as u64,
        c"GPL".as_ptr() as u64,
        0,
        0,
        pair(0, FRAGMENTS),
        0,
        0,
        pair(0, ATTACH_XDP),
    ];
    // SAFETY: both pointers are valid for reading, and the result is a new descriptor.
    unsafe { OwnedFd::from_raw_fd(bpf(LOAD, &mut attributes)) }
}

pub const MOVE: u8 = 0xb7;
pub const CALL: u8 = 0x85;
pub const EXIT: u8 = 0x95;

/// An XDP program that only returns `XDP_PASS`.
pub fn empty() -> OwnedFd {
    load(&[instruction(MOVE, 0, XDP_PASS), instruction(EXIT, 0, 0)])
}

/// An XDP program that only returns `XDP_DROP`.
pub fn sink() -> OwnedFd {
    load(&[instruction(MOVE, 0, 1), instruction(EXIT, 0, 0)])
}

/// An XDP program that redirects everything to one interface.
pub fn bare_redirect(ifindex: u32) -> OwnedFd {
    const REDIRECT: i32 = 23;
    load(&[
        instruction(MOVE, 1, ifindex as i32),
        instruction(MOVE, 2, 0),
        instruction(CALL, 0, REDIRECT),
        instruction(EXIT, 0, 0),
    ])
}

/// Attaches natively, until the result is dropped.
pub fn attach(program: &OwnedFd, host: &Host, interface: &str) -> OwnedFd {
    const LINK_CREATE: i32 = 28;
    const XDP: u32 = 37;
    let ifindex = host.link(interface)["ifindex"].as_i64().unwrap();
    // SAFETY: there are no pointers, and the result is a new descriptor.
    host.enter(|| unsafe {
        OwnedFd::from_raw_fd(bpf(
            LINK_CREATE,
            &mut [pair(program.as_raw_fd(), ifindex), pair(XDP, 1 << 2)],
        ))
    })
}

pub fn pinned(host: &Host, pin: &str) -> OwnedFd {
    const OBJECT_GET: i32 = 7;
    let pin = CString::new(pin).unwrap();
    // SAFETY: the only pointer is to a C string, and the result is a new descriptor.
    host.enter(|| unsafe { OwnedFd::from_raw_fd(bpf(OBJECT_GET, &mut [pin.as_ptr() as u64, 0])) })
}

/// Puts a program into the link that is pinned at `pin`.
pub fn swap(program: &OwnedFd, host: &Host, pin: &str) {
    const LINK_UPDATE: i32 = 29;
    let link = pinned(host, pin);
    // SAFETY: there are no pointers.
    unsafe { bpf(LINK_UPDATE, &mut [pair(link.as_raw_fd(), program.as_raw_fd())]) };
}

pub fn map(kind: u32, [key_len, value_len]: [u32; 2], entries: u32, flags: u32) -> OwnedFd {
    const MAP_CREATE: i32 = 0;
    let mut attributes = [pair(kind, key_len), pair(value_len, entries), pair(flags, 0)];
    // SAFETY: there are no pointers, and the result is a new descriptor.
    unsafe { OwnedFd::from_raw_fd(bpf(MAP_CREATE, &mut attributes)) }
}

/// Room for any key or value of a map that is not per CPU.
pub type Element = [u8; 512];

/// Reads the value at `key` into `value`, or with `writes` stores it there.
pub fn access(map: &OwnedFd, key: &[u8], value: &mut Element, writes: bool) {
    let mut padded: Element = [0; 512];
    padded[..key.len()].copy_from_slice(key);
    let [key, value] = [padded.as_ptr() as u64, value.as_mut_ptr() as u64];
    // SAFETY: both pointers are valid for as much as the maps here have.
    unsafe { bpf(1 + i32::from(writes), &mut [pair(map.as_raw_fd(), 0), key, value, 0]) };
}

/// Runs an XDP program `repeat` times on a frame, as if it came in by `ifindex` if that is not 0.
/// Returns the last verdict, and the kernel's measure of a run in whole nanoseconds.
pub fn test_run(program: impl AsFd, frame: &[u8], repeat: u32, ifindex: u32) -> (u32, u32) {
    const TEST_RUN: i32 = 10;
    let context = [0, frame.len() as u32, 0, ifindex, 0, 0];
    let context_size = if ifindex == 0 { 0 } else { size_of_val(&context) as u32 };
    let context = if ifindex == 0 { 0 } else { context.as_ptr() as u64 };
    let mut attributes = [
        pair(program.as_fd().as_raw_fd(), 0),
        pair(frame.len() as u32, 0),
        frame.as_ptr() as u64,
        0,
        pair(repeat, 0),
        pair(context_size, 0),
        context,
        0,
    ];
    // SAFETY: both pointers are valid for reading the lengths given, and there is no output buffer.
    unsafe { bpf(TEST_RUN, &mut attributes) };
    ((attributes[0] >> 32) as u32, (attributes[4] >> 32) as u32)
}
