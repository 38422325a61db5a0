//! The `bpf` system calls that aya lacks, or that aya wraps with a fallback that we must not take.
//! Its XDP attach can fall back to netlink, which replaces another program and cannot be pinned.

use std::{
    ffi::CString,
    io,
    mem::MaybeUninit,
    os::{
        fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use aya_obj::generated::{bpf_attr, bpf_cmd, bpf_link_info, bpf_prog_info};
use bytemuck::Pod;

use crate::model::interface::IfIndex;

/// # Safety
/// Each pointer in `attr` must be valid for what `command` reads or writes through it.
unsafe fn bpf(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<i32> {
    // SAFETY: the size is that of `attr`, and the caller vouches for the pointers in it.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command as i32, &raw mut *attr, size_of::<bpf_attr>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// The kernel refuses a call unless every octet that the command does not use is zero.
fn zeroed_attr() -> bpf_attr {
    // SAFETY: the union holds only integers.
    unsafe { std::mem::zeroed() }
}

fn raw(fd: BorrowedFd<'_>) -> u32 {
    fd.as_raw_fd() as u32
}

/// Turns "not found" into false.
fn was_found(result: io::Result<i32>) -> io::Result<bool> {
    match result {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// # Safety
/// `key` and `value` must be valid for what `command` does with them.
unsafe fn on_element<K>(
    command: bpf_cmd,
    map: BorrowedFd<'_>,
    key: &K,
    value: u64,
    flags: u64,
) -> io::Result<i32> {
    let mut attr = zeroed_attr();
    attr.__bindgen_anon_2.map_fd = raw(map);
    attr.__bindgen_anon_2.key = &raw const *key as u64;
    attr.__bindgen_anon_2.__bindgen_anon_1.value = value;
    attr.__bindgen_anon_2.flags = flags;
    // SAFETY: the caller vouches for both pointers.
    unsafe { bpf(command, &mut attr) }
}

/// Returns whether the key was found.
///
/// # Safety
/// `K` must be the size of the map's key, and `value` at least that of its value on all CPUs.
pub unsafe fn lookup<K: Pod, V: Pod>(
    map: BorrowedFd<'_>,
    key: &K,
    value: &mut [V],
    flags: u64,
) -> io::Result<bool> {
    let value = value.as_mut_ptr() as u64;
    // SAFETY: the caller vouches for both sizes.
    was_found(unsafe { on_element(bpf_cmd::BPF_MAP_LOOKUP_ELEM, map, key, value, flags) })
}

/// # Safety
/// As for [`lookup`].
pub unsafe fn update<K: Pod, V: Pod>(map: BorrowedFd<'_>, key: &K, value: &[V]) -> io::Result<()> {
    // SAFETY: the caller vouches for both sizes.
    unsafe { on_element(bpf_cmd::BPF_MAP_UPDATE_ELEM, map, key, value.as_ptr() as u64, 0) }
        .map(drop)
}

/// # Safety
/// `K` must be the size of the map's key.
pub unsafe fn delete<K: Pod>(map: BorrowedFd<'_>, key: &K) -> io::Result<()> {
    // SAFETY: the caller vouches for the size, and this command takes no value.
    was_found(unsafe { on_element(bpf_cmd::BPF_MAP_DELETE_ELEM, map, key, 0, 0) }).map(drop)
}

/// Reads a hash map from bucket `cursor` on. Returns how many entries it read, and whether there
/// are more.
///
/// # Safety
/// `K` and `V` must be the sizes of the map's key and value, and the map must not be per CPU.
pub unsafe fn lookup_batch<K: Pod, V: Pod>(
    map: BorrowedFd<'_>,
    cursor: &mut u32,
    keys: &mut [K],
    values: &mut [V],
    flags: u64,
) -> io::Result<(usize, bool)> {
    let (mut attr, cursor) = (zeroed_attr(), &raw mut *cursor as u64);
    attr.batch.map_fd = raw(map);
    attr.batch.in_batch = cursor;
    attr.batch.out_batch = cursor;
    attr.batch.count = keys.len().min(values.len()) as u32;
    attr.batch.keys = keys.as_mut_ptr() as u64;
    attr.batch.values = values.as_mut_ptr() as u64;
    attr.batch.elem_flags = flags;
    // SAFETY: the kernel writes at most `count` entries, and the caller vouches for their sizes.
    unsafe {
        let more = was_found(bpf(bpf_cmd::BPF_MAP_LOOKUP_BATCH, &mut attr))?;
        Ok((attr.batch.count as usize, more))
    }
}

/// Runs a program once on `data`.
pub fn test_run(program: BorrowedFd<'_>, data: &[u8]) -> io::Result<()> {
    let mut attr = zeroed_attr();
    attr.test.prog_fd = raw(program);
    attr.test.data_in = data.as_ptr() as u64;
    attr.test.data_size_in = data.len() as u32;
    // SAFETY: the kernel reads `data` for its length. Without an output buffer it writes only `attr`.
    unsafe { bpf(bpf_cmd::BPF_PROG_TEST_RUN, &mut attr) }.map(drop)
}

pub fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    let (mut attr, path) = (zeroed_attr(), CString::new(path.as_os_str().as_bytes())?);
    attr.__bindgen_anon_4.pathname = path.as_ptr() as u64;
    attr.__bindgen_anon_4.bpf_fd = raw(object);
    // SAFETY: the only pointer is to a C string.
    unsafe { bpf(bpf_cmd::BPF_OBJ_PIN, &mut attr) }.map(drop)
}

pub fn open_pinned(path: &Path) -> io::Result<OwnedFd> {
    let (mut attr, path) = (zeroed_attr(), CString::new(path.as_os_str().as_bytes())?);
    attr.__bindgen_anon_4.pathname = path.as_ptr() as u64;
    // SAFETY: the only pointer is to a C string, and the result is a new descriptor.
    unsafe { bpf(bpf_cmd::BPF_OBJ_GET, &mut attr).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// What the kernel knows of a program or a link.
///
/// # Safety
/// Any bits must be a valid `Info`.
unsafe fn info<Info>(object: BorrowedFd<'_>) -> io::Result<Info> {
    let (mut attr, mut info) = (zeroed_attr(), MaybeUninit::<Info>::zeroed());
    attr.info.bpf_fd = raw(object);
    attr.info.info = info.as_mut_ptr() as u64;
    attr.info.info_len = size_of::<Info>() as u32;
    // SAFETY: the kernel writes at most `info_len` octets, and the pointers in `info` are null.
    unsafe { bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, &mut attr).map(|_| info.assume_init()) }
}

pub fn program_id(program: BorrowedFd<'_>) -> io::Result<u32> {
    // SAFETY: the struct holds only integers.
    Ok(unsafe { info::<bpf_prog_info>(program) }?.id)
}

pub struct LinkInfo {
    pub program_id: u32,
    /// 0 once the link is detached.
    pub ifindex: IfIndex,
}

/// For an XDP or TCX link. Both kinds have the ifindex in the same place.
pub fn link_info(link: BorrowedFd<'_>) -> io::Result<LinkInfo> {
    // SAFETY: the kernel fills in integers, and we read only an integer of the union.
    unsafe {
        let info = info::<bpf_link_info>(link)?;
        let ifindex = IfIndex(info.__bindgen_anon_1.xdp.ifindex);
        Ok(LinkInfo { program_id: info.prog_id, ifindex })
    }
}

/// Attaches a program to an interface. The kernel refuses if that would displace another program.
pub fn create_link(
    program: BorrowedFd<'_>,
    ifindex: IfIndex,
    attach_type: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    let mut attr = zeroed_attr();
    attr.link_create.__bindgen_anon_1.prog_fd = raw(program);
    attr.link_create.__bindgen_anon_2.target_ifindex = ifindex.0;
    attr.link_create.attach_type = attach_type;
    attr.link_create.flags = flags;
    // SAFETY: there are no pointers, and the result is a new descriptor.
    unsafe { bpf(bpf_cmd::BPF_LINK_CREATE, &mut attr).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// Replaces a link's program atomically: each frame runs either the old program or the new.
pub fn update_link(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    let mut attr = zeroed_attr();
    attr.link_update.link_fd = raw(link);
    attr.link_update.__bindgen_anon_1.new_prog_fd = raw(program);
    // SAFETY: there are no pointers.
    unsafe { bpf(bpf_cmd::BPF_LINK_UPDATE, &mut attr) }.map(drop)
}

/// Detaches at once. After unpinning alone, the kernel would detach later, from a work queue.
pub fn detach_link(link: BorrowedFd<'_>) -> io::Result<()> {
    let mut attr = zeroed_attr();
    attr.link_detach.link_fd = raw(link);
    // SAFETY: there are no pointers.
    unsafe { bpf(bpf_cmd::BPF_LINK_DETACH, &mut attr) }.map(drop)
}
