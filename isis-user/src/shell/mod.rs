//! The command line, the daemon's loop and HTTP. They join the other layers, and hold no policy.

pub mod cli;
mod daemon;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
