//! Floors: programs that do only the map work that ours cannot avoid. Their maps have the same
//! shapes, so caches affect them in the same way. The ratio of our cost to a floor is similar on
//! every machine.

use std::{
    mem::offset_of,
    os::fd::{AsFd, AsRawFd, OwnedFd},
};

use isis_common::layout::probes::Reflections;
use isis_tests::bpf::{self, CALL, EXIT, MOVE, XDP_PASS, instruction, with_offset};

const HASH: u32 = 1;
const PROGRAM_ARRAY: u32 = 3;
const PER_CPU_ARRAY: u32 = 6;
const ON_DEMAND: u32 = 1;

const LOOKUP: i32 = 1;
const UPDATE: i32 = 2;
const TAIL_CALL: i32 = 12;
const ONLY_IF_NEW: i32 = 1;

const COPY: u8 = 0xbf;
const ADD: u8 = 0x07;
const READ: u8 = 0x79;
const READ_32: u8 = 0x61;
const WRITE: u8 = 0x7b;
const WRITE_CONSTANT: u8 = 0x7a;
const WRITE_CONSTANT_32: u8 = 0x62;
const WRITE_CONSTANT_16: u8 = 0x6a;
const SKIP_IF_AT_MOST: u8 = 0xbd;
const SKIP_IF_NOT: u8 = 0x55;
const STACK: u8 = 10;
/// Where the key is on the stack.
const KEY: i16 = -16;

fn lsps() -> OwnedFd {
    bpf::map(HASH, [16, 64], 1 << 15, 0)
}

/// The first half of an instruction; the second is 0.
fn load_map(register: u8, map: impl AsFd) -> u64 {
    instruction(0x18, register | 1 << 4, map.as_fd().as_raw_fd())
}

/// Makes a map and the key the first two arguments.
fn arguments(map: impl AsFd) -> [u64; 4] {
    [load_map(1, map), 0, instruction(COPY, 2 | STACK << 4, 0), instruction(ADD, 2, KEY.into())]
}

fn pass() -> [u64; 2] {
    [instruction(MOVE, 0, XDP_PASS), instruction(EXIT, 0, 0)]
}

/// Looks the key up, and ends the program if it is not there.
fn find(map: impl AsFd) -> Vec<u64> {
    [
        &arguments(map)[..],
        &[instruction(CALL, 0, LOOKUP), with_offset(SKIP_IF_NOT, 0, 2, 0)],
        &pass(),
    ]
    .concat()
}

fn zero_key() -> [u64; 2] {
    [KEY, KEY + 8].map(|at| with_offset(WRITE_CONSTANT, STACK, at, 0))
}

/// Counts a run in the value that was found, and leaves the count in register 1.
fn count() -> [u64; 3] {
    [with_offset(READ, 1, 0, 0), instruction(ADD, 1, 1), with_offset(WRITE, 1 << 4, 0, 0)]
}

/// One hash lookup that finds its key, and a counter.
pub fn lookup() -> OwnedFd {
    let (lsps, counters) = (lsps(), bpf::map(PER_CPU_ARRAY, [4, 8], 1, 0));
    bpf::access(&lsps, &[], &mut [0; 512], true);
    bpf::load(&[&zero_key()[..], &find(&lsps), &find(&counters), &count(), &pass()].concat())
}

/// The 18 inserts of a typical new LSP: 16 members, a chunk of octets, and the LSP's own entry.
pub fn inserts() -> OwnedFd {
    let (members, octets) =
        (bpf::map(HASH, [8, 64], 1 << 17, 0), bpf::map(HASH, [8, 256], 1 << 17, ON_DEMAND));
    let (lsps, scratch) = (lsps(), bpf::map(PER_CPU_ARRAY, [4, 256], 1, 0));
    let number_the_key = [with_offset(WRITE, STACK | 1 << 4, KEY, 0), instruction(COPY, 6, 0)];
    let mut code = [&zero_key()[..], &find(&scratch), &count(), &number_the_key].concat();
    for (map, index) in [&members; 16].into_iter().chain([&octets, &lsps]).zip(0..) {
        code.push(with_offset(WRITE_CONSTANT_32, STACK, KEY + 4, index));
        code.extend(arguments(map));
        code.extend([
            instruction(COPY, 3 | 6 << 4, 0),
            instruction(MOVE, 4, ONLY_IF_NEW),
            instruction(CALL, 0, UPDATE),
        ]);
    }
    bpf::load(&[&code[..], &pass()].concat())
}

/// A reflected probe becomes its own reply, so it can be repeated only by a program that first puts
/// the `request` back. It also ends the rate's window in `reflections`, and then jumps to `program`.
pub fn replaying(request: &[u8], reflections: &impl AsFd, program: &impl AsFd) -> [OwnedFd; 2] {
    let jumps = bpf::map(PROGRAM_ARRAY, [4, 4], 1, 0);
    let mut entry = [0; 512];
    entry[..4].copy_from_slice(&program.as_fd().as_raw_fd().to_ne_bytes());
    bpf::access(&jumps, &[], &mut entry, true);
    let mut code =
        [&[instruction(COPY, 6 | 1 << 4, 0)][..], &zero_key(), &find(reflections)].concat();
    code.extend([
        with_offset(WRITE_CONSTANT, 0, offset_of!(Reflections, window) as i16, 0),
        with_offset(READ_32, 2 | 6 << 4, 0, 0),
        with_offset(READ_32, 3 | 6 << 4, 4, 0),
        instruction(COPY, 4 | 2 << 4, 0),
        instruction(ADD, 4, request.len() as i32),
        with_offset(SKIP_IF_AT_MOST, 4 | 3 << 4, 2, 0),
    ]);
    code.extend(pass());
    // The words lie as a NIC would put them, with the IP header aligned.
    let (&first, rest) = request.split_first_chunk().unwrap();
    code.push(with_offset(WRITE_CONSTANT_16, 2, 0, u16::from_ne_bytes(first).into()));
    for (&word, at) in rest.as_chunks().0.iter().zip((2..).step_by(4)) {
        code.push(with_offset(WRITE_CONSTANT_32, 2, at, i32::from_ne_bytes(word)));
    }
    code.extend([
        instruction(COPY, 1 | 6 << 4, 0),
        load_map(2, &jumps),
        0,
        instruction(MOVE, 3, 0),
    ]);
    code.extend([
        instruction(CALL, 0, TAIL_CALL),
        instruction(MOVE, 0, 0),
        instruction(EXIT, 0, 0),
    ]);
    // The kernel empties an array of programs that nobody holds.
    [bpf::load(&code), jumps]
}
