//! Every attribute: its decoded value, its encoding, and tshark's reading of the same octets.

use isis_tests::{frames::*, needs, pcap};
use isis_xdp::{Bundle, BundleMember};
use serde_json::{Value, json};

/// A sub-TLV, what it decodes to, and lines that tshark prints for it in TLV 22.
type Case = (Octets, Value, &'static [&'static str]);

fn floats(megabits: &[f32]) -> Octets {
    megabits.iter().flat_map(|megabits| (megabits * 125_000.0).to_be_bytes()).collect()
}

fn cases() -> Vec<Case> {
    let address = |last: u8| [&[0x20, 1, 0x0d, 0xb8][..], &[0; 11], &[last]].concat();
    let eight = floats(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]);
    let eight_bps: Value = (1..=8).map(|megabits| megabits * 1_000_000).collect();
    let end_x = [&[0xa0, 128, 7, 0, 5][..], &address(9), &[6, 1, 4, 32, 16, 16, 0]].concat();
    let end_x_json = json!({"sid": "2001:db8::9", "behavior": 5, "algorithm": 128, "weight": 7, "backup": true, "persistent": true, "structure_bits": [32, 16, 16, 0]});
    let mut lan_end_x_json = end_x_json.clone();
    lan_end_x_json["lan_neighbor"] = json!("0000.0000.0003");
    vec![
        (tlv(3, &[0, 0, 0, 5]), json!({"admin_group": 5}), &["group 0", "group 2"]),
        (
            tlv(4, &[0, 0, 0, 7, 0, 0, 1, 9]),
            json!({"link_local_id": 7, "link_remote_id": 265}),
            &["Link Local Identifier: 7", "Link Remote Identifier: 265"],
        ),
        (
            tlv(6, &[192, 0, 2, 1]),
            json!({"ipv4_interface_address": "192.0.2.1"}),
            &["IPv4 interface address: 192.0.2.1"],
        ),
        (
            tlv(8, &[192, 0, 2, 2]),
            json!({"ipv4_neighbor_address": "192.0.2.2"}),
            &["IPv4 neighbor address: 192.0.2.2"],
        ),
        (
            tlv(9, &floats(&[400.0])),
            json!({"max_bandwidth_bps": 400_000_000}),
            &["Maximum link bandwidth: 400.00 Mbps"],
        ),
        (
            tlv(10, &floats(&[2.5])),
            json!({"max_reservable_bandwidth_bps": 2_500_000}),
            &["Reservable link bandwidth: 2.50 Mbps"],
        ),
        (
            tlv(11, &eight),
            json!({"unreserved_bandwidth_bps": eight_bps}),
            &["priority level 0: 1.00 Mbps", "priority level 7: 8.00 Mbps"],
        ),
        (
            tlv(12, &address(1)),
            json!({"ipv6_interface_address": "2001:db8::1"}),
            &["IPv6 interface address: 2001:db8::1"],
        ),
        (
            tlv(13, &address(2)),
            json!({"ipv6_neighbor_address": "2001:db8::2"}),
            &["IPv6 neighbor address: 2001:db8::2"],
        ),
        (
            tlv(14, &[0, 0, 0, 1, 0, 0, 1, 0]),
            json!({"extended_admin_group": [1, 256]}),
            &["[0]: 0x00000001", "[1]: 0x00000100"],
        ),
        (
            tlv(15, &[1, 10, 41, 3]),
            json!({"link_msd": [{"type": 1, "value": 10}, {"type": 41, "value": 3}]}),
            &["(1)", "MSD Value: 10", "(41)", "MSD Value: 3"],
        ),
        (
            tlv(16, &[&[1, 1, 0x50, 0x01][..], &tlv(18, &[0, 0, 77])].concat()),
            json!({"application_specific": [{"applications": ["sr-policy", "flex-algo"], "user_applications": [7], "attributes": {"te_metric": 77}}]}),
            &[
                "RSVP-TE bit (R): Not set",
                "Segment Routing Policy bit (S): Set",
                "Flexible Algorithm bit (X): Set",
                "metric: 77",
            ],
        ),
        (
            tlv(16, &[0x81, 0, 0x80]),
            json!({"application_specific": [{"applications": ["rsvp-te"], "legacy": true, "attributes": {}}]}),
            &["Legacy flag (L): Set", "RSVP-TE bit (R): Set"],
        ),
        (tlv(17, &[128, 0, 1, 0]), json!({"generic_metrics": [{"type": 128, "value": 256}]}), &[]),
        (tlv(18, &[1, 0, 0]), json!({"te_metric": 65536}), &["metric: 65536"]),
        (tlv(19, &[0, 3]), json!({"link_attribute_flags": 3}), &[]),
        (tlv(20, &[0x10, 0]), json!({"link_protection_flags": 16}), &[]),
        (
            tlv(21, &[&[1, 2, 0, 0][..], &eight, &floats(&[1.0]), &[5, 220]].concat()),
            json!({"switching_capabilities": [{"capability": 1, "encoding": 2, "max_lsp_bandwidth_bps": eight_bps, "min_lsp_bandwidth_bps": 1_000_000, "mtu_bytes": 1500}]}),
            &[],
        ),
        (
            tlv(22, &[&[1, 0, 0, 0][..], &floats(&[10.0, 20.0])].concat()),
            json!({"bandwidth_constraints_model": 1, "bandwidth_constraints_bps": [10_000_000, 20_000_000]}),
            &["Model Id: 1", "0: 10.00 Mbps", "1: 20.00 Mbps"],
        ),
        (tlv(23, &[1, 2]), json!({"unconstrained_te_lsps": 258}), &[]),
        (
            tlv(27, &[&[100, 5, 1, 2][..], &eight, &[0xab]].concat()),
            json!({"adjustment_capabilities": [{"lower_capability": 100, "lower_encoding": 5, "upper_capability": 1, "upper_encoding": 2, "max_lsp_bandwidth_bps": eight_bps, "specific": "ab"}]}),
            &[],
        ),
        (
            tlv(29, &[0, 0x4e, 0x20, 1, 0, 3]),
            json!({"spb_metric": {"metric": 20000, "ports": 1, "port_ids": [3]}}),
            &["(20000)", "Number of Ports: 1", "(3)"],
        ),
        (
            tlv(30, &[0, 0x80, 0xc2, 1, 7]),
            json!({"spb_algorithms": [{"ect_algorithm": 0x0080_c201, "information": "07"}]}),
            &[],
        ),
        (
            tlv(33, &[0x80, 0, 3, 232]),
            json!({"delay_us": 1000, "delay_anomalous": true}),
            &["bit: Set", "Delay: 1000"],
        ),
        (
            tlv(34, &[0x80, 0, 0, 10, 0, 0, 0, 90]),
            json!({"min_delay_us": 10, "max_delay_us": 90, "min_max_delay_anomalous": true}),
            &["bit: Set", "Min Delay: 10", "Max Delay: 90"],
        ),
        (tlv(35, &[0, 0, 0, 42]), json!({"delay_variation_us": 42}), &["Delay Variation: 42"]),
        (
            tlv(36, &[0x80, 0x01, 0x86, 0xa0]),
            json!({"loss_percent": 0.3, "loss_anomalous": true}),
            &["bit: Set", "Link Loss: 100000"],
        ),
        // tshark prints these three floats as if they were integers: 0x49989680 is 1.25e6.
        (
            tlv(37, &floats(&[10.0])),
            json!({"residual_bandwidth_bps": 10_000_000}),
            &["Residual Bandwidth: 1234736768"],
        ),
        (
            tlv(38, &floats(&[10.0])),
            json!({"available_bandwidth_bps": 10_000_000}),
            &["Available Bandwidth: 1234736768"],
        ),
        (
            tlv(39, &floats(&[10.0])),
            json!({"utilized_bandwidth_bps": 10_000_000}),
            &["Utilized Bandwidth: 1234736768"],
        ),
        (
            tlv(43, &end_x),
            json!({"srv6_end_x": [end_x_json]}),
            &[
                "Backup flag: Set",
                "Set flag: Not set",
                "Persistent flag: Set",
                "(128)",
                "Weight: 7",
                "(5)",
                "SID: 2001:db8::9",
            ],
        ),
        (
            tlv(44, &[system(3), end_x].concat()),
            json!({"srv6_end_x": [lan_end_x_json]}),
            &["0000.0000.0003", "Weight: 7", "SID: 2001:db8::9"],
        ),
    ]
}

