//! A member's attributes. Each name carries its unit, and is also its key in JSON and TOML.

use std::net::{Ipv4Addr, Ipv6Addr};

use isis_common::ids::SystemId;
use serde::{Deserialize, Serialize};

/// Declares structs that serialise only what was advertised, and that can gain fields.
macro_rules! advertised {
    ($($(#[$doc:meta])* pub struct $name:ident { $($fields:tt)* })+) => {$(
        #[serde_with::apply(
            Option => #[serde(skip_serializing_if = "Option::is_none")],
            Vec => #[serde(skip_serializing_if = "Vec::is_empty")],
            bool => #[serde(skip_serializing_if = "std::ops::Not::not")],
        )]
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct $name { $($fields)* }
    )+};
}

advertised! {
    /// Every sub-TLV that IANA allows in TLV 25, but for the Adj-SIDs.
    pub struct Attributes {
        /// Sub-TLV 3 (RFC 5305).
        pub admin_group: Option<u32>,
        /// Sub-TLV 4 (RFC 5307), with `link_remote_id`.
        pub link_local_id: Option<u32>,
        pub link_remote_id: Option<u32>,
        /// Sub-TLVs 6 and 8 (RFC 5305).
        pub ipv4_interface_address: Option<Ipv4Addr>,
        pub ipv4_neighbor_address: Option<Ipv4Addr>,
        /// Sub-TLVs 9 to 11 (RFC 5305).
        pub max_bandwidth_bps: Option<u64>,
        pub max_reservable_bandwidth_bps: Option<u64>,
        pub unreserved_bandwidth_bps: Option<[u64; 8]>,
        /// Sub-TLVs 12 and 13 (RFC 6119).
        pub ipv6_interface_address: Option<Ipv6Addr>,
        pub ipv6_neighbor_address: Option<Ipv6Addr>,
        /// Sub-TLV 14 (RFC 7308).
        pub extended_admin_group: Vec<u32>,
        /// Sub-TLV 15 (RFC 8491): maximum SID depths.
        pub link_msd: Vec<TypedValue>,
        /// Sub-TLV 16 (RFC 9479).
        pub application_specific: Vec<ApplicationSpecific>,
        /// Sub-TLV 17 (RFC 9843).
        pub generic_metrics: Vec<TypedValue>,
        /// Sub-TLV 18 (RFC 5305).
        pub te_metric: Option<u32>,
        /// Sub-TLV 19 (RFC 5029).
        pub link_attribute_flags: Option<u16>,
        /// Sub-TLV 20 (RFC 5307).
        pub link_protection_flags: Option<u8>,
        /// Sub-TLV 21 (RFC 5307).
        pub switching_capabilities: Vec<SwitchingCapability>,
        /// Sub-TLV 22 (RFC 4124), with `bandwidth_constraints_bps`.
        pub bandwidth_constraints_model: Option<u8>,
        pub bandwidth_constraints_bps: Vec<u64>,
        /// Sub-TLV 23 (RFC 5330).
        pub unconstrained_te_lsps: Option<u16>,
        /// Sub-TLV 27 (RFC 6001).
        pub adjustment_capabilities: Vec<AdjustmentCapability>,
        /// Sub-TLV 29 (RFC 6329).
        pub spb_metric: Option<SpbMetric>,
        /// Sub-TLV 30 (RFC 6329).
        pub spb_algorithms: Vec<SpbAlgorithm>,
        /// Sub-TLVs 33 to 39 (RFC 8570).
        pub delay_us: Option<u32>,
        pub delay_anomalous: bool,
        pub min_delay_us: Option<u32>,
        pub max_delay_us: Option<u32>,
        pub min_max_delay_anomalous: bool,
        pub delay_variation_us: Option<u32>,
        pub loss_percent: Option<f64>,
        pub loss_anomalous: bool,
        pub residual_bandwidth_bps: Option<u64>,
        pub available_bandwidth_bps: Option<u64>,
        pub utilized_bandwidth_bps: Option<u64>,
        /// Sub-TLVs 43 and 44 (RFC 9352).
        pub srv6_end_x: Vec<Srv6EndX>,
        /// Sub-TLVs of other types, and those whose contents make no sense for their type.
        pub unknown: Vec<UnknownSubTlv>,
    }

    /// A value whose meaning an IANA registry gives.
    pub struct TypedValue {
        #[serde(rename = "type")]
        pub kind: u8,
        pub value: u32,
    }

    /// Attributes for some applications only; for all of them if none is named.
    pub struct ApplicationSpecific {
        /// `rsvp-te`, `sr-policy`, `lfa`, `flex-algo`, or `bit-N` for the rest.
        pub applications: Vec<String>,
        /// Bit numbers.
        pub user_applications: Vec<u8>,
        /// The L flag: these applications use the member's ordinary attributes.
        pub legacy: bool,
        pub attributes: Attributes,
    }

    pub struct SwitchingCapability {
        pub capability: u8,
        pub encoding: u8,
        pub max_lsp_bandwidth_bps: [u64; 8],
        /// For packet switching and TDM.
        pub min_lsp_bandwidth_bps: Option<u64>,
        /// For packet switching.
        pub mtu_bytes: Option<u16>,
        /// Whatever else the capability carries.
        #[serde(with = "hex")]
        pub specific: Vec<u8>,
    }

    pub struct AdjustmentCapability {
        pub lower_capability: u8,
        pub lower_encoding: u8,
        pub upper_capability: u8,
        pub upper_encoding: u8,
        pub max_lsp_bandwidth_bps: [u64; 8],
        #[serde(with = "hex")]
        pub specific: Vec<u8>,
    }

    pub struct SpbMetric {
        pub metric: u32,
        pub ports: u8,
        pub port_ids: Vec<u16>,
    }

    pub struct SpbAlgorithm {
        pub ect_algorithm: u32,
        #[serde(with = "hex")]
        pub information: Vec<u8>,
    }

    pub struct Srv6EndX {
        pub sid: Option<Ipv6Addr>,
        pub behavior: u16,
        pub algorithm: u8,
        pub weight: u8,
        pub backup: bool,
        pub set: bool,
        pub persistent: bool,
        /// Only from sub-TLV 44.
        pub lan_neighbor: Option<SystemId>,
        /// The lengths of locator block, locator node, function and argument.
        pub structure_bits: Option<[u8; 4]>,
        pub unknown: Vec<UnknownSubTlv>,
    }

    pub struct UnknownSubTlv {
        #[serde(rename = "type")]
        pub kind: u8,
        #[serde(with = "hex")]
        pub value: Vec<u8>,
    }
}

/// The first bits of the standard application mask.
pub(super) const APPLICATIONS: [&str; 4] = ["rsvp-te", "sr-policy", "lfa", "flex-algo"];
/// RFC 9479 section 4.1: the longest application mask.
pub(super) const MAX_MASK_LEN: usize = 8;
/// The top bit of an octet: the A flag of a measurement, the L flag of an application mask.
pub(super) const TOP_BIT: u8 = 0x80;
/// A unit of loss is 0.000003 percent.
pub(super) const LOSS_UNITS_PER_THREE_PERCENT: f64 = 1e6;
/// The B, S and P flags of an End.X SID.
pub(super) const END_X_FLAGS: [u8; 3] = [0x80, 0x40, 0x20];
