//! Reading a bond's mode and its members' states from whichever driver runs it. Nothing is written.

pub mod bonding;
pub mod ovs;
mod socket;
pub mod team;
