//! From sub-TLVs to [`Attributes`].

use std::io::Write;

use isis_common::{
    ids::SystemId,
    wire::{
        sub_tlv::*,
        tlvs,
        validity::{SID_STRUCTURE, is_valid},
    },
};

use super::attributes::*;
use crate::protocol::Reader;

impl Attributes {
    /// Decodes sub-TLVs in order of precedence. Of a type that cannot repeat, the first counts; of
    /// one that can, each distinct copy.
    pub(crate) fn decode<'a>(sub_tlvs: impl Iterator<Item = (u8, &'a [u8])>) -> Self {
        let mut attributes = Self::default();
        let mut taken: Vec<(u8, &[u8])> = Vec::new();
        for (kind, value) in sub_tlvs {
            if taken.iter().any(|&(earlier, its_value)| {
                earlier == kind && (!rule(kind).repeats || its_value == value)
            }) {
                continue;
            }
            taken.push((kind, value));
            if !rule(kind).allows_len(value.len() as u8)
                || attributes.read(kind, Reader::new(value)).is_none()
            {
                attributes.unknown.push(UnknownSubTlv { kind, value: value.to_vec() });
            }
        }
        attributes
    }

    /// Changes nothing unless it succeeds.
    fn read(&mut self, kind: u8, mut value: Reader<'_>) -> Option<()> {
        let value = &mut value;
        match kind {
            ADMIN_GROUP => self.admin_group = Some(value.u32()?),
            LINK_IDS => {
                (self.link_local_id, self.link_remote_id) = (Some(value.u32()?), Some(value.u32()?))
            }
            IPV4_INTERFACE => self.ipv4_interface_address = Some(value.u32()?.into()),
            IPV4_NEIGHBOR => self.ipv4_neighbor_address = Some(value.u32()?.into()),
            MAX_BANDWIDTH => self.max_bandwidth_bps = Some(bandwidth(value)?),
            MAX_RESERVABLE_BANDWIDTH => self.max_reservable_bandwidth_bps = Some(bandwidth(value)?),
            UNRESERVED_BANDWIDTH => {
                self.unreserved_bandwidth_bps = Some(bandwidth_by_priority(value)?)
            }
            IPV6_INTERFACE => self.ipv6_interface_address = Some(value.array::<16>()?.into()),
            IPV6_NEIGHBOR => self.ipv6_neighbor_address = Some(value.array::<16>()?.into()),
            EXTENDED_ADMIN_GROUP => self.extended_admin_group = value.all(Reader::u32)?,
            LINK_MSD => {
                for [kind, depth] in value.all(Reader::array)? {
                    add_typed(&mut self.link_msd, kind, depth.into());
                }
            }
            APPLICATION_SPECIFIC => self.application_specific.push(application_specific(value)?),
            GENERIC_METRIC => add_typed(&mut self.generic_metrics, value.u8()?, value.u24()?),
            TE_METRIC => self.te_metric = Some(value.u24()?),
            LINK_ATTRIBUTES => self.link_attribute_flags = Some(value.u16()?),
            LINK_PROTECTION => self.link_protection_flags = Some(value.u8()?),
            SWITCHING_CAPABILITY => self.switching_capabilities.push(switching_capability(value)?),
            BANDWIDTH_CONSTRAINTS => {
                let [model, ..] = value.array::<4>()?;
                (self.bandwidth_constraints_bps, self.bandwidth_constraints_model) =
                    (value.all(bandwidth)?, Some(model));
            }
            UNCONSTRAINED_LSPS => self.unconstrained_te_lsps = Some(value.u16()?),
            ADJUSTMENT_CAPABILITY => self.adjustment_capabilities.push(AdjustmentCapability {
                lower_capability: value.u8()?,
                lower_encoding: value.u8()?,
                upper_capability: value.u8()?,
                upper_encoding: value.u8()?,
                max_lsp_bandwidth_bps: bandwidth_by_priority(value)?,
                specific: value.rest().to_vec(),
            }),
            SPB_METRIC => {
                self.spb_metric = Some(SpbMetric {
                    metric: value.u24()?,
                    ports: value.u8()?,
                    port_ids: value.all(Reader::u16)?,
                })
            }
            SPB_ALGORITHM => self.spb_algorithms.push(SpbAlgorithm {
                ect_algorithm: value.u32()?,
                information: value.rest().to_vec(),
            }),
            DELAY => (self.delay_anomalous, self.delay_us) = measurement(value)?,
            MIN_MAX_DELAY => {
                ((self.min_max_delay_anomalous, self.min_delay_us), (_, self.max_delay_us)) =
                    (measurement(value)?, measurement(value)?);
            }
            DELAY_VARIATION => (_, self.delay_variation_us) = measurement(value)?,
            LOSS => {
                let units;
                (self.loss_anomalous, units) = measurement(value)?;
                self.loss_percent =
                    units.map(|units| f64::from(units * 3) / LOSS_UNITS_PER_THREE_PERCENT);
            }
            RESIDUAL_BANDWIDTH => self.residual_bandwidth_bps = Some(bandwidth(value)?),
            AVAILABLE_BANDWIDTH => self.available_bandwidth_bps = Some(bandwidth(value)?),
            UTILIZED_BANDWIDTH => self.utilized_bandwidth_bps = Some(bandwidth(value)?),
            SRV6_END_X => self.srv6_end_x.push(end_x(None, value)?),
            SRV6_LAN_END_X => self.srv6_end_x.push(end_x(Some(value.pod()?), value)?),
            _ => return None,
        }
        Some(())
    }
}

