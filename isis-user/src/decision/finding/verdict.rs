//! How grave a bond's verdict is.

use super::Status;
use crate::decision::bond::{Bond, Compared, Verdict};

pub fn status(bond: &Bond) -> Status {
    match bond.verdict {
        Verdict::InSync => Status::Ok,
        Verdict::NotAdvertised | Verdict::NoNeighbor if !bond.expects_isis && bond.usable > 0 => {
            Status::Ok
        }
        Verdict::BandwidthMismatch if bond.compared == Some(Compared::Bandwidth) => Status::Warning,
        Verdict::NotAdvertised | Verdict::NoNeighbor | Verdict::Ambiguous => Status::Warning,
        _ => Status::Critical,
    }
}
