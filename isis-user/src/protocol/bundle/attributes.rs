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
        /// Sub-TLV 4: the neighbour's id for the link, or 0 if it is not known.
        pub link_remote_id: Option<u32>,
        /// Sub-TLV 6 (RFC 5305).
        pub ipv4_interface_address: Option<Ipv4Addr>,
        /// Sub-TLV 8 (RFC 5305).
        pub ipv4_neighbor_address: Option<Ipv4Addr>,
        /// Sub-TLV 9 (RFC 5305).
        pub max_bandwidth_bps: Option<u64>,
        /// Sub-TLV 10 (RFC 5305).
        pub max_reservable_bandwidth_bps: Option<u64>,
        /// Sub-TLV 11 (RFC 5305), for priorities 0 to 7.
        pub unreserved_bandwidth_bps: Option<[u64; 8]>,
        /// Sub-TLV 12 (RFC 6119).
        pub ipv6_interface_address: Option<Ipv6Addr>,
        /// Sub-TLV 13 (RFC 6119).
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
        /// Sub-TLV 22: the constraints, from BC0 on.
        pub bandwidth_constraints_bps: Vec<u64>,
        /// Sub-TLV 23 (RFC 5330).
        pub unconstrained_te_lsps: Option<u16>,
        /// Sub-TLV 27 (RFC 6001).
        pub adjustment_capabilities: Vec<AdjustmentCapability>,
        /// Sub-TLV 29 (RFC 6329).
        pub spb_metric: Option<SpbMetric>,
        /// Sub-TLV 30 (RFC 6329).
        pub spb_algorithms: Vec<SpbAlgorithm>,
        /// Sub-TLV 33 (RFC 8570): the average one-way delay.
        pub delay_us: Option<u32>,
        /// The A flag of sub-TLV 33: the delay is over its threshold.
        pub delay_anomalous: bool,
        /// Sub-TLV 34 (RFC 8570), with `max_delay_us`.
        pub min_delay_us: Option<u32>,
        /// Sub-TLV 34: the greatest one-way delay.
        pub max_delay_us: Option<u32>,
        /// The A flag of sub-TLV 34.
        pub min_max_delay_anomalous: bool,
        /// Sub-TLV 35 (RFC 8570).
        pub delay_variation_us: Option<u32>,
        /// Sub-TLV 36 (RFC 8570): the one-way loss.
        pub loss_percent: Option<f64>,
        /// The A flag of sub-TLV 36.
        pub loss_anomalous: bool,
        /// Sub-TLV 37 (RFC 8570).
        pub residual_bandwidth_bps: Option<u64>,
        /// Sub-TLV 38 (RFC 8570).
        pub available_bandwidth_bps: Option<u64>,
        /// Sub-TLV 39 (RFC 8570).
        pub utilized_bandwidth_bps: Option<u64>,
        /// Sub-TLVs 43 and 44 (RFC 9352).
        pub srv6_end_x: Vec<Srv6EndX>,
        /// Sub-TLVs of other types, and those whose contents make no sense for their type.
        pub unknown: Vec<UnknownSubTlv>,
    }

    /// A value whose meaning an IANA registry gives.
    pub struct TypedValue {
        /// The type's number in the registry. Its key in JSON and TOML is `type`.
        #[serde(rename = "type")]
        pub kind: u8,
        /// The depth or the metric.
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
        /// The attributes that these applications use.
        pub attributes: Attributes,
    }

    /// An interface switching capability descriptor (RFC 5307).
    pub struct SwitchingCapability {
        /// The kind of switching, such as 1 for packet switching.
        pub capability: u8,
        /// The LSP encoding type, such as 2 for Ethernet.
        pub encoding: u8,
        /// For priorities 0 to 7.
        pub max_lsp_bandwidth_bps: [u64; 8],
        /// For packet switching and TDM.
        pub min_lsp_bandwidth_bps: Option<u64>,
        /// For packet switching.
        pub mtu_bytes: Option<u16>,
        /// Whatever else the capability carries.
        #[serde(with = "hex")]
        pub specific: Vec<u8>,
    }

    /// An interface adjustment capability descriptor (RFC 6001).
    pub struct AdjustmentCapability {
        /// The switching capability of the lower layer.
        pub lower_capability: u8,
        /// The encoding type of the lower layer.
        pub lower_encoding: u8,
        /// The switching capability of the upper layer.
        pub upper_capability: u8,
        /// The encoding type of the upper layer.
        pub upper_encoding: u8,
        /// For priorities 0 to 7.
        pub max_lsp_bandwidth_bps: [u64; 8],
        /// Whatever else the capability carries.
        #[serde(with = "hex")]
        pub specific: Vec<u8>,
    }

    /// A link metric of Shortest Path Bridging (RFC 6329).
    pub struct SpbMetric {
        /// The link's cost, in 24 bits.
        pub metric: u32,
        /// The number of ports that make up the link.
        pub ports: u8,
        /// The IEEE port identifiers.
        pub port_ids: Vec<u16>,
    }

    /// Opaque data for a tie-breaking algorithm of Shortest Path Bridging (RFC 6329).
    pub struct SpbAlgorithm {
        /// The identifier of the equal-cost tree algorithm.
        pub ect_algorithm: u32,
        /// The data, which only that algorithm interprets.
        #[serde(with = "hex")]
        pub information: Vec<u8>,
    }

    /// An SRv6 End.X SID (RFC 9352).
    pub struct Srv6EndX {
        /// The SID, which the encoder requires.
        pub sid: Option<Ipv6Addr>,
        /// The endpoint behaviour's number in IANA's registry.
        pub behavior: u16,
        /// The IGP algorithm, such as 0 for shortest path first.
        pub algorithm: u8,
        /// The SID's share in load balancing.
        pub weight: u8,
        /// The B flag: the SID is eligible for protection.
        pub backup: bool,
        /// The S flag: other adjacencies may have the same SID.
        pub set: bool,
        /// The P flag: the SID outlasts restarts and flaps.
        pub persistent: bool,
        /// Only from sub-TLV 44.
        pub lan_neighbor: Option<SystemId>,
        /// The lengths of locator block, locator node, function and argument.
        pub structure_bits: Option<[u8; 4]>,
        /// Sub-sub-TLVs of other types.
        pub unknown: Vec<UnknownSubTlv>,
    }

    /// A sub-TLV that is kept as it came.
    pub struct UnknownSubTlv {
        /// The sub-TLV's type. Its key in JSON and TOML is `type`.
        #[serde(rename = "type")]
        pub kind: u8,
        /// The octets after the type and the length.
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
