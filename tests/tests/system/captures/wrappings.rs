//! Tags, tunnels, mirror protocols and serial links.

use isis_tests::{
    frames::*,
    needs, pcap,
    pcap::{Format, at_once},
    tunnels::*,
};

use super::{agrees_with_tshark, read, sample};

type Wrap = fn(&[u8]) -> Octets;

/// Router 1's LSP in the first wrapping, router 2's in the second, and so on.
fn numbered(wrappings: &[Wrap], of: fn(&Lsp) -> Octets) -> Vec<Octets> {
    wrappings.iter().zip(1..).map(|(wrap, router)| wrap(&of(&sample(router)))).collect()
}

fn after(header: &[u8], payload: &[u8]) -> Octets {
    [header, payload].concat()
}

fn in_gre(flags: u16, protocol: u16, header: &[u8], payload: &[u8]) -> Octets {
    in_ipv4(GRE, &gre(flags, protocol, header, payload))
}

fn under_labels(header: &[u8], payload: &[u8]) -> Octets {
    mpls(ROUTER_MAC, &[(100, 64), (200, 64)], &after(header, payload))
}

/// The GRE sequence number, then the header of type III, with its last half word.
fn erspan_3(flags: u16, subheader: &[u8], frame: &[u8]) -> Octets {
    let header =
        [&[0, 0, 0, 1, 0x20, 0, 0, 1, 0, 0, 0, 0, 0, 0][..], &flags.to_be_bytes(), subheader];
    in_gre(0x1000, 0x22eb, &header.concat(), frame)
}

fn nested(depth: usize, frame: &[u8]) -> Octets {
    (0..depth).fold(frame.to_vec(), |frame, _| in_vxlan(&frame))
}

#[test]
fn every_wrapping_of_a_frame_gives_the_lsp_that_tshark_finds() {
    needs!("tshark");
    let wrappings: &[Wrap] = &[
        |frame| in_gre(0, 0x88be, &[], frame),
        |frame| in_gre(0x1000, 0x88be, &[0, 0, 0, 1, 0x10, 0, 0, 1, 0, 0, 0, 0], frame),
        |frame| erspan_3(0, &[], frame),
        |frame| erspan_3(1, &[0x0c, 0, 0, 0, 0, 0, 0, 0], frame),
        |frame| in_gre(0xb000, 0x6558, &[0; 12], &tagged(frame, 0x8100, 5)),
        |frame| in_gre(0x2001, 0x6400, &[0; 4], frame),
        |frame| in_vxlan(frame),
        |frame| in_ipv6(UDP, &udp(4789, &after(&VXLAN_HEADER, frame))),
        |frame| in_udp(4790, &[0x0c, 0, 0, 3, 0, 0, 7, 0], frame),
        |frame| in_udp(6081, &[0, 0, 0x65, 0x58, 0, 0, 7, 0], frame),
        |frame| in_udp(6081, &[2, 0, 0x65, 0x58, 0, 0, 7, 0, 0xff, 0xff, 1, 1, 0, 0, 0, 0], frame),
        |frame| in_udp(37008, &[1, 0, 0, 1, 1], frame),
        |frame| in_udp(37008, &[1, 0, 0, 1, 0, 41, 2, 0, 99, 1], frame),
        |frame| in_udp(4754, &gre(0, 0x6558, &[], &[]), frame),
        |frame| in_udp(6635, &after(&label_stack(&[(100, 64)]), &[0; 4]), frame),
        |frame| under_labels(&[0; 4], frame),
        |frame| under_labels(&[], &in_vxlan(frame)[14..]),
        |frame| [&frame[..12], &[0x89, 0x26, 0, 1, 0, 2], &frame[12..]].concat(),
        |frame| tagged(&tagged(&tagged(frame, 0x8100, 5), 0x8100, 6), 0x88a8, 7),
        |frame| in_ethernet(0x8903, &after(&[0, 0x60], &tagged(frame, 0x8100, 5))),
        |frame| in_ethernet(0x22f3, &after(&[0, 9, 0, 1, 0, 2], frame)),
        |frame| in_ipv4(97, &after(&[0x30, 0], frame)),
        |frame| in_ipv4(41, &in_ipv6(GRE, &gre(0, 0x6558, &[], frame))[14..]),
        // SRv6, with one segment.
        |frame| in_ipv6(43, &[&[143, 2, 4, 0, 0, 0, 0, 0][..], &[0x20; 16], frame].concat()),
        |frame| in_gre(0, 0x88be, &[], &in_vxlan(&under_labels(&[0; 4], frame))),
        |frame| nested(8, frame),
    ];
    agrees_with_tshark(&pcap::of(&numbered(wrappings, Lsp::frame)), wrappings.len());
}

