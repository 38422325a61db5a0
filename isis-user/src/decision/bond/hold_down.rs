//! Holding back a disagreement until it has lasted: the two ends never see a change at once.

use std::collections::BTreeMap;

use super::{Basis, Bond, Comparison, Verdict};
use crate::model::time::Nanos;

#[derive(Clone, Debug, PartialEq)]
pub struct VerdictChange {
    pub previous: Option<Verdict>,
    pub bond: Bond,
}

#[derive(Default)]
struct Track {
    reported: Option<Verdict>,
    disagreeing_since: Option<Nanos>,
    /// A disagreement that was in doubt must last anew, since it may be another one by now.
    doubted_at: Option<Nanos>,
}

pub struct HoldDown {
    settle: Nanos,
    tracks: BTreeMap<String, Track>,
}

impl HoldDown {
    pub fn new(settle: Nanos) -> Self {
        Self { settle, tracks: BTreeMap::new() }
    }

    /// Puts the verdict to report in place of each bond's momentary one.
    pub fn settle(&mut self, bonds: &mut [Bond], now: Nanos) -> Vec<VerdictChange> {
        self.tracks.retain(|name, _| bonds.iter().any(|bond| bond.name == *name));
        let mut changes = Vec::new();
        for bond in bonds {
            let track = self.tracks.entry(bond.name.clone()).or_default();
            track.disagreeing_since =
                bond.verdict.is_disagreement().then(|| track.disagreeing_since.unwrap_or(now));
            let is_doubted =
                matches!(bond.basis, Basis::Compared(Comparison { doubt: Some(_), .. }));
            track.doubted_at = if is_doubted { Some(now) } else { track.doubted_at };
            let since = track
                .disagreeing_since
                .map(|since| since.max(track.doubted_at.filter(|_| !is_doubted).unwrap_or(0)));
            if since.is_some_and(|since| now < since + self.settle) {
                bond.settling = Some(bond.verdict);
                // Only "in-sync" is still worth saying; the others would deny what is now known.
                bond.verdict = track
                    .reported
                    .filter(|&reported| reported == Verdict::InSync)
                    .unwrap_or(Verdict::Ambiguous);
            } else if is_doubted {
                bond.verdict = Verdict::Ambiguous;
            }
            // The host's own ports need neither time nor a neighbour to be known.
            if bond.is_down() && !bond.verdict.is_disagreement() {
                bond.verdict = Verdict::Down;
            } else if bond.failing().next().is_some() && !bond.verdict.is_disagreement() {
                bond.verdict = Verdict::MemberFailing;
            }
            let previous = track.reported.replace(bond.verdict);
            if previous != Some(bond.verdict) {
                changes.push(VerdictChange { previous, bond: bond.clone() });
            }
        }
        changes
    }
}
