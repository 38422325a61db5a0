//! Which member goes into which fragment. Those after fragment 0 have TLV 25 and nothing else.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    decision::finding::speaker::SpeakerCondition,
    model::lsdb::MemberKey,
    protocol::bundle::{self, Bundle, EncodeError},
};

/// The TLVs of each fragment.
pub type Wanted = BTreeMap<u8, Vec<u8>>;
/// A member, by its bundle's index and its own.
type Place = (usize, usize);

#[derive(Default)]
pub struct Fragments {
    bundles: Vec<Bundle>,
    /// The room for TLVs and the fragments to avoid that `wanted` was packed for; `None` if the
    /// bundles have changed since.
    packed_for: Option<(usize, BTreeSet<u8>)>,
    /// Members stay in their fragment, so that one's change reissues one LSP.
    placed: BTreeMap<MemberKey, u8>,
    wanted: Wanted,
    condition: Option<SpeakerCondition>,
}

impl Fragments {
    pub fn condition(&self) -> Option<SpeakerCondition> {
        self.condition.clone()
    }

    pub fn set_bundles(&mut self, bundles: Vec<Bundle>) {
        if bundles != self.bundles {
            (self.bundles, self.packed_for) = (bundles, None);
        }
    }

    pub fn wanted(&mut self, zero: Vec<u8>, room: usize, avoided: BTreeSet<u8>) -> &Wanted {
        let limits = (room, avoided);
        if self.packed_for.as_ref() != Some(&limits) {
            self.condition = self.pack(room, &limits.1);
            self.packed_for = Some(limits);
        }
        self.wanted.insert(0, zero);
        &self.wanted
    }

    fn key_of(&self, (bundle, member): Place) -> MemberKey {
        let bundle = &self.bundles[bundle];
        (bundle.neighbor, bundle.parent, bundle.members[member].link_id)
    }

    /// Fills each fragment with the members it had, then with those that are new or that no longer
    /// fit a lower one.
    fn pack(&mut self, room: usize, avoided: &BTreeSet<u8>) -> Option<SpeakerCondition> {
        let mut staying: BTreeMap<u8, Vec<Place>> = BTreeMap::new();
        for place in self.bundles.iter().enumerate().flat_map(|(index, bundle)| {
            (0..bundle.members.len()).map(move |member| (index, member))
        }) {
            staying
                .entry(self.placed.get(&self.key_of(place)).copied().unwrap_or(0))
                .or_default()
                .push(place);
        }
        let mut moving = staying.remove(&0).unwrap_or_default();
        self.placed.clear();
        self.wanted.clear();
        for fragment in 1..=u8::MAX {
            let mut members = [staying.remove(&fragment).unwrap_or_default(), moving].concat();
            let fits = |count: &usize| {
                self.encode(&members[..*count]).is_ok_and(|tlvs| tlvs.len() <= room)
            };
            let count = if avoided.contains(&fragment) {
                0
            } else if fits(&members.len()) {
                members.len()
            } else {
                (1..members.len()).collect::<Vec<_>>().partition_point(fits)
            };
            moving = members.split_off(count);
            if !members.is_empty() {
                self.wanted.insert(fragment, self.encode(&members).unwrap_or_default());
            }
            for place in members {
                self.placed.insert(self.key_of(place), fragment);
            }
        }
        let members = moving.len();
        (members > 0).then(|| match self.encode(&moving) {
            Ok(_) => SpeakerCondition::MembersDoNotFit { members },
            Err(error) => {
                SpeakerCondition::MembersNotEncodable { members, cause: error.to_string() }
            }
        })
    }

    fn encode(&self, places: &[Place]) -> Result<Vec<u8>, EncodeError> {
        let mut places = places.to_vec();
        places.sort_unstable();
        let part = |places: &[Place]| {
            let Bundle { neighbor, parent, members } = &self.bundles[places[0].0];
            Bundle {
                neighbor: *neighbor,
                parent: *parent,
                members: places.iter().map(|&(_, member)| members[member].clone()).collect(),
            }
        };
        Ok(bundle::encode(&places.chunk_by(|a, b| a.0 == b.0).map(part).collect::<Vec<_>>())?
            .concat())
    }
}
