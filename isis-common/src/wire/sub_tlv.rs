//! The sub-TLVs of TLV 25: one table of what is allowed, shared and repeatable, and its use.

use bytemuck::{Pod, Zeroable};

use crate::counters::Reason;

pub const ADMIN_GROUP: u8 = 3;
pub const LINK_IDS: u8 = 4;
pub const IPV4_INTERFACE: u8 = 6;
pub const IPV4_NEIGHBOR: u8 = 8;
pub const MAX_BANDWIDTH: u8 = 9;
pub const MAX_RESERVABLE_BANDWIDTH: u8 = 10;
pub const UNRESERVED_BANDWIDTH: u8 = 11;
pub const IPV6_INTERFACE: u8 = 12;
pub const IPV6_NEIGHBOR: u8 = 13;
pub const EXTENDED_ADMIN_GROUP: u8 = 14;
pub const LINK_MSD: u8 = 15;
pub const APPLICATION_SPECIFIC: u8 = 16;
pub const GENERIC_METRIC: u8 = 17;
pub const TE_METRIC: u8 = 18;
pub const LINK_ATTRIBUTES: u8 = 19;
pub const LINK_PROTECTION: u8 = 20;
pub const SWITCHING_CAPABILITY: u8 = 21;
pub const BANDWIDTH_CONSTRAINTS: u8 = 22;
pub const UNCONSTRAINED_LSPS: u8 = 23;
pub const ADJUSTMENT_CAPABILITY: u8 = 27;
pub const SPB_METRIC: u8 = 29;
pub const SPB_ALGORITHM: u8 = 30;
/// These two describe a whole link, and may not appear in TLV 25.
pub const LINK_ADJ_SID: u8 = 31;
pub const LINK_LAN_ADJ_SID: u8 = 32;
pub const DELAY: u8 = 33;
pub const MIN_MAX_DELAY: u8 = 34;
pub const DELAY_VARIATION: u8 = 35;
pub const LOSS: u8 = 36;
pub const RESIDUAL_BANDWIDTH: u8 = 37;
pub const AVAILABLE_BANDWIDTH: u8 = 38;
pub const UTILIZED_BANDWIDTH: u8 = 39;
pub const ADJ_SID: u8 = 41;
pub const LAN_ADJ_SID: u8 = 42;
pub const SRV6_END_X: u8 = 43;
pub const SRV6_LAN_END_X: u8 = 44;

/// The flags of sub-TLVs 41 and 42 (RFC 8668 section 4.1).
pub mod sid_flag {
    pub const FAMILY: u8 = 0x80;
    /// Only in sub-TLVs 31 and 32 (RFC 8667 section 2.2.1), whose other flags are the same.
    pub const BACKUP: u8 = 0x40;
    pub const VALUE: u8 = 0x20;
    pub const LOCAL: u8 = 0x10;
    pub const SET: u8 = 0x08;
    pub const PERSISTENT: u8 = 0x04;
    pub const DEFINED: u8 = FAMILY | VALUE | LOCAL | SET | PERSISTENT;
}

/// Which members a sub-TLV applies to: the "TLV 25" column of IANA's registry.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// All members of its descriptor. Unknown types are taken to be of this kind.
    Shared,
    /// The only member of its descriptor.
    OneMember,
    /// It holds a value for each member.
    PerMember,
    Barred,
}

#[derive(Clone, Copy, Debug)]
pub struct Rule {
    pub scope: Scope,
    /// Whether several copies may appear in one descriptor.
    pub repeats: bool,
    min_len: u8,
    max_len: u8,
    /// Bits that are clear in a valid length.
    len_mask: u8,
}

impl Rule {
    const fn new(scope: Scope, min_len: u8, max_len: u8) -> Self {
        Self { scope, repeats: false, min_len, max_len, len_mask: 0 }
    }

    const fn repeating(self) -> Self {
        Self { repeats: true, ..self }
    }

    const fn in_steps_of(self, power_of_two: u8) -> Self {
        Self { len_mask: power_of_two - 1, ..self }
    }

    #[inline(always)]
    pub const fn allows_len(&self, len: u8) -> bool {
        len >= self.min_len && len <= self.max_len && len & self.len_mask == 0
    }
}

