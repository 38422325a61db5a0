//! The command line, the daemon's loop and HTTP. They join the other layers, and hold no policy.

pub mod cli;
mod daemon;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;

fn host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}
