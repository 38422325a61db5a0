//! What an interface's driver says of it.

use super::ioctl::{self, Argument};

const GET_SETTINGS: u32 = 0x01;

/// # Safety
/// `words` must start with a command, and hold all that the kernel answers to it.
unsafe fn ask(ifindex: u32, words: &mut [u32]) -> Option<()> {
    let argument = Argument { ifru_data: words.as_mut_ptr().cast() };
    // SAFETY: the caller vouches for the size.
    unsafe { ioctl::on_interface(ifindex, libc::SIOCETHTOOL, argument) }.ok()
}

/// `None` if the driver does not know, as while the link is down.
pub fn speed_bps(ifindex: u32) -> Option<u64> {
    let mut settings = [0; 11];
    settings[0] = GET_SETTINGS;
    // SAFETY: the kernel writes one `struct ethtool_cmd`, which is 44 bytes.
    unsafe { ask(ifindex, &mut settings) }?;
    let halves: [u16; 22] = bytemuck::cast(settings);
    let megabits = u32::from(halves[14]) << 16 | u32::from(halves[6]);
    (![0, u16::MAX.into(), u32::MAX].contains(&megabits)).then(|| u64::from(megabits) * 1_000_000)
}
