//! From [`Attributes`] to sub-TLVs.

use isis_common::wire::{
    sub_tlv::*,
    validity::{SID_STRUCTURE, is_valid},
};

use super::{EncodeError, attributes::*};

type Octets = Vec<u8>;

/// Sub-TLVs, each with its type and length.
#[derive(Default)]
struct SubTlvs(Vec<Octets>);

impl SubTlvs {
    /// Adds a sub-TLV for each of `values`.
    fn add(
        &mut self,
        kind: u8,
        values: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), EncodeError> {
        for value in values {
            let value = value.as_ref();
            let allowed = matches!(rule(kind).scope, Scope::Shared | Scope::OneMember);
            let repeated = !rule(kind).repeats && self.0.iter().any(|earlier| earlier[0] == kind);
            match u8::try_from(value.len()) {
                Ok(_) if !is_valid(kind, value) => return Err(EncodeError::Invalid { kind }),
                Ok(len) if allowed && !repeated && rule(kind).allows_len(len) => {
                    self.0.push([&[kind, len], value].concat())
                }
                _ => return Err(EncodeError::SubTlv { kind, len: value.len() }),
            }
        }
        Ok(())
    }

    fn try_add<T>(
        &mut self,
        kind: u8,
        items: impl IntoIterator<Item = T>,
        encode: impl Fn(T) -> Result<Octets, EncodeError>,
    ) -> Result<(), EncodeError> {
        items.into_iter().try_for_each(|item| self.add(kind, [encode(item)?]))
    }
}

impl Attributes {
    /// The sub-TLVs, in order of type.
    pub(crate) fn encode(&self) -> Result<Vec<Octets>, EncodeError> {
        let mut out = SubTlvs::default();
        let link_ids = self.link_local_id.map(|local| [local, self.link_remote_id.unwrap_or(0)]);
        out.add(ADMIN_GROUP, self.admin_group.map(u32::to_be_bytes))?;
        out.add(LINK_IDS, link_ids.map(|ids| words(&ids)))?;
        out.add(IPV4_INTERFACE, self.ipv4_interface_address.map(|address| address.octets()))?;
        out.add(IPV4_NEIGHBOR, self.ipv4_neighbor_address.map(|address| address.octets()))?;
        out.add(MAX_BANDWIDTH, self.max_bandwidth_bps.map(bandwidth))?;
        out.add(MAX_RESERVABLE_BANDWIDTH, self.max_reservable_bandwidth_bps.map(bandwidth))?;
        out.add(UNRESERVED_BANDWIDTH, self.unreserved_bandwidth_bps.map(|all| bandwidths(&all)))?;
        out.add(IPV6_INTERFACE, self.ipv6_interface_address.map(|address| address.octets()))?;
        out.add(IPV6_NEIGHBOR, self.ipv6_neighbor_address.map(|address| address.octets()))?;
        out.add(EXTENDED_ADMIN_GROUP, unless_empty(&self.extended_admin_group).map(words))?;
        out.try_add(LINK_MSD, unless_empty(&self.link_msd), |depths| {
            let pairs = depths
                .iter()
                .map(|depth| Ok([depth.kind, in_bits("link_msd", depth.value.into(), 8)?[2]]));
            pairs.collect::<Result<Vec<_>, _>>().map(|pairs| pairs.concat())
        })?;
        out.try_add(APPLICATION_SPECIFIC, &self.application_specific, application_specific)?;
        out.try_add(GENERIC_METRIC, &self.generic_metrics, |metric| {
            after_octet(metric.kind, "generic_metrics", metric.value.into())
        })?;
        out.try_add(TE_METRIC, self.te_metric, |metric| {
            Ok(in_bits("te_metric", metric.into(), 24)?.into())
        })?;
        out.add(LINK_ATTRIBUTES, self.link_attribute_flags.map(u16::to_be_bytes))?;
        out.add(LINK_PROTECTION, self.link_protection_flags.map(|flags| [flags, 0]))?;
        out.add(
            SWITCHING_CAPABILITY,
            self.switching_capabilities.iter().map(switching_capability),
        )?;
        let constraints =
            |model| [vec![model, 0, 0, 0], bandwidths(&self.bandwidth_constraints_bps)].concat();
        out.add(BANDWIDTH_CONSTRAINTS, self.bandwidth_constraints_model.map(constraints))?;
        out.add(UNCONSTRAINED_LSPS, self.unconstrained_te_lsps.map(u16::to_be_bytes))?;
        out.add(
            ADJUSTMENT_CAPABILITY,
            self.adjustment_capabilities.iter().map(adjustment_capability),
        )?;
        out.try_add(SPB_METRIC, &self.spb_metric, |spb| {
            let port_ids = spb.port_ids.iter().flat_map(|id| id.to_be_bytes());
            Ok(in_bits("spb_metric", spb.metric.into(), 24)?
                .into_iter()
                .chain([spb.ports])
                .chain(port_ids)
                .collect())
        })?;
        out.add(
            SPB_ALGORITHM,
            self.spb_algorithms
                .iter()
                .map(|spb| [&spb.ect_algorithm.to_be_bytes()[..], &spb.information].concat()),
        )?;
        self.encode_measurements(&mut out)?;
        for end_x in &self.srv6_end_x {
            out.try_add(
                if end_x.lan_neighbor.is_some() { SRV6_LAN_END_X } else { SRV6_END_X },
                [end_x],
                srv6_end_x,
            )?;
        }
        self.unknown.iter().try_for_each(|unknown| out.add(unknown.kind, [&unknown.value]))?;
        self.check_companions()?;
        Ok(out.0)
    }

