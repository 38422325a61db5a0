//! The `bpf` system calls that aya lacks, or wraps with a fallback that we must not take: its XDP
//! attach can fall back to netlink, which replaces another program and cannot be pinned.

use std::{
    ffi::CString,
    io,
    os::{
        fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use bytemuck::Pod;

use crate::model::interface::IfIndex;

const MAP_LOOKUP_ELEM: i32 = 1;
const MAP_UPDATE_ELEM: i32 = 2;
const MAP_DELETE_ELEM: i32 = 3;
const OBJ_PIN: i32 = 6;
const OBJ_GET: i32 = 7;
const PROG_TEST_RUN: i32 = 10;
const OBJ_GET_INFO_BY_FD: i32 = 15;
const MAP_LOOKUP_BATCH: i32 = 24;
const LINK_CREATE: i32 = 28;
const LINK_UPDATE: i32 = 29;
const LINK_DETACH: i32 = 34;

/// The leading fields of `union bpf_attr`, as eight-octet words. The kernel takes the rest as zero.
type Attributes<const N: usize> = [u64; N];

/// # Safety
/// Each pointer in `attributes` must be valid for what `command` reads or writes through it.
unsafe fn bpf<const N: usize>(command: i32, attributes: &mut Attributes<N>) -> io::Result<i32> {
    // SAFETY: the size is that of `attributes`, and the caller vouches for the pointers in it.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size_of::<Attributes<N>>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// Two 32-bit fields in one word.
fn pair(first: u32, second: u32) -> u64 {
    bytemuck::cast([first, second])
}

fn raw(fd: BorrowedFd<'_>) -> u32 {
    fd.as_raw_fd() as u32
}

fn source<T: Pod>(values: &[T]) -> u64 {
    values.as_ptr() as u64
}

fn target<T: Pod>(values: &mut [T]) -> u64 {
    values.as_mut_ptr() as u64
}

fn unless_absent(result: io::Result<i32>) -> io::Result<bool> {
    result.map(|_| true).or_else(|error| {
        if error.kind() == io::ErrorKind::NotFound { Ok(false) } else { Err(error) }
    })
}

/// # Safety
/// `K` must be the size of the map's key, and `value` at least that of its value on all CPUs.
pub unsafe fn lookup<K: Pod, V: Pod>(
    map: BorrowedFd<'_>,
    key: &K,
    value: &mut [V],
    flags: u64,
) -> io::Result<bool> {
    // SAFETY: the caller vouches for both sizes.
    unless_absent(unsafe {
        bpf(
            MAP_LOOKUP_ELEM,
            &mut [pair(raw(map), 0), source(bytemuck::bytes_of(key)), target(value), flags],
        )
    })
}

/// # Safety
/// As for [`lookup`].
pub unsafe fn update<K: Pod, V: Pod>(map: BorrowedFd<'_>, key: &K, value: &[V]) -> io::Result<()> {
    // SAFETY: the caller vouches for both sizes.
    unsafe {
        bpf(
            MAP_UPDATE_ELEM,
            &mut [pair(raw(map), 0), source(bytemuck::bytes_of(key)), source(value)],
        )
    }
    .map(drop)
}

/// # Safety
/// `K` must be the size of the map's key.
pub unsafe fn delete<K: Pod>(map: BorrowedFd<'_>, key: &K) -> io::Result<()> {
    // SAFETY: the caller vouches for the size.
    unless_absent(unsafe {
        bpf(MAP_DELETE_ELEM, &mut [pair(raw(map), 0), source(bytemuck::bytes_of(key))])
    })
    .map(drop)
}

/// Reads a hash map from bucket `cursor` on. Returns how many entries it read, and if there are more.
///
/// # Safety
/// `K` and `V` must be the sizes of the map's key and value, and the map not per CPU.
pub unsafe fn lookup_batch<K: Pod, V: Pod>(
    map: BorrowedFd<'_>,
    cursor: &mut u32,
    keys: &mut [K],
    values: &mut [V],
    flags: u64,
) -> io::Result<(usize, bool)> {
    let cursor = target(std::slice::from_mut(cursor));
    let count = keys.len().min(values.len()) as u32;
    let mut attributes =
        [cursor, cursor, target(keys), target(values), pair(count, raw(map)), flags];
    // SAFETY: the kernel writes at most `count` entries, and the caller vouches for their sizes.
    let more = unless_absent(unsafe { bpf(MAP_LOOKUP_BATCH, &mut attributes) })?;
    Ok((bytemuck::cast::<_, [u32; 2]>(attributes[4])[0] as usize, more))
}

/// Runs a program once on `data`.
pub fn test_run(program: BorrowedFd<'_>, data: &[u8]) -> io::Result<()> {
    // SAFETY: the kernel reads `data` for its length. Without an output buffer it writes only to the attributes.
    unsafe {
        bpf(
            PROG_TEST_RUN,
            &mut [pair(raw(program), 0), pair(data.len() as u32, 0), source(data), 0, 0, 0, 0, 0],
        )
    }
    .map(drop)
}

pub fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the only pointer is to a C string.
    unsafe { bpf(OBJ_PIN, &mut [path.as_ptr() as u64, pair(raw(object), 0)]) }.map(drop)
}

pub fn open_pinned(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the only pointer is to a C string, and the result is a new descriptor.
    unsafe { bpf(OBJ_GET, &mut [path.as_ptr() as u64, 0]).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// The first words of what the kernel tells of an object. Those of a link or a program hold no pointer.
fn info(object: BorrowedFd<'_>) -> io::Result<[u32; 6]> {
    let mut words = [0; 6];
    let length = size_of_val(&words) as u32;
    // SAFETY: the kernel writes at most `length` octets.
    unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut [pair(raw(object), length), target(&mut words)]) }?;
    Ok(words)
}

pub fn program_id(program: BorrowedFd<'_>) -> io::Result<u32> {
    Ok(info(program)?[1])
}

pub struct LinkInfo {
    pub program_id: u32,
    /// 0 once it is detached.
    pub ifindex: IfIndex,
}

/// Of an XDP or TCX link.
pub fn link_info(link: BorrowedFd<'_>) -> io::Result<LinkInfo> {
    let [_, _, program_id, _, ifindex, _] = info(link)?;
    Ok(LinkInfo { program_id, ifindex: IfIndex(ifindex) })
}

/// Attaches a program to an interface. The kernel refuses if that would displace another.
pub fn create_link(
    program: BorrowedFd<'_>,
    ifindex: IfIndex,
    attach_type: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    // SAFETY: there are no pointers, and the result is a new descriptor.
    unsafe {
        bpf(LINK_CREATE, &mut [pair(raw(program), ifindex.0), pair(attach_type, flags)])
            .map(|fd| OwnedFd::from_raw_fd(fd))
    }
}

/// Swaps a link's program; each frame sees the old or the new.
pub fn update_link(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: there are no pointers.
    unsafe { bpf(LINK_UPDATE, &mut [pair(raw(link), raw(program))]) }.map(drop)
}

/// Detaches at once. Unpinning alone leaves that to a work queue.
pub fn detach_link(link: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: there are no pointers.
    unsafe { bpf(LINK_DETACH, &mut [pair(raw(link), 0)]) }.map(drop)
}
