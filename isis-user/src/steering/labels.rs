//! Which label stands for what, kept the same through flaps and restarts.

use std::collections::{BTreeMap, BTreeSet};

use isis_common::ids::SystemId;
use serde::{Deserialize, Serialize};

/// What a label stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Purpose {
    pub link_id: u32,
    pub lan_neighbor: Option<SystemId>,
    pub ipv6: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub label: u32,
    #[serde(flatten)]
    pub purpose: Purpose,
}

/// Bounds what forged LAN hellos can make us install.
const MAX_LABELS: usize = 4096;

pub struct Labels {
    first: u32,
    count: u32,
    assigned: BTreeMap<Purpose, u32>,
}

impl Labels {
    /// Starts from the `earlier` assignments that are in range, the first of any that clash.
    pub fn new([first, last]: [u32; 2], earlier: impl IntoIterator<Item = Assignment>) -> Self {
        let mut labels = Self { first, count: last - first + 1, assigned: BTreeMap::new() };
        let mut taken = BTreeSet::new();
        for Assignment { label, purpose } in earlier {
            if (first..=last).contains(&label)
                && !labels.assigned.contains_key(&purpose)
                && taken.insert(label)
            {
                labels.assigned.insert(purpose, label);
            }
        }
        labels
    }

    pub fn assignments(&self) -> impl Iterator<Item = Assignment> {
        self.assigned.iter().map(|(&purpose, &label)| Assignment { label, purpose })
    }

    /// Gives each of `wanted` a label, and returns those for which there is none. A label that is
    /// no longer wanted stays reserved for its member's return until there is no other.
    pub fn assign(&mut self, wanted: &BTreeSet<Purpose>) -> Vec<Purpose> {
        let room = MAX_LABELS.min(self.count as usize);
        let mut unlabelled: Vec<Purpose> =
            wanted.iter().filter(|purpose| !self.assigned.contains_key(purpose)).copied().collect();
        let excess = (self.assigned.len() + unlabelled.len()).saturating_sub(room);
        self.assigned
            .extract_if(.., |purpose, _| !wanted.contains(purpose))
            .take(excess)
            .for_each(drop);
        let mut taken: BTreeSet<u32> = self.assigned.values().copied().collect();
        unlabelled.retain(|&purpose| {
            let start = self.preferred_offset(purpose);
            let mut candidates =
                (0..self.count).map(|step| self.first + (start + step) % self.count);
            let label = if taken.len() < room {
                candidates.find(|&label| taken.insert(label))
            } else {
                None
            };
            self.assigned.extend(label.map(|label| (purpose, label)));
            label.is_none()
        });
        unlabelled
    }

    /// Depends only on the purpose. So even with nothing saved, a restart gives the same labels to
    /// the same members.
    fn preferred_offset(&self, purpose: Purpose) -> u32 {
        let neighbor = purpose.lan_neighbor.map_or(0, |id| {
            id.octets
                .iter()
                .fold(0u32, |hash, &octet| hash.wrapping_mul(31).wrapping_add(octet.into()))
        });
        purpose.link_id.wrapping_add(neighbor.wrapping_mul(0x9e37_79b1)) % (self.count / 2).max(1)
            * 2
            + u32::from(purpose.ipv6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn both_families(link_ids: &[u32]) -> BTreeSet<Purpose> {
        link_ids
            .iter()
            .flat_map(|&link_id| {
                [false, true].map(|ipv6| Purpose { link_id, lan_neighbor: None, ipv6 })
            })
            .collect()
    }

    fn labels_of(labels: &Labels, link_id: u32) -> Vec<u32> {
        labels
            .assignments()
            .filter(|assignment| assignment.purpose.link_id == link_id)
            .map(|assignment| assignment.label)
            .collect()
    }

    #[test]
    fn a_departed_member_keeps_its_labels_until_they_are_needed() {
        let mut labels = Labels::new([100, 103], []);
        assert_eq!(labels.assign(&both_families(&[2])), []);
        assert_eq!(labels.assign(&both_families(&[4])), []);
        assert_eq!(
            (labels_of(&labels, 2), labels_of(&labels, 4)),
            (vec![100, 101], vec![102, 103])
        );

        let restarted = Labels::new([100, 103], labels.assignments());
        assert_eq!(labels_of(&restarted, 4), [102, 103]);

        assert_eq!(labels.assign(&both_families(&[4, 6])), []);
        assert_eq!(
            (labels_of(&labels, 4), labels_of(&labels, 6)),
            (vec![102, 103], vec![100, 101])
        );
        assert_eq!(labels.assign(&both_families(&[4, 6, 8])), Vec::from_iter(both_families(&[8])));
    }
}
