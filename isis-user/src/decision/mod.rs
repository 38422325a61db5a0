//! Verdicts, findings, what to advertise and where labels lead: pure functions of the model and a
//! clock. Nothing here does I/O or puts anything into words.

pub mod bond;
pub mod finding;
pub mod hook;
mod host_state;
pub mod paths;
pub mod probe;
pub mod remote;
#[cfg(test)]
mod simulation;
pub mod speaker;
pub mod steering;

pub use host_state::{HostState, RouterName};