#[test]
fn every_wrapping_of_a_bare_pdu_gives_the_lsp_that_tshark_finds() {
    needs!("tshark");
    let ethernet: &[Wrap] = &[
        |pdu| in_gre(0, 0x00fe, &[], pdu),
        |pdu| in_gre(0, 0x880b, &[0xff, 3, 0, 0x23], pdu),
        |pdu| in_udp(1701, &[0, 2, 0, 1, 0, 1, 0xff, 3, 0, 0x23], pdu),
        |pdu| in_ethernet(0x8864, &after(&[0x11, 0, 0, 1, 0, pdu.len() as u8 + 2, 0, 0x23], pdu)),
        |pdu| in_ethernet(0x22f4, pdu),
    ];
    let ppp: &[Wrap] = &[
        |pdu| after(&[0xff, 3, 0, 0x23], pdu),
        |pdu| after(&[0, 0x23], pdu),
        |pdu| after(&[0x23], pdu),
        |pdu| after(&[0xff, 3, 0, 0x21], &in_gre(0, 0x00fe, &[], pdu)[14..]),
    ];
    let serial: &[Wrap] = &[ppp[0], |pdu| after(&[0x8f, 0, 0xfe, 0xfe, 0], pdu)];
    let frame_relay: &[Wrap] = &[
        |pdu| after(&[0x18, 0x41, 3], pdu),
        |pdu| after(&[0x18, 0x41, 3, 0], pdu),
        |pdu| after(&[0x18, 0x41, 3, 0xcc], &in_gre(0, 0x00fe, &[], pdu)[14..]),
        |pdu| {
            after(
                &[0x18, 0x41, 3, 0, 0x80, 0, 0x80, 0xc2, 0, 7],
                &isis_tests::frames::ethernet(pdu),
            )
        },
    ];
    let null: &[Wrap] = &[|pdu| after(&[7, 0, 0, 0], pdu)];
    let atm: &[Wrap] = &[|pdu| after(&[0xfe, 0xfe, 3], pdu)];
    // One file, with a section for each link type.
    let (mut capture, mut routers) = (Vec::new(), 0);
    for (link_type, wrappings) in
        [(1, ethernet), (9, ppp), (50, serial), (107, frame_relay), (0, null), (100, atm)]
    {
        let frames = wrappings.iter().map(|wrap| {
            routers += 1;
            (0.0, wrap(&sample(routers).pdu()))
        });
        capture.extend(Format::default().pcapng(link_type, &frames.collect::<Vec<_>>()));
    }
    agrees_with_tshark(&capture, routers as usize);
}

/// tshark 4.0 finds none of these by itself.
#[test]
fn wrappings_that_take_a_guess_or_are_rare_are_read_too() {
    let wrappings: &[Wrap] = &[
        |frame| under_labels(&[], frame),
        |frame| [&frame[..12], &[0x89, 9, 1, 1, 0, 1, 0, 5], &frame[12..]].concat(),
        |frame| in_ethernet(0x88e7, &after(&[0, 0, 0, 7], frame)),
        |frame| erspan_3(2 << 10, &[], &in_vxlan(frame)[14..]),
        |frame| in_udp(8472, &VXLAN_HEADER, frame),
        |frame| in_ipv4(115, &after(&[0, 0, 0, 1], frame)),
        |frame| in_udp(1701, &[0, 3, 0, 0, 0, 0, 0, 1, 9, 9, 9, 9, 0, 0, 0, 0], frame),
        |frame| under_labels(&[0, 0, 0, 0, 0, 0x23], &frame[PDU_AT..]),
        |frame| under_labels(&[0x8f, 0, 0xfe, 0xfe, 0], &frame[PDU_AT..]),
        |frame| [&frame[..12], &[0x88, 0xe5, 0, 0, 0, 0, 0, 1], &frame[12..], &[7; 16]].concat(),
    ];
    assert_eq!(read(&pcap::of(&numbered(wrappings, Lsp::frame))).0, (1..=10).collect::<Vec<_>>());
}

