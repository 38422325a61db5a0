//! The boundary with the kernel program: loading, pinning, attaching, and reading what it wrote.

pub mod attach;
pub mod changes;
mod clsact;
mod groups;
mod ledger;
mod map;
pub mod maps;
pub mod pins;
pub mod preflight;
pub mod probes;
pub mod programs;
mod sys;
pub mod upgrade;
mod versioned;
