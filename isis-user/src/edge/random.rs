//! Random numbers from the kernel.
//!
//! This makes the system call itself. In a static binary the `getrandom` crate cannot find that
//! call, and waits for `/dev/random` instead. On a quiet machine with no source of entropy, that
//! wait may never end. The system call makes the kernel gather the entropy, in about a second.

use std::io;

use nix::errno::Errno;

pub fn number() -> io::Result<u64> {
    let mut octets = [0; 8];
    loop {
        // SAFETY: the kernel writes at most `octets.len()` octets, and never fewer for a request
        // this small.
        match Errno::result(unsafe { libc::getrandom(octets.as_mut_ptr().cast(), octets.len(), 0) })
        {
            Err(Errno::EINTR) => {}
            result => return Ok(result.map(|_| u64::from_ne_bytes(octets))?),
        }
    }
}
