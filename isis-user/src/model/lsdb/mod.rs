//! The link state database as the daemon and the CLI see it: records in; members, links and events out.

mod aging;
mod body;
pub mod csnp;
mod database;
mod difference;
mod entries;
pub mod events;
mod hostnames;
mod link;
pub mod lost_capacity;
mod member;
mod outline;
mod reachability;

pub use aging::{AgingLsdb, Tally};
pub use body::{LspBody, RecordSet};
pub use database::Database;
pub use entries::{Lsdb, LsdbEntry, Node, Router};
pub use link::{Link, Parentage};
pub use member::{Member, MemberKey};
pub use outline::MemberOutline;
pub use reachability::{Heard, Vantage};
