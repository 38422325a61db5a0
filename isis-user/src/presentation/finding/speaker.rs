//! Words about the speaker, and what it advertises.

use crate::{
    decision::finding::speaker::SpeakerCondition,
    presentation::text::{count, join, minutes},
};

pub fn sentence(subject: &str, condition: &SpeakerCondition) -> String {
    use SpeakerCondition::*;
    let refused = |cause: String| format!("no adjacency on {subject}: {cause}");
    match condition {
        SpeakerNoAdjacency {} => format!(
            "the speaker has no adjacency on {subject}; check that the neighbour runs point-to-point IS-IS there, with the same keys and an MTU of at least `lsp_size`"
        ),
        SpeakerHearsItself {} => refused("duplicate system id: a hello came from the speaker's own; give `net` one that nobody else uses, or find the loop".to_owned()),
        SpeakerOnLan { from } => refused(format!("{from} sends LAN hellos; make its interface point-to-point")),
        SpeakerLevelMismatch { from } => refused(format!("{from} does not run the speaker's level on this link; change `level`")),
        SpeakerAreaMismatch { from } => refused(format!("{from} is in another area; change `net`")),
        SpeakerAliasMismatch { from } => refused(format!("{from} is not the router that `alias` names; an extended LSP set may link to no other")),
        SpeakerKeyForm { neighbor, key_form } => format!(
            "{neighbor} has our key, but prepares a long HMAC-SHA key in another way, and so rejects what the speaker signs; set `key_form = \"{}\"` for that key",
            <&str>::from(key_form)
        ),
        SpeakerUnsignedCopy { neighbor, lsp_id, is_purge } => format!(
            "{neighbor} does not take our LSP {lsp_id}, because it holds a later {} that has no valid signature, probably from a run without these keys; the speaker is raising its sequence number. If this lasts, clear that LSP on {neighbor}, or wait until it expires",
            if *is_purge { "purge" } else { "copy" }
        ),
        SpeakerAdjacencyFlapping { drops, within_seconds } => format!(
            "the speaker's adjacency on {subject} has dropped {drops} times in {}; look for lost hellos, or a hold time shorter than the hello interval",
            minutes(*within_seconds)
        ),
        SpeakerCannotSend { cause } => {
            format!("the speaker cannot send on {subject}: {cause}; check the link and its queue")
        }
        SpeakerIdConflict { system_id } => format!(
            "duplicate system id: another router originates LSPs as {system_id}, so ours are held back; give `net` an id that nobody else uses"
        ),
        SpeakerSequenceExhausted { lsp_id } => format!(
            "a copy of {lsp_id} had the last sequence number; it was purged, and is issued again once the domain has forgotten it"
        ),
        SpeakerUnacknowledged { lsps, neighbor, longest_octets } => format!(
            "{neighbor} has not acknowledged {} of ours; check that it has our key for LSPs, signs its SNPs if we expect that, and takes {longest_octets} octets (or lower `lsp_size`)",
            count(*lsps as u64, "LSP")
        ),
        SpeakerOtherArea { neighbor, runs_level_1 } => format!(
            "the speaker is in another area than {neighbor}, which {} sets its attached bit and so invites a default route; give `net` that router's area",
            if *runs_level_1 { "runs level 1 too, and therefore" } else { "if it runs level 1 elsewhere" }
        ),
        SpeakerNoRouterId {} => "the label range is not advertised, since TLV 242 needs a routable address; set `router_id`".to_owned(),
        MembersWithoutNeighbor { ports } => format!(
            "{subject} is not advertised, since its neighbour is not known on {}; set `neighbor` for it",
            join(ports.iter())
        ),
        MembersDoNotFit { members } => format!(
            "{members} members do not fit our LSPs and are not advertised; raise `lsp_size` or the link's MTU"
        ),
        MembersNotEncodable { members, cause } => {
            format!("{members} members cannot be advertised: {cause}")
        }
    }
}
