//! Which label stands for what, kept the same through flaps and restarts.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::label::{Fec, LabelBinding};

/// Bounds what forged LAN hellos can make us install.
const MAX_LABELS: usize = 4096;

pub struct Labels {
    first: u32,
    count: u32,
    assigned: BTreeMap<Fec, u32>,
}

impl Labels {
    /// Starts from the `earlier` bindings that are in range, the first of any that clash.
    pub fn new([first, last]: [u32; 2], earlier: impl IntoIterator<Item = LabelBinding>) -> Self {
        let mut labels = Self { first, count: last - first + 1, assigned: BTreeMap::new() };
        let mut taken = BTreeSet::new();
        for LabelBinding { label, fec } in earlier {
            if (first..=last).contains(&label)
                && !labels.assigned.contains_key(&fec)
                && taken.insert(label)
            {
                labels.assigned.insert(fec, label);
            }
        }
        labels
    }

    pub fn bindings(&self) -> impl Iterator<Item = LabelBinding> {
        self.assigned.iter().map(|(&fec, &label)| LabelBinding { label, fec })
    }

    /// Gives each of `wanted` a label, and returns those for which there is none. A label that is
    /// no longer wanted stays reserved for its member's return until there is no other.
    pub fn assign(&mut self, wanted: &BTreeSet<Fec>) -> Vec<Fec> {
        let room = MAX_LABELS.min(self.count as usize);
        let mut unlabelled: Vec<Fec> =
            wanted.iter().filter(|fec| !self.assigned.contains_key(fec)).copied().collect();
        let excess = (self.assigned.len() + unlabelled.len()).saturating_sub(room);
        self.assigned.extract_if(.., |fec, _| !wanted.contains(fec)).take(excess).for_each(drop);
        let mut taken: BTreeSet<u32> = self.assigned.values().copied().collect();
        unlabelled.retain(|&fec| {
            let start = self.preferred_offset(fec);
            let mut candidates =
                (0..self.count).map(|step| self.first + (start + step) % self.count);
            let label = if taken.len() < room {
                candidates.find(|&label| taken.insert(label))
            } else {
                None
            };
            self.assigned.extend(label.map(|label| (fec, label)));
            label.is_none()
        });
        unlabelled
    }

    /// Depends only on the fec. So even with nothing saved, a restart gives the same labels to
    /// the same members.
    fn preferred_offset(&self, fec: Fec) -> u32 {
        let neighbor = fec.lan_neighbor.map_or(0, |id| {
            id.octets
                .iter()
                .fold(0u32, |hash, &octet| hash.wrapping_mul(31).wrapping_add(octet.into()))
        });
        fec.link_id.wrapping_add(neighbor.wrapping_mul(0x9e37_79b1)) % (self.count / 2).max(1) * 2
            + u32::from(fec.ipv6)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn both_families(link_ids: &[u32]) -> BTreeSet<Fec> {
        link_ids
            .iter()
            .flat_map(|&link_id| {
                [false, true].map(|ipv6| Fec { link_id, lan_neighbor: None, ipv6 })
            })
            .collect()
    }

    fn labels_of(labels: &Labels, link_id: u32) -> Vec<u32> {
        labels
            .bindings()
            .filter(|binding| binding.fec.link_id == link_id)
            .map(|binding| binding.label)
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

        let restarted = Labels::new([100, 103], labels.bindings());
        assert_eq!(labels_of(&restarted, 4), [102, 103]);

        assert_eq!(labels.assign(&both_families(&[4, 6])), []);
        assert_eq!(
            (labels_of(&labels, 4), labels_of(&labels, 6)),
            (vec![102, 103], vec![100, 101])
        );
        assert_eq!(labels.assign(&both_families(&[4, 6, 8])), Vec::from_iter(both_families(&[8])));
    }
}
