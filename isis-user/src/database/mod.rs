//! The link state database as the daemon and the CLI see it: records in, members and events out.

pub mod completeness;
mod contents;
pub mod events;
mod host;
mod lsdb;
mod member;
pub mod saved;
mod view;

pub use contents::{Contents, Parts};
pub use host::Database;
pub use lsdb::{Held, Lsdb, Router};
pub use member::{Member, MemberKey};
pub use view::View;
