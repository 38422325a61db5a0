//! What our LSPs say. Fragment 0 has what routing reads, and the others have TLV 25 and nothing else.

use std::{collections::BTreeMap, net::IpAddr};

use isis_common::{
    ids::SystemId,
    wire::pdu::{LSP_HEADER_LEN, tlv},
};
use tracing::error;

use super::Circuit;
use crate::{
    bundle::{self, Bundle, EncodeError},
    config::SpeakerConfig,
    database::MemberKey,
    protocol::hello::{NLPID_IPV4, NLPID_IPV6},
};

/// The highest metric that still counts as a link (RFC 5305), and what RFC 5311 asks for.
const METRIC: [u8; 3] = [0xff, 0xff, 0xfe];
/// RFC 8667's sub-TLVs: the SR local block, and the label inside it.
const SR_LOCAL_BLOCK: u8 = 22;
const SID_LABEL: u8 = 1;

/// The TLVs of each fragment.
pub type Wanted = BTreeMap<u8, Vec<u8>>;
/// A member, by its bundle's index and its own.
type Place = (usize, usize);

pub struct Fragments {
    config: SpeakerConfig,
    hostname: String,
    labels: Option<[u32; 2]>,
    overhead: usize,
    bundles: Vec<Bundle>,
    /// The room for TLVs that `wanted` was packed for; `None` if the bundles have changed since.
    packed_for: Option<usize>,
    /// Members stay in their fragment, so that one's change reissues one LSP.
    placed: BTreeMap<MemberKey, u8>,
    wanted: Wanted,
    problem: Option<String>,
}

fn tlv_of(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    [&[kind, value.len() as u8], &value[..]].concat()
}

impl Fragments {
    pub fn new(config: &SpeakerConfig, labels: Option<[u32; 2]>, auth_len: usize) -> Self {
        let hostname = config.hostname.clone().unwrap_or_else(|| {
            let host =
                nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
            // The router that we stand for has the plain name.
            if config.alias.is_some() { host + "-members" } else { host }
        });
        Self {
            config: config.clone(),
            hostname,
            labels,
            overhead: LSP_HEADER_LEN + auth_len,
            bundles: Vec::new(),
            packed_for: None,
            placed: BTreeMap::new(),
            wanted: Wanted::new(),
            problem: None,
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.clone()
    }

    pub fn set_bundles(&mut self, bundles: Vec<Bundle>) {
        if bundles != self.bundles {
            (self.bundles, self.packed_for) = (bundles, None);
        }
    }

    pub(super) fn wanted(
        &mut self,
        neighbor: Option<SystemId>,
        circuit: Option<&Circuit>,
    ) -> &Wanted {
        let room = circuit
            .map_or(usize::MAX, |circuit| circuit.max_pdu_len)
            .min(self.config.lsp_size.into())
            .saturating_sub(self.overhead);
        if self.packed_for.replace(room) != Some(room) {
            self.problem = self.pack(room).err().inspect(|problem| error!("{problem}"));
        }
        self.wanted.insert(0, self.fragment_zero(neighbor, circuit));
        &self.wanted
    }

    fn fragment_zero(&self, neighbor: Option<SystemId>, circuit: Option<&Circuit>) -> Vec<u8> {
        let area = &self.config.net.area;
        let mut tlvs = vec![
            tlv_of(tlv::AREAS, &[&[area.len() as u8], area]),
            tlv_of(tlv::PROTOCOLS, &[&[NLPID_IPV4, NLPID_IPV6]]),
        ];
        tlvs.extend(
            (!self.hostname.is_empty()).then(|| tlv_of(tlv::HOSTNAME, &[self.hostname.as_bytes()])),
        );
        tlvs.extend(self.config.alias.map(|alias| tlv_of(tlv::ALIAS, &[&alias.octets, &[0]])));
        // RFC 5311 section 4.2.3: an extended LSP set always links to its router, and to no other.
        tlvs.extend(self.config.alias.or(neighbor).map(|neighbor| {
            tlv_of(tlv::IS_REACHABILITY, &[&neighbor.octets, &[0], &METRIC, &[0]])
        }));
        tlvs.extend(self.labels.map(|[first, last]| {
            let own_address =
                circuit.into_iter().flat_map(|circuit| &circuit.addresses).find_map(|address| {
                    if let IpAddr::V4(address) = address { Some(*address) } else { None }
                });
            let router_id =
                self.config.router_id.or(own_address).map_or([0; 4], |address| address.octets());
            let block = tlv_of(
                SR_LOCAL_BLOCK,
                &[
                    &[0],
                    &(last - first + 1).to_be_bytes()[1..],
                    &tlv_of(SID_LABEL, &[&first.to_be_bytes()[1..]]),
                ],
            );
            tlv_of(tlv::ROUTER_CAPABILITY, &[&router_id, &[0], &block])
        }));
        tlvs.concat()
    }

    fn key_of(&self, (bundle, member): Place) -> MemberKey {
        let bundle = &self.bundles[bundle];
        (bundle.neighbor, bundle.parent, bundle.members[member].link_id)
    }

    /// Fills each fragment with the members it had, then with those that are new or that no longer
    /// fit a lower one.
    fn pack(&mut self, room: usize) -> Result<(), String> {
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
            let count = if fits(&members.len()) {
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
        match self.encode(&moving) {
            _ if moving.is_empty() => Ok(()),
            Ok(_) => Err(format!(
                "{} members do not fit our LSPs and are not advertised; raise `lsp_size` or the link's MTU",
                moving.len()
            )),
            Err(error) => Err(format!("{} members cannot be advertised: {error}", moving.len())),
        }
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