/// IANA's registry as of May 2026, with each sub-TLV's lengths.
const fn registry(kind: u8) -> Rule {
    use Scope::{Barred, OneMember, PerMember, Shared};
    match kind {
        ADMIN_GROUP | IPV4_INTERFACE | IPV4_NEIGHBOR => Rule::new(Shared, 4, 4),
        LINK_IDS => Rule::new(Shared, 8, 8),
        MAX_BANDWIDTH | MAX_RESERVABLE_BANDWIDTH => Rule::new(Shared, 4, 4),
        UNRESERVED_BANDWIDTH => Rule::new(Shared, 32, 32),
        IPV6_INTERFACE | IPV6_NEIGHBOR => Rule::new(Shared, 16, 16),
        EXTENDED_ADMIN_GROUP => Rule::new(Shared, 4, 255).in_steps_of(4),
        LINK_MSD => Rule::new(OneMember, 2, 255).in_steps_of(2).repeating(),
        APPLICATION_SPECIFIC => Rule::new(Shared, 2, 255).repeating(),
        // IANA has it for one member only, but RFC 9843 section 2.1 lets it be shared.
        GENERIC_METRIC => Rule::new(Shared, 4, 4).repeating(),
        TE_METRIC => Rule::new(Shared, 3, 3),
        LINK_ATTRIBUTES | LINK_PROTECTION | UNCONSTRAINED_LSPS => Rule::new(Shared, 2, 2),
        SWITCHING_CAPABILITY | ADJUSTMENT_CAPABILITY => Rule::new(Shared, 36, 255).repeating(),
        BANDWIDTH_CONSTRAINTS => Rule::new(Shared, 4, 36).in_steps_of(4),
        SPB_METRIC => Rule::new(Shared, 4, 255).in_steps_of(2),
        SPB_ALGORITHM => Rule::new(Shared, 4, 255).repeating(),
        DELAY | DELAY_VARIATION..=UTILIZED_BANDWIDTH => Rule::new(OneMember, 4, 4),
        MIN_MAX_DELAY => Rule::new(OneMember, 8, 8),
        ADJ_SID => Rule::new(PerMember, 2, 255).repeating(),
        LAN_ADJ_SID => Rule::new(PerMember, 8, 255).repeating(),
        SRV6_END_X => Rule::new(OneMember, 22, 255).repeating(),
        SRV6_LAN_END_X => Rule::new(OneMember, 28, 255).repeating(),
        24..=26 | 28 | LINK_ADJ_SID | LINK_LAN_ADJ_SID | 40 | 45 | 161 => Rule::new(Barred, 0, 255),
        _ => Rule::new(Shared, 0, 255),
    }
}

/// The rule for a sub-TLV type. A table lookup is one path for the verifier; a `match` is thirty.
#[inline(always)]
pub fn rule(kind: u8) -> &'static Rule {
    static RULES: [Rule; 256] = {
        let mut rules = [registry(0); 256];
        let mut kind = 0;
        while kind < rules.len() {
            rules[kind] = registry(kind as u8);
            kind += 1;
        }
        rules
    };
    &RULES[usize::from(kind)]
}

/// Which sub-TLV types a descriptor holds once, and which more often.
#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
pub struct Census {
    seen: [u64; 4],
    repeated: [u64; 4],
}

impl Census {
    #[inline(always)]
    pub fn note(&mut self, kind: u8) {
        let (word, bit) = (usize::from(kind / 64), 1 << (kind % 64));
        self.repeated[word] |= self.seen[word] & bit;
        self.seen[word] |= bit;
    }

    /// Whether a sub-TLV is valid. Call this after every sub-TLV of its descriptor has been noted.
    #[inline(always)]
    pub fn judge(&self, kind: u8, len: u8, members: u8) -> Result<(), Reason> {
        let rule = rule(kind);
        if rule.scope == Scope::Barred {
            Err(Reason::SubTlvBarred)
        } else if !rule.allows_len(len) {
            Err(Reason::SubTlvLength)
        } else if rule.scope == Scope::OneMember && members > 1 {
            Err(Reason::SubTlvNotShareable)
        } else if !rule.repeats && self.repeated[usize::from(kind / 64)] >> (kind % 64) & 1 != 0 {
            // RFC 8668 section 3.2: all copies are ignored, the first too.
            Err(Reason::SubTlvRepeated)
        } else {
            Ok(())
        }
    }
}

/// The valid attribute sub-TLVs of a descriptor that has `members` members.
pub fn standing_attributes(sub_tlvs: &[u8], members: u8) -> impl Iterator<Item = (u8, &[u8])> {
    let mut census = Census::default();
    for (kind, _) in super::tlvs(sub_tlvs) {
        census.note(kind);
    }
    super::tlvs(sub_tlvs).filter(move |&(kind, value)| {
        rule(kind).scope != Scope::PerMember
            && census.judge(kind, value.len() as u8, members).is_ok()
            && super::validity::is_valid(kind, value)
    })
}
