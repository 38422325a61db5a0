//! Programs that do the least that ours must, with maps of the same shapes, and so suffer the same
//! caches. A ratio to one of these holds from machine to machine.

use std::os::fd::{AsRawFd, OwnedFd};

use isis_tests::bpf::{self, CALL, EXIT, MOVE, XDP_PASS, instruction, with_offset};

const HASH: u32 = 1;
const PER_CPU_ARRAY: u32 = 6;
const ON_DEMAND: u32 = 1;

const LOOKUP: i32 = 1;
const UPDATE: i32 = 2;
const ONLY_IF_NEW: i32 = 1;

const COPY: u8 = 0xbf;
const ADD: u8 = 0x07;
const READ: u8 = 0x79;
const WRITE: u8 = 0x7b;
const WRITE_CONSTANT: u8 = 0x7a;
const WRITE_CONSTANT_32: u8 = 0x62;
const SKIP_IF_NOT: u8 = 0x55;
const STACK: u8 = 10;
/// Where the key is on the stack.
const KEY: i16 = -16;

fn lsps() -> OwnedFd {
    bpf::map(HASH, [16, 64], 1 << 15, 0)
}

/// Makes a map and the key the first two arguments.
fn arguments(map: &OwnedFd) -> [u64; 4] {
    let map = instruction(0x18, 1 | 1 << 4, map.as_raw_fd());
    [map, 0, instruction(COPY, 2 | STACK << 4, 0), instruction(ADD, 2, KEY.into())]
}

fn pass() -> [u64; 2] {
    [instruction(MOVE, 0, XDP_PASS), instruction(EXIT, 0, 0)]
}

/// Looks the key up, and ends the program if it is not there.
fn find(map: &OwnedFd) -> Vec<u64> {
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
