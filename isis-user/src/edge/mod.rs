//! All that touches the kernel, a socket or a file. It decides nothing.

mod bonds;
pub mod bpf;
pub mod capture;
pub mod clock;
pub mod config_file;
mod ethtool;
mod ioctl;
pub mod label_socket;
pub mod multicast;
pub mod netlink;
pub mod nic;
pub mod packet_socket;
pub mod probe_socket;
pub mod random;
pub mod state_file;
pub mod transient;
