//! What the kernel program and the daemon share: the wire format, the map layouts, and the one
//! engine that turns an LSP into records.
//!
//! This crate is an internal part of isis-xdp and has no stable API. It never allocates or panics.
//! Its code is shaped so that the BPF verifier accepts it: see [`engine`].

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

pub mod counters;
pub mod engine;
pub mod ids;
pub mod layout;
pub mod wire;