fn add_typed(values: &mut Vec<TypedValue>, kind: u8, value: u32) {
    if values.iter().all(|earlier| earlier.kind != kind) {
        values.push(TypedValue { kind, value });
    }
}

fn measurement(value: &mut Reader<'_>) -> Option<(bool, Option<u32>)> {
    Some((value.u8()? & TOP_BIT != 0, Some(value.u24()?)))
}

/// The float's shortest decimal, times eight: 100G is not exact as a float, and is still 100G.
fn bandwidth(value: &mut Reader<'_>) -> Option<u64> {
    let bytes = f32::from_bits(value.u32()?);
    round_bandwidth(bytes).or_else(|| spelled_bandwidth(bytes))
}

/// The usual speeds have few digits, and need no formatting. A float has at most one decimal of six
/// digits that rounds to it, so that one is also its shortest.
fn round_bandwidth(bytes: f32) -> Option<u64> {
    let whole = (1e6..1e18).contains(&bytes).then_some(bytes as u64)?;
    let unit = 10u64.pow(whole.ilog10() - 5);
    let rounded = (whole + unit / 2) / unit * unit;
    (rounded as f32 == bytes).then_some(rounded * 8)
}

fn spelled_bandwidth(bytes: f32) -> Option<u64> {
    let mut buffer = [0; 24];
    let mut text = std::io::Cursor::new(&mut buffer[..]);
    write!(text, "{bytes:e}").ok()?;
    let len = text.position() as usize;
    let (mantissa, exponent) = std::str::from_utf8(&buffer[..len]).ok()?.split_once('e')?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = fraction
        .bytes()
        .fold(whole.parse::<u64>().ok()?, |digits, digit| digits * 10 + u64::from(digit - b'0'));
    let exponent = exponent.parse::<i32>().ok()? - fraction.len() as i32;
    match (exponent >= 0, 10u64.checked_pow(exponent.unsigned_abs())) {
        (true, scale) => (digits * 8).checked_mul(scale?),
        (false, Some(scale)) => Some((digits * 8 + scale / 2) / scale),
        (false, None) => Some(0),
    }
}

