//! The link state database as the daemon and the CLI see it: records in, members and events out.

mod aging;
mod body;
pub mod csnp;
mod database;
mod entries;
pub mod events;
mod member;

pub use aging::AgingLsdb;
pub use body::{LspBody, RecordSet};
pub use database::Database;
pub use entries::{Lsdb, LsdbEntry, Router};
pub use member::{Member, MemberKey};
