//! What is shown: rows for JSON, and the tables, graph, metrics and sentences made from them.

pub mod dot;
pub mod event;
pub mod health;
pub mod json;
pub mod metrics;
pub mod rows;
pub mod stats;
pub mod tables;
pub mod text;

use std::sync::Arc;

use self::stats::Tally;
use crate::{
    clock::Nanos,
    config::Capacity,
    database::{Lsdb, completeness::Completeness},
    kernel::attach::Hook,
    reconcile::Bond,
    speaker::SpeakerStatus,
};

/// The daemon's state at one moment, to be rendered at leisure.
pub struct Snapshot {
    pub now: Nanos,
    pub lsdb: Arc<Lsdb>,
    pub tally: Tally,
    pub capacity: Capacity<u32>,
    pub completeness: Completeness,
    pub bonds: Vec<Bond>,
    pub ports: Vec<PortStatus>,
    pub speaker: Option<SpeakerStatus>,
    /// Whatever else an operator should know is wrong.
    pub problems: Vec<String>,
    /// By `Cause`.
    pub withdrawals: [u64; 4],
    pub rereads: u64,
    pub member_metrics: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortStatus {
    pub name: String,
    /// `None` if the program could not be attached.
    pub hook: Option<Hook>,
    /// Why it is this hook, or none.
    pub reason: String,
}