fn bandwidth_by_priority(value: &mut Reader<'_>) -> Option<[u64; 8]> {
    (0..8).map(|_| bandwidth(value)).collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// The TLVs that fill `octets` exactly.
fn whole_tlvs(octets: &[u8]) -> Option<impl Iterator<Item = (u8, &[u8])>> {
    (tlvs(octets).map(|(_, value)| 2 + value.len()).sum::<usize>() == octets.len())
        .then(|| tlvs(octets))
}

fn application_specific(value: &mut Reader<'_>) -> Option<ApplicationSpecific> {
    let lengths @ [first, _] = value.array()?;
    let [standard, user] = lengths.map(|len| {
        let mask = value.take((len & !TOP_BIT).into()).filter(|mask| mask.len() <= MAX_MASK_LEN)?;
        Some(
            (0..mask.len() as u8 * 8)
                .filter(|bit| mask[usize::from(bit / 8)] << (bit % 8) & TOP_BIT != 0),
        )
    });
    let name = |bit: u8| {
        APPLICATIONS.get(usize::from(bit)).map_or_else(|| format!("bit-{bit}"), ToString::to_string)
    };
    let legacy = first & TOP_BIT != 0;
    // RFC 9479 section 4.2: with the L flag, any sub-sub-TLVs are ignored.
    let nested = whole_tlvs(value.rest())?
        .filter(|&(kind, value)| !legacy && kind != APPLICATION_SPECIFIC && is_valid(kind, value));
    Some(ApplicationSpecific {
        applications: standard?.map(name).collect(),
        user_applications: user?.collect(),
        legacy,
        attributes: Attributes::decode(nested),
    })
}

fn switching_capability(value: &mut Reader<'_>) -> Option<SwitchingCapability> {
    const TDM: u8 = 100;
    let [capability, encoding, _, _] = value.array()?;
    let max_lsp_bandwidth_bps = bandwidth_by_priority(value)?;
    let packet = (1..=4).contains(&capability);
    let min_lsp_bandwidth_bps = if (packet || capability == TDM) && !value.is_empty() {
        Some(bandwidth(value)?)
    } else {
        None
    };
    let mtu_bytes = if packet { value.u16() } else { None };
    Some(SwitchingCapability {
        capability,
        encoding,
        max_lsp_bandwidth_bps,
        min_lsp_bandwidth_bps,
        mtu_bytes,
        specific: value.rest().to_vec(),
    })
}

fn end_x(lan_neighbor: Option<SystemId>, value: &mut Reader<'_>) -> Option<Srv6EndX> {
    let [flags, algorithm, weight] = value.array()?;
    let [backup, set, persistent] = END_X_FLAGS.map(|flag| flags & flag != 0);
    let (behavior, sid) = (value.u16()?, Some(value.array::<16>()?.into()));
    let mut end_x = Srv6EndX {
        sid,
        behavior,
        algorithm,
        weight,
        backup,
        set,
        persistent,
        lan_neighbor,
        ..Srv6EndX::default()
    };
    for (kind, value) in whole_tlvs(value.counted()?)? {
        match value.try_into() {
            Ok(lengths) if kind == SID_STRUCTURE && end_x.structure_bits.is_none() => {
                end_x.structure_bits = Some(lengths)
            }
            _ => end_x.unknown.push(UnknownSubTlv { kind, value: value.to_vec() }),
        }
    }
    Some(end_x)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bandwidth_is_the_shortest_decimal_times_eight() {
        let of = |bytes: f32| bandwidth(&mut Reader::new(&bytes.to_be_bytes()));
        assert_eq!(of(1.25e10), Some(100_000_000_000));
        assert_eq!(of(1.2345678e17), Some(987_654_240_000_000_000));
        assert_eq!([of(0.0), of(0.3), of(1e-40)], [Some(0), Some(2), Some(0)]);
        assert_eq!([of(-1.0), of(f32::NAN), of(f32::INFINITY), of(f32::MAX)], [None; 4]);
    }

    #[test]
    fn a_round_bandwidth_is_the_same_as_a_spelled_one() {
        let floats = (1e5f32.to_bits()..1e19f32.to_bits()).step_by(211).map(f32::from_bits);
        let round = floats.filter_map(|bytes| Some((bytes, round_bandwidth(bytes)?)));
        let compared = round
            .inspect(|&(bytes, bps)| assert_eq!(spelled_bandwidth(bytes), Some(bps), "{bytes}"));
        assert!(compared.count() > 10_000);
    }

    #[test]
    fn nonsense_is_kept_as_octets() {
        let nan = f32::NAN.to_be_bytes();
        let attributes = Attributes::decode(
            [(MAX_BANDWIDTH, &nan[..]), (APPLICATION_SPECIFIC, &[9, 0, 1][..])].into_iter(),
        );
        let expected =
            r#"{"unknown":[{"type":9,"value":"7fc00000"},{"type":16,"value":"090001"}]}"#;
        assert_eq!(serde_json::to_string(&attributes).unwrap(), expected);
    }
}
