//! Findings about the speaker, and about what it advertises.

use isis_common::ids::{LspId, SystemId};
use serde::Serialize;

use super::Status;
use crate::protocol::auth::KeyForm;

#[derive(Clone, Debug, PartialEq, Serialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
#[strum(serialize_all = "kebab-case")]
pub enum SpeakerCondition {
    SpeakerNoAdjacency {},
    /// These five are why a hello forms no adjacency.
    SpeakerHearsItself {},
    SpeakerOnLan {
        from: SystemId,
    },
    SpeakerLevelMismatch {
        from: SystemId,
    },
    SpeakerAreaMismatch {
        from: SystemId,
    },
    SpeakerAliasMismatch {
        from: SystemId,
    },
    /// The neighbour's PDUs verify only with the other form of a long key, so ours fail there.
    SpeakerKeyForm {
        neighbor: SystemId,
        key_form: KeyForm,
    },
    /// The neighbour answers an LSP of ours with a later copy that fails authentication.
    SpeakerUnsignedCopy {
        neighbor: SystemId,
        lsp_id: LspId,
        is_purge: bool,
    },
    SpeakerAdjacencyFlapping {
        drops: usize,
        within_seconds: u64,
    },
    SpeakerCannotSend {
        cause: String,
    },
    SpeakerIdConflict {
        system_id: SystemId,
    },
    SpeakerSequenceExhausted {
        lsp_id: LspId,
    },
    SpeakerUnacknowledged {
        lsps: usize,
        neighbor: SystemId,
        longest_octets: usize,
    },
    /// A level 2 adjacency with another area. It is known to do harm if the neighbour runs level 1.
    SpeakerOtherArea {
        neighbor: SystemId,
        runs_level_1: bool,
    },
    SpeakerNoRouterId {},
    MembersWithoutNeighbor {
        ports: Vec<String>,
    },
    MembersDoNotFit {
        members: usize,
    },
    MembersNotEncodable {
        members: usize,
        cause: String,
    },
}

impl SpeakerCondition {
    pub fn status(&self) -> Status {
        match self {
            Self::SpeakerOtherArea { runs_level_1: false, .. } | Self::SpeakerNoRouterId {} => {
                Status::Ok
            }
            _ => Status::Warning,
        }
    }
}
