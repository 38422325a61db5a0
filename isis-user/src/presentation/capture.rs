//! What to tell the user about captures that were read.

use std::{
    fmt::{self, Display},
    time::{Duration, SystemTime},
};

use super::text::{count, join, timestamp};
use crate::{
    edge::capture::{
        ClockFaults, FileSummary, Foreign, FrameCounts, MAX_DEPTH, Stop, Summary, Tunnel,
        UnreadHeader,
    },
    model::time::{Nanos, SECOND},
};

const LINK_TYPES: &str = "Ethernet, Linux cooked, PPP, Cisco HDLC, Frame Relay, Juniper or raw IP";

/// Why there is no result to show, if there is none. Damage after a file's first frame is only a
/// warning, so that what was read is not lost.
pub fn refusal(summary: &Summary) -> Option<String> {
    let all_empty = summary.files.iter().all(|file| matches!(file.stop, Stop::Empty));
    let of_file = |file: &FileSummary| {
        let cause = match &file.stop {
            Stop::Empty if all_empty => "the capture is empty".to_owned(),
            Stop::Damaged(cause) if file.frames == 0 => format!("the capture is damaged: {cause}"),
            Stop::Foreign(foreign) => format!("not a pcap or pcapng file{}", instead(*foreign)),
            Stop::Failed(error) => error.to_string(),
            _ => return None,
        };
        Some(format!("{}: {cause}", file.name))
    };
    let of_link_types = || unknown_link_types(&summary.counts).filter(|_| summary.counts.isis == 0);
    summary.files.iter().find_map(of_file).or_else(of_link_types)
}

fn instead(foreign: Foreign) -> String {
    let convert = |what: &str, command: &str| format!(" but {what}; convert it with `{command}`");
    match foreign {
        Foreign::Capture(name) => convert(&format!("a capture in the {name} format"), "editcap -F pcapng FILE NEW.pcapng"),
        Foreign::Archive(name, command) => convert(&format!("an archive in the {name} format"), &format!("{command} FILE > NEW.pcap")),
        Foreign::Untyped(name) => convert(&format!("a capture in the {name} format"), "editcap -F pcapng -T ether FILE NEW.pcapng"),
Foreign::WindowsTrace => convert("a Windows event trace", "pktmon etl2pcap FILE"),
        Foreign::Base64 => convert("a capture in base64", "base64 -d FILE > NEW.pcap"),
        Foreign::HexDump => convert("a hex dump", "text2pcap FILE NEW.pcapng"),
        Foreign::Mangled => " any more: it was copied as text, which cannot be undone; copy it again in binary mode, and not through PowerShell's `>`".to_owned(),
        Foreign::Text => " but text; write one with `tcpdump -w FILE`".to_owned(),
        Foreign::Unknown => "; write one with `tcpdump -w FILE` or, if Wireshark reads this, with `editcap -F pcapng FILE NEW.pcapng`".to_owned(),
    }
}

fn unknown_link_types(counts: &FrameCounts) -> Option<String> {
    let types = counts.unknown_link_types.iter();
    (types.len() > 0).then(|| format!("unknown link type {}; capture on {LINK_TYPES}", join(types)))
}

pub fn warnings(summary: &Summary) -> Vec<String> {
    let Summary { files, counts, clock } = summary;
    let endings = files.iter().filter_map(|file| {
        let name = if files.len() == 1 { "the capture" } else { &file.name };
        let showing = format!("showing the {} before that", count(file.frames, "frame"));
        match &file.stop {
            Stop::Empty => Some(format!("{name} is empty")),
            Stop::CutOff => Some(format!("{name} is cut off (truncated) in mid-frame; {showing}")),
            Stop::Damaged(cause) => Some(format!("{name} is damaged ({cause}); {showing}")),
            Stop::End | Stop::Foreign(_) | Stop::Failed(_) => None,
        }
    });
    let nothing = (counts.isis == 0 && counts.hidden.is_empty()).then(|| {
        let frames = count(files.iter().map(|file| file.frames).sum(), "frame");
        format!("no IS-IS in the capture's {frames}; capture on a link that runs it, with the filter `isis`")
    });
    endings
        .chain(skipped(counts))
        .chain(mixed(counts))
        .chain(of_time(clock))
        .chain(nothing)
        .collect()
}

/// The sentence, given "3 frames" or the like, unless there are none.
fn about(number: u64, noun: &str, sentence: impl FnOnce(String) -> String) -> Option<String> {
    (number > 0).then(|| sentence(count(number, noun)))
}