#[test]
fn fragments_are_put_together_in_any_order_and_however_often_they_come() {
    needs!("tshark");
    let bridged = |router| gre(0, 0x6558, &[], &sample(router).frame());
    let vxlan = |router| udp(4789, &after(&VXLAN_HEADER, &sample(router).frame()));
    let interleaved = ipv4_fragments(4, UDP, &vxlan(4), 24).into_iter().zip(ipv6_fragments(
        4,
        UDP,
        &vxlan(5),
        24,
    ));
    let frames: Vec<Octets> = [
        ipv4_fragments(1, GRE, &bridged(1), 32),
        ipv4_fragments(2, GRE, &bridged(2), 8).into_iter().rev().collect(),
        ipv6_fragments(3, GRE, &bridged(3), 32)
            .into_iter()
            .flat_map(|frame| [frame.clone(), frame])
            .collect(),
        interleaved.flat_map(<[Octets; 2]>::from).collect(),
        // The id is used again, and the fragments are themselves mirrored.
        ipv4_fragments(1, GRE, &bridged(6), 32)
            .iter()
            .map(|frame| in_gre(0, 0x88be, &[], frame))
            .collect(),
    ]
    .concat();
    let capture = pcap::of(&frames);
    agrees_with_tshark(&capture, 6);
    let (_, warnings) = read(&capture);
    assert!(!warnings.contains("skipped"), "{warnings}");
}

#[test]
fn whatever_is_skipped_is_named_even_beside_plain_is_is() {
    let frame = sample(2).frame();
    let unknown = udp(9999, &frame);
    let cases = [
        (vec![in_udp(9999, &VXLAN_HEADER, &frame)], "1 under UDP port 9999"),
        (ipv4_fragments(1, UDP, &unknown, 64), "1 under UDP port 9999"),
        (vec![under_labels(&[], &in_ipv4(UDP, &unknown)[14..])], "1 under UDP port 9999"),
        (vec![in_ipv4(253, &frame)], "1 under IP protocol 253"),
        (vec![in_gre(0, 0x88b5, &[], &frame)], "1 under EtherType 0x88b5"),
        (vec![nested(9, &frame)], "1 under more than 8 tunnels"),
        (
            ipv4_fragments(1, GRE, &gre(0, 0x6558, &[], &frame), 32).split_off(1),
            "skipped 1 fragmented IP datagram",
        ),
        (vec![in_gre(0, 0x88be, &[], &frame[..50])], "mirror session's truncation"),
    ];
    for (frames, expected) in cases {
        let (link_ids, warnings) = read(&pcap::of(&[vec![sample(1).frame()], frames].concat()));
        assert!(link_ids == [1] && warnings.contains(expected), "{expected}: {warnings}");
    }
    let (_, warnings) = read(&pcap::of(&[in_ipv4(50, &[7; 64])]));
    assert!(warnings.contains("skipped 1 encrypted frame"), "{warnings}");
    let snapped = Format::default().pcap(1, 100, &at_once(&[in_vxlan(&frame)]));
    assert!(read(&snapped).1.contains("snap length cut 1 frame short"));
}

#[test]
fn only_a_mixture_of_tunnelled_and_plain_lsps_is_worth_a_warning() {
    let (plain, tunnelled) = (sample(1).frame(), in_vxlan(&sample(2).frame()));
    let (link_ids, warnings) = read(&pcap::of(&[plain, tunnelled.clone()]));
    assert_eq!(link_ids, [1, 2]);
    assert!(
        warnings.contains("(1 plain, 1 tunnelled in VXLAN), and may be of two domains"),
        "{warnings}"
    );
    let lone_dns_fragment = ipv4_fragments(1, UDP, &udp(53, &[0; 99]), 64).remove(0);
    let ordinary = [hello_to(1, 2), tunnelled, lone_dns_fragment, in_ipv4(50, &[7; 64])];
    assert_eq!(read(&pcap::of(&ordinary)), (vec![2], String::new()));
}