    fn encode_measurements(&self, out: &mut SubTlvs) -> Result<(), EncodeError> {
        let flag = |anomalous| u8::from(anomalous) * TOP_BIT;
        out.try_add(DELAY, self.delay_us, |delay| {
            after_octet(flag(self.delay_anomalous), "delay_us", delay.into())
        })?;
        out.try_add(MIN_MAX_DELAY, self.min_delay_us.zip(self.max_delay_us), |(min, max)| {
            let min = after_octet(flag(self.min_max_delay_anomalous), "min_delay_us", min.into())?;
            Ok([min, after_octet(0, "max_delay_us", max.into())?].concat())
        })?;
        out.try_add(DELAY_VARIATION, self.delay_variation_us, |variation| {
            after_octet(0, "delay_variation_us", variation.into())
        })?;
        out.try_add(LOSS, self.loss_percent, |percent| {
            let units = if percent >= 0.0 {
                (percent / 3.0 * LOSS_UNITS_PER_THREE_PERCENT).round() as u64
            } else {
                u64::MAX
            };
            after_octet(flag(self.loss_anomalous), "loss_percent", units)
        })?;
        out.add(RESIDUAL_BANDWIDTH, self.residual_bandwidth_bps.map(bandwidth))?;
        out.add(AVAILABLE_BANDWIDTH, self.available_bandwidth_bps.map(bandwidth))?;
        out.add(UTILIZED_BANDWIDTH, self.utilized_bandwidth_bps.map(bandwidth))
    }

    /// Half a sub-TLV cannot be sent, and must not vanish in silence.
    fn check_companions(&self) -> Result<(), EncodeError> {
        let pairs = [
            (self.link_remote_id.is_some(), self.link_local_id.is_some(), "link_local_id"),
            (
                !self.bandwidth_constraints_bps.is_empty(),
                self.bandwidth_constraints_model.is_some(),
                "bandwidth_constraints_model",
            ),
            (self.delay_anomalous, self.delay_us.is_some(), "delay_us"),
            (
                self.max_delay_us.is_some() || self.min_max_delay_anomalous,
                self.min_delay_us.is_some(),
                "min_delay_us",
            ),
            (self.min_delay_us.is_some(), self.max_delay_us.is_some(), "max_delay_us"),
            (self.loss_anomalous, self.loss_percent.is_some(), "loss_percent"),
        ];
        pairs
            .iter()
            .find(|(needed, present, _)| *needed && !present)
            .map_or(Ok(()), |&(.., name)| Err(EncodeError::Missing { name }))
    }
}

fn unless_empty<T>(items: &[T]) -> Option<&[T]> {
    (!items.is_empty()).then_some(items)
}