fn skipped(counts: &FrameCounts) -> impl Iterator<Item = String> {
    // These are worth a word only where they may be why nothing was found.
    let if_no_isis = |frames: u64| if counts.isis == 0 { frames } else { 0 };
    let places = counts.hidden.iter().map(|(obstacle, frames)| format!("{frames} {obstacle}"));
    [
        unknown_link_types(counts).map(|types| format!("frames were skipped: {types}")),
        about(counts.hidden.values().sum(), "frame", |frames| {
            format!("skipped {frames} with what looks like an LSP in a wrapping that is not read ({}); capture where it is unwrapped, or cut the wrapping off with `editcap -C`", join(places))
        }),
        about(counts.unfinished_datagrams, "fragmented IP datagram", |datagrams| {
            format!("skipped {datagrams} of a tunnel, for lack of a fragment; a filter by port or by inner header drops all but the first")
        }),
        about(counts.snapped_isis + if_no_isis(counts.snapped_others), "frame", |frames| {
            format!("the capture's snap length cut {frames} short, which cannot be used; capture with `tcpdump -s 0`")
        }),
        about(counts.truncated_in_tunnel, "PDU", |pdus| {
            format!("skipped {pdus} that entered a tunnel already cut short; turn off the mirror session's truncation, or raise its MTU")
        }),
        about(if_no_isis(counts.encrypted), "encrypted frame", |frames| {
            format!("skipped {frames} (MACsec or ESP); capture inside the encryption")
        }),
    ]
    .into_iter()
    .flatten()
}

fn mixed(counts: &FrameCounts) -> Option<String> {
    let ways = counts.lsps.iter().map(|(tunnel, lsps)| match tunnel {
        None => format!("{lsps} plain"),
        Some(tunnel) => format!("{lsps} tunnelled in {tunnel}"),
    });
    (ways.len() > 1).then(|| {
        format!("LSPs that came in different ways are mixed ({}), and may be of two domains; to read one alone, pick it out with `tshark -r FILE -Y FILTER -w NEW.pcapng`", join(ways))
    })
}

fn of_time(clock: &ClockFaults) -> impl Iterator<Item = String> {
    let ClockFaults { outliers, disordered, late, stale_lsps, gaps, expired_in_gaps } = clock;
    let span = |nanos: Nanos| humantime::format_duration(Duration::from_secs(nanos / SECOND));
    let date = |nanos: Nanos| timestamp(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos));
    [
        about(outliers.count, "frame", |frames| {
            format!("ignored the timestamp of {frames}, up to {} away from the time of those around ({}); check the capturing host's clock", span(outliers.greatest), date(outliers.at))
        }),
        about(disordered.count, "frame", |frames| {
            format!("found {frames} out of time order, by up to {}, and went by the timestamps; if the clock was set back at {}, read the two parts separately", span(disordered.greatest), date(disordered.at))
        }),
        about(late.count, "PDU", |pdus| {
            format!("could not put {pdus} back in time order, up to {} late, so lifetimes may be too long and CSNPs were skipped; give joined files separately, or sort with `reordercap`", span(late.greatest))
        }),
        about(*stale_lsps, "LSP", |lsps| {
            format!("skipped {lsps} out of time order, which had since been purged or had expired")
        }),
        about(*expired_in_gaps, "LSP", |lsps| {
            format!("{lsps} expired in a gap of up to {} with no frame, before {}; if the clock jumped there, cut the capture with `editcap -B`", span(gaps.greatest), date(gaps.at))
        }),
    ]
    .into_iter()
    .flatten()
}

impl Display for Tunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bridged => "bridged Ethernet",
            Self::Erspan => "ERSPAN",
            Self::EtherIp => "EtherIP",
            Self::FabricPath => "FabricPath",
            Self::Geneve => "Geneve",
            Self::Gre => "GRE",
            Self::Ip => "IP",
            Self::L2tp => "L2TP",
            Self::Mpls => "MPLS",
            Self::Pbb => "PBB",
            Self::Pppoe => "PPPoE",
            Self::Trill => "TRILL",
            Self::Tzsp => "TZSP",
            Self::Vxlan => "VXLAN",
        })
    }
}

impl Display for UnreadHeader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LinkType(number) => write!(f, "under link type {number}"),
            Self::LinkHeader => f.write_str("under the link header"),
            Self::EtherType(..0x600) => f.write_str("under LLC"),
            Self::EtherType(number) => write!(f, "under EtherType {number:#06x}"),
            Self::Ppp(number) => write!(f, "under PPP protocol {number:#06x}"),
            Self::IpProtocol(number) => write!(f, "under IP protocol {number}"),
            Self::UdpPort(number) => write!(f, "under UDP port {number}"),
            Self::Tunnel(tunnel) => write!(f, "under {tunnel}"),
            Self::Depth => write!(f, "under more than {MAX_DEPTH} tunnels"),
        }
    }
}
