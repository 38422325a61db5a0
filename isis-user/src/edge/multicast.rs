//! Joining multicast groups. A NIC drops IS-IS and LLDP before any program sees them, unless the
//! port is in their groups.
//!
//! There are two ways to join. A packet socket's membership is counted, and ends with the process.
//! A membership by `SIOCADDMULTI` outlives the process, but it is one flag that all programs share,
//! lldpd among them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, BufRead, BufReader},
    os::fd::AsRawFd,
};

use isis_common::wire::ethernet::{Mac, TYPE_LLDP};
use socket2::{Domain, Socket, Type};

use super::ioctl::{self, Argument};

use crate::model::interface::IfIndex;

/// The groups that some ports are in.
#[derive(Default)]
pub struct Memberships {
    /// For each membership, whether it has the `SIOCADDMULTI` flag.
    groups: BTreeMap<(IfIndex, Mac), bool>,
    /// A measure of how expensive the reading was.
    pub lines_read: usize,
}

impl Memberships {
    /// Stops reading after the last of `ports`. Physical ports usually come early, before thousands
    /// of other interfaces.
    pub fn read(mut ports: BTreeSet<IfIndex>) -> io::Result<Self> {
        let (mut memberships, mut current) = (Self::default(), IfIndex(0));
        for line in BufReader::new(File::open("/proc/thread-self/net/dev_mcast")?).split(b'\n') {
            memberships.lines_read += 1;
            let Some((ifindex, group, has_flag)) = membership_of(&line?) else { continue };
            if ifindex != current {
                ports.remove(&current);
                current = ifindex;
            }
            if ports.is_empty() {
                break;
            }
            if ports.contains(&ifindex) {
                memberships.groups.insert((ifindex, group), has_flag);
            }
        }
        Ok(memberships)
    }

    pub fn has(&self, ifindex: IfIndex, group: Mac) -> bool {
        self.groups.contains_key(&(ifindex, group))
    }

    pub fn has_flag(&self, ifindex: IfIndex, group: Mac) -> bool {
        self.groups.get(&(ifindex, group)) == Some(&true)
    }
}

/// A line has the ifindex, the name, the count of users, the flag and the group.
fn membership_of(line: &[u8]) -> Option<(IfIndex, Mac, bool)> {
    let mut words = line.split(|&octet| octet == b' ').filter(|word| !word.is_empty());
    let ifindex = IfIndex(str::from_utf8(words.next()?).ok()?.parse().ok()?);
    let mut group = Mac::default();
    hex::decode_to_slice(words.next_back()?, &mut group).ok()?;
    Some((ifindex, group, words.next_back()? == b"1"))
}

/// Returns false if the driver has no filter, and so receives every group.
pub fn set_flag(ifindex: IfIndex, group: Mac) -> io::Result<bool> {
    match change_flag(ifindex, libc::SIOCADDMULTI, group) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(false),
        result => result.map(|()| true),
    }
}

pub fn clear_flag(ifindex: IfIndex, group: Mac) -> io::Result<()> {
    change_flag(ifindex, libc::SIOCDELMULTI, group)
}

fn change_flag(ifindex: IfIndex, request: libc::c_ulong, group: Mac) -> io::Result<()> {
    let mut ifru_hwaddr = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
    ifru_hwaddr.sa_data[..6].copy_from_slice(bytemuck::cast_slice(&group));
    // SAFETY: both requests take a hardware address.
    unsafe { ioctl::on_interface(ifindex, request, Argument { ifru_hwaddr }) }
}

/// Whether a packet socket on the port receives LLDP, as an LLDP agent's socket does. True if we
/// cannot tell.
pub fn has_lldp_agent(ifindex: IfIndex) -> bool {
    let hears_lldp = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, _, _, protocol, index, ..] => {
            index.parse() == Ok(ifindex.0)
                && u16::from_str_radix(protocol, 16)
                    .is_ok_and(|protocol| [TYPE_LLDP, libc::ETH_P_ALL as u16].contains(&protocol))
        }
        _ => false,
    };
    fs::read_to_string("/proc/thread-self/net/packet")
        .map_or(true, |sockets| sockets.lines().any(hears_lldp))
}

/// A packet socket that receives nothing, and only holds memberships.
pub struct Subscriber(Socket);

impl Subscriber {
    /// `None` without `CAP_NET_RAW`.
    pub fn open() -> Option<Self> {
        Socket::new(Domain::PACKET, Type::RAW, None).ok().map(Self)
    }

    pub fn join(&self, ifindex: IfIndex, group: Mac) -> io::Result<()> {
        self.change(libc::PACKET_ADD_MEMBERSHIP, ifindex, group)
    }

    pub fn leave(&self, ifindex: IfIndex, group: Mac) -> io::Result<()> {
        self.change(libc::PACKET_DROP_MEMBERSHIP, ifindex, group)
    }

    fn change(&self, option: libc::c_int, ifindex: IfIndex, group: Mac) -> io::Result<()> {
        let mut request = libc::packet_mreq {
            mr_ifindex: ifindex.0 as i32,
            mr_type: libc::PACKET_MR_MULTICAST as u16,
            mr_alen: group.len() as u16,
            mr_address: [0; 8],
        };
        request.mr_address[..group.len()].copy_from_slice(&group);
        // SAFETY: the length is that of the request.
        let result = unsafe {
            libc::setsockopt(
                self.0.as_raw_fd(),
                libc::SOL_PACKET,
                option,
                (&raw const request).cast(),
                size_of_val(&request) as libc::socklen_t,
            )
        };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}