fn words(words: &[u32]) -> Octets {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn bandwidth(bps: u64) -> [u8; 4] {
    ((bps as f64 / 8.0) as f32).to_be_bytes()
}

fn bandwidths(all: &[u64]) -> Octets {
    all.iter().copied().flat_map(bandwidth).collect()
}

/// `value` as three octets, if it fits `bits` bits.
pub(super) fn in_bits(name: &'static str, value: u64, bits: u32) -> Result<[u8; 3], EncodeError> {
    let [.., a, b, c] = value.to_be_bytes();
    if value >> bits == 0 { Ok([a, b, c]) } else { Err(EncodeError::OutOfRange { name, bits }) }
}

fn after_octet(first: u8, name: &'static str, value: u64) -> Result<Octets, EncodeError> {
    Ok([&[first][..], &in_bits(name, value, 24)?].concat())
}

fn application_specific(specific: &ApplicationSpecific) -> Result<Octets, EncodeError> {
    let bit_of = |name: &String| match APPLICATIONS.iter().position(|known| known == name) {
        Some(bit) => Ok(bit as u8),
        None => name
            .strip_prefix("bit-")
            .and_then(|bit| bit.parse().ok())
            .ok_or_else(|| EncodeError::Application { name: name.clone() }),
    };
    let mask = |bits: &[u8]| {
        let mut mask = Vec::new();
        for &bit in bits {
            in_bits("an application's bit number", bit.into(), (MAX_MASK_LEN * 8).ilog2())?;
            mask.resize(mask.len().max(usize::from(bit / 8) + 1), 0);
            mask[usize::from(bit / 8)] |= TOP_BIT >> (bit % 8);
        }
        Ok(mask)
    };
    let standard = mask(&specific.applications.iter().map(bit_of).collect::<Result<Vec<_>, _>>()?)?;
    let user = mask(&specific.user_applications)?;
    let lengths =
        vec![standard.len() as u8 | (u8::from(specific.legacy) * TOP_BIT), user.len() as u8];
    Ok([lengths, standard, user, specific.attributes.encode()?.concat()].concat())
}

fn switching_capability(switching: &SwitchingCapability) -> Octets {
    let mut value = vec![switching.capability, switching.encoding, 0, 0];
    value.extend(bandwidths(&switching.max_lsp_bandwidth_bps));
    value.extend(switching.min_lsp_bandwidth_bps.into_iter().flat_map(bandwidth));
    value.extend(switching.mtu_bytes.into_iter().flat_map(u16::to_be_bytes));
    value.extend(&switching.specific);
    value
}

fn adjustment_capability(adjustment: &AdjustmentCapability) -> Octets {
    let kinds = [
        adjustment.lower_capability,
        adjustment.lower_encoding,
        adjustment.upper_capability,
        adjustment.upper_encoding,
    ];
    [&kinds[..], &bandwidths(&adjustment.max_lsp_bandwidth_bps), &adjustment.specific].concat()
}

fn srv6_end_x(end_x: &Srv6EndX) -> Result<Octets, EncodeError> {
    let flags = [end_x.backup, end_x.set, end_x.persistent]
        .iter()
        .zip(END_X_FLAGS)
        .map(|(&set, flag)| u8::from(set) * flag)
        .sum();
    let structure = end_x.structure_bits.iter().map(|lengths| (SID_STRUCTURE, &lengths[..]));
    let nested =
        structure.chain(end_x.unknown.iter().map(|unknown| (unknown.kind, &unknown.value[..])));
    // A length that does not fit its octet also makes the whole sub-TLV too long, which is refused.
    let nested: Octets =
        nested.flat_map(|(kind, value)| [&[kind, value.len() as u8], value].concat()).collect();
    let mut value: Octets =
        end_x.lan_neighbor.iter().flat_map(|neighbor| neighbor.octets).collect();
    value.extend([flags, end_x.algorithm, end_x.weight]);
    value.extend(end_x.behavior.to_be_bytes());
    value.extend(end_x.sid.ok_or(EncodeError::Missing { name: "srv6_end_x.sid" })?.octets());
    value.push(nested.len() as u8);
    value.extend(nested);
    Ok(value)
}
