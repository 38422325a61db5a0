//! What an interface's driver says of it.

use super::ioctl::{self, Argument};

use crate::model::interface::IfIndex;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER_INFO: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_FEATURES: u32 = 0x3a;
const FEATURE_NAMES: u32 = 4;
/// Every name has 32 octets.
const TEXT_WORDS: usize = 8;
/// The kernel's name for each, and `ethtool -K`'s.
const VLAN_OFFLOADS: [(&str, &str); 2] =
    [("rx-vlan-hw-parse", "rxvlan"), ("rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse")];

/// # Safety
/// `words` must start with a command, and hold all that the kernel answers to it.
unsafe fn ask(ifindex: IfIndex, words: &mut [u32]) -> Option<()> {
    let argument = Argument { ifru_data: words.as_mut_ptr().cast() };
    // SAFETY: the caller vouches for the size.
    unsafe { ioctl::on_interface(ifindex, libc::SIOCETHTOOL, argument) }.ok()
}

/// The speed is `None` if the driver does not know it, as while the link is down.
pub fn speed_and_half_duplex(ifindex: IfIndex) -> (Option<u64>, bool) {
    const DUPLEX_HALF: u8 = 0;
    let mut settings = [0; 11];
    settings[0] = GET_SETTINGS;
    // SAFETY: the kernel writes one `struct ethtool_cmd`, which is 44 bytes.
    if unsafe { ask(ifindex, &mut settings) }.is_none() {
        return (None, false);
    }
    let (halves, octets): ([u16; 22], &[u8]) =
        (bytemuck::cast(settings), bytemuck::cast_slice(&settings));
    let megabits = u32::from(halves[14]) << 16 | u32::from(halves[6]);
    let is_known = ![0, u16::MAX.into(), u32::MAX].contains(&megabits);
    (is_known.then(|| u64::from(megabits) * 1_000_000), is_known && octets[14] == DUPLEX_HALF)
}

/// The driver's name, and the device's on its bus.
pub fn driver(ifindex: IfIndex) -> Option<(String, String)> {
    let mut info = [0; 49];
    info[0] = GET_DRIVER_INFO;
    // SAFETY: the kernel writes one `struct ethtool_drvinfo`, which is 196 bytes.
    unsafe { ask(ifindex, &mut info) }?;
    let mut texts = info[1..].chunks(TEXT_WORDS).map(|words| String::from_utf8_lossy(text(words)));
    Some((texts.next()?.into_owned(), texts.nth(2)?.into_owned()))
}

/// The feature that is on and takes VLAN tags off, by the name that `ethtool -K` takes.
pub fn vlan_offload(ifindex: IfIndex) -> Option<&'static str> {
    first_active(ifindex, &VLAN_OFFLOADS)
}

/// The first of `features` that is on. Each has the kernel's name, and the name that `ethtool -K`
/// takes, which is returned.
pub fn first_active(ifindex: IfIndex, features: &[(&str, &'static str)]) -> Option<&'static str> {
    // The kernel first says how many blocks of 32 features there are.
    let mut size = [GET_FEATURES, 0];
    // SAFETY: it writes no more blocks than are asked for, which is none.
    unsafe { ask(ifindex, &mut size) }?;
    let blocks = size[1] as usize;
    let mut states = [&size[..], &vec![0; blocks * 4]].concat();
    let mut names =
        [&[GET_STRINGS, FEATURE_NAMES, 0][..], &vec![0; blocks * 32 * TEXT_WORDS]].concat();
    // SAFETY: there is room for four words for each block, and a name for each feature in them.
    unsafe { ask(ifindex, &mut states).and_then(|()| ask(ifindex, &mut names)) }?;
    let is_on = |name: &str| {
        let bit = names[3..].chunks(TEXT_WORDS).position(|words| text(words) == name.as_bytes());
        // A block's third word has the features that are active.
        bit.is_some_and(|bit| states[2 + bit / 32 * 4 + 2] >> (bit % 32) & 1 != 0)
    };
    features.iter().find_map(|&(name, option)| is_on(name).then_some(option))
}

fn text(words: &[u32]) -> &[u8] {
    bytemuck::cast_slice(words).split(|&octet| octet == 0).next().unwrap_or_default()
}
