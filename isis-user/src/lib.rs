//! IS-IS link bundle members (RFC 8668, TLV 25): an encoder, and a database that reads LSPs with
//! the same parser as the XDP program.
//!
//! ```
//! use isis_xdp::{Bundle, BundleMember, Sid};
//!
//! let mut member = BundleMember::new(1);
//! member.attributes.max_bandwidth_bps = Some(100_000_000_000);
//! member.sids.push(Sid::label(15000));
//! let mut bundle = Bundle::new("0000.0000.0002.00".parse()?);
//! bundle.members.push(member);
//!
//! let tlvs = isis_xdp::encode(&[bundle])?;
//! assert_eq!(tlvs[0][..2], [25, 27]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The default feature `program` builds the daemon and the command line. To use only the library,
//! turn it off with `default-features = false`.

#![deny(missing_docs)]
// Much of `model` and `protocol` serves only the program. The full build finds what is really unused.
#![cfg_attr(not(feature = "program"), allow(dead_code, unused_imports))]

// The layers, from the top. Each uses only those below it; `decision` and `edge` stand side by side.
#[cfg(feature = "program")]
mod shell;

#[cfg(feature = "program")]
mod presentation;

#[cfg(feature = "program")]
mod decision;
#[cfg(feature = "program")]
mod edge;

mod model;

mod protocol;

pub use isis_common::ids::{NodeId, ParseIdError, SystemId};
pub use model::lsdb::{Database, Member};
pub use protocol::bundle::{
    Bundle, BundleMember, EncodeError, Parent, Sid, SidValue, attributes, attributes::Attributes,
    encode,
};
#[cfg(feature = "program")]
#[doc(hidden)]
pub use shell::cli::main;
#[cfg(any(all(test, feature = "program"), feature = "fuzzing"))]
#[doc(hidden)]
pub use shell::fuzzing;