#[test]
fn each_decodes_to_named_values_and_encodes_to_the_same_octets() {
    for (sub_tlv, expected, _) in cases() {
        let tlv = bundle(2, &[descriptor(&[1], &[sub_tlv])]);
        assert_eq!(
            pcap::show("members", &pcap::of(&[lsp(1, 1, std::slice::from_ref(&tlv)).frame()]))[0]["attributes"],
            expected
        );
        let (mut bundle, mut member) =
            (Bundle::new("0000.0000.0002.00".parse().unwrap()), BundleMember::new(1));
        member.attributes = serde_json::from_value(expected).unwrap();
        bundle.members.push(member);
        assert_eq!(isis_xdp::encode(&[bundle]).unwrap(), [tlv]);
    }
}

#[test]
fn tshark_reads_the_same_values_in_tlv_22() {
    needs!("tshark");
    let in_tlv_22 = |(sub_tlv, ..): &Case| {
        lsp(
            1,
            1,
            &[tlv(22, &[&system(2)[..], &[0, 0, 0, 10, sub_tlv.len() as u8], sub_tlv].concat())],
        )
        .frame()
    };
    let text = pcap::tshark(
        &["-O", "isis.lsp"],
        &pcap::of(&cases().iter().map(in_tlv_22).collect::<Vec<_>>()),
    );
    let readings: Vec<&str> =
        text.split("\nFrame ").map(|frame| frame.split_once("SubCLV Length").unwrap().1).collect();
    assert_eq!(readings.len(), cases().len());
    let unmet: Vec<String> = cases()
        .iter()
        .zip(readings)
        .flat_map(|((_, _, lines), reading)| {
            lines
                .iter()
                .filter(move |line| !reading.contains(**line))
                .map(move |line| format!("{line} is not in {reading}"))
        })
        .collect();
    assert!(unmet.is_empty(), "{}", unmet.join("\n"));
}
