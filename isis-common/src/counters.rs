//! Everything that is counted: what became of frames, and why something was ignored.

use bytemuck::{Pod, Zeroable};

/// Declares an enum and a struct with one counter for each variant. A struct, and not an array,
/// so that `bpftool` prints the names.
macro_rules! counted {
    ($(#[$doc:meta])* $kind:ident in $counts:ident { $($variant:ident $name:ident $help:literal,)+ }) => {
        $(#[$doc])*
        #[repr(u8)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind {
            $(#[doc = $help] $variant,)+
        }

        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            /// The name in JSON and in metric labels.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => stringify!($name),)+ }
            }

            pub const fn help(self) -> &'static str {
                match self { $(Self::$variant => $help,)+ }
            }
        }

        #[doc = concat!("A count for each [`", stringify!($kind), "`].")]
        #[repr(C)]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
        pub struct $counts {
            $(pub $name: u64,)+
        }

        impl $counts {
            pub const fn get(&self, kind: $kind) -> u64 {
                match kind { $($kind::$variant => self.$name,)+ }
            }

            /// Counts one more, and returns the new count.
            #[inline(always)]
            pub fn bump(&mut self, kind: $kind) -> u64 {
                let count = match kind { $($kind::$variant => &mut self.$name,)+ };
                *count = count.wrapping_add(1);
                *count
            }

            pub fn add(&mut self, other: &Self) {
                $(self.$name = self.$name.wrapping_add(other.$name);)+
            }
        }
    };
}

counted! {
    /// What became of an IS-IS frame. Each is counted once, except that a queued LSP is counted
    /// again when the daemon has judged it.
    Outcome in Outcomes {
        Stored stored "LSP was newer; its records were written",
        Refreshed refreshed "LSP was newer, with the same links and bundles",
        Purged purged "purge was newer",
        Duplicate duplicate "LSP was already held",
        Older older "LSP was older than the one held",
        Queued queued "LSP went to the daemon to be authenticated",
        Rejected rejected "frame was rejected",
        Hello hello "hello",
        Csnp csnp "complete sequence numbers PDU",
        Other other "PSNP, or a PDU of another type",
    }
}

counted! {
    /// Why a PDU, a TLV or a sub-TLV was ignored. Add new reasons at the end, so that the counters
    /// of earlier layouts keep their places.
    Reason in Reasons {
        Truncated truncated "PDU is longer than its frame",
        BadHeader bad_header "header has a wrong length or version",
        IdLength id_length "system ids are not 6 octets long",
        TooLong too_long "PDU is longer than 9216 octets",
        ZeroSequence zero_sequence "sequence number is 0",
        BadChecksum bad_checksum "checksum is wrong or zero",
        BadInstance bad_instance "TLV 7 does not name one instance and one topology",
        Conflict conflict "same sequence number as the LSP held, another checksum",
        AuthMissing auth_missing "keys are set and the PDU has no authentication",
        AuthFailed auth_failed "no configured key verifies the PDU",
        PurgeWithBody purge_with_body "authenticated purge carries TLVs that purges may not",
        LspsFull lsps_full "no room for another LSP; raise capacity.lsps",
        RecordsFull records_full "no room for all records; the LSP is marked incomplete",
        Contended contended "LSP arrived at the instant its old entry was deleted",
        VerifyQueueFull verify_queue_full "queue of LSPs waiting for authentication is full",
        ControlQueueFull control_queue_full "queue of hellos, CSNPs and LLDP for the daemon is full",
        MalformedPdu malformed_pdu "hello or sequence numbers PDU cannot be parsed",
        TlvOverrun tlv_overrun "TLV runs past the PDU; those before it stand",
        ShortParent short_parent "TLV 25 is too short for its parent descriptor",
        BadParentLink bad_parent_link "TLV 25 has the P flag but no sub-TLV 4, 6 or 12",
        DescriptorOverrun descriptor_overrun "descriptor does not fit its TLV 25, or its members do not fit it",
        SubTlvOverrun sub_tlv_overrun "sub-TLV runs past its descriptor",
        SubTlvLength sub_tlv_length "sub-TLV has the wrong length for its type",
        SubTlvBarred sub_tlv_barred "sub-TLV may not appear in TLV 25",
        SubTlvNotShareable sub_tlv_not_shareable "sub-TLV is for one member, its descriptor has several",
        SubTlvRepeated sub_tlv_repeated "sub-TLV appears more than once in its descriptor",
        SidCount sid_count "number of SIDs differs from the number of members",
        SidFlags sid_flags "SID's V and L flags differ",
        SubTlvInvalid sub_tlv_invalid "sub-TLV has a value that its RFC forbids",
        OverBudget over_budget "LSPs are changing so fast that writing them would take over a tenth of a CPU",
    }
}

counted! {
    /// Why a packet with one of our labels was dropped.
    Discard in Discards {
        MemberDown member_down "the member is not usable",
        TtlExpired ttl_expired "the label's TTL ran out",
        TooBig too_big "the packet exceeds the member's MTU",
        BadPayload bad_payload "the payload is cut short, or not of the label's address family",
        RewriteFailed rewrite_failed "the kernel could not rewrite the packet",
    }
}

counted! {
    /// Why a STAMP or TWAMP request to a bundle's address was not answered.
    Refusal in Refusals {
        OffLink off_link "the sender is outside the address's subnet",
        Reflector reflector "it is a reply, or comes from a port or address that might answer ours",
        TooShort too_short "the reply would be longer",
        OtherMember other_member "it names another member's micro session id",
        Rate rate "the member has answered as many as it may",
    }
}
