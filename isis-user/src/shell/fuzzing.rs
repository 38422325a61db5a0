//! What the fuzz targets run, and the regression test that replays what they found.

use std::{io, path::Path, time::Duration};

use crate::{
    decision::speaker::Speaker,
    edge::capture,
    model::{config::Config, interface::Interface, lsdb::Database, time::SECOND},
    presentation::{
        capture::{refusal, warnings},
        dot,
        event::EventKind,
        json, rows, tables,
    },
    protocol::{control::Control, lldp::Lldp},
};

const CONFIG: &str = r#"
speaker = { interface = "up0", net = "49.0001.0000.0000.00aa.00", hostname = "host" }
key = [{ algorithm = "hmac-md5", secret = "one" }, { algorithm = "hmac-sha256", id = 1, secret = "two" }, { algorithm = "cleartext", secret = "3" }]
"#;

fn config() -> Config {
    crate::edge::config_file::parse(CONFIG, Path::new(""))
        .expect("the configuration above is valid")
}

/// Splits the input at each occurrence of two octets, so that one input is a conversation.
fn pieces(mut data: &[u8], separator: [u8; 2]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = data.windows(2).position(|pair| pair == separator).unwrap_or(data.len());
        let piece = (!data.is_empty()).then(|| &data[..end]);
        data = data.get(end + 2..).unwrap_or_default();
        piece
    })
}

fn render(database: &mut Database) -> io::Result<()> {
    database.finish();
    let (out, now) = (&mut io::sink(), database.now());
    database.aging().drain_events().try_for_each(|event| {
        io::Write::write_all(out, EventKind::Domain(event).to_string().as_bytes())
    })?;
    let lsdb = database.aging().lsdb();
    json::write_array(out, lsdb.members())?;
    tables::members(out, lsdb.members())?;
    tables::lsps(out, rows::lsps(lsdb, now))?;
    tables::links(out, lsdb.links())?;
    assert_eq!(lsdb.count_links(), lsdb.links().count());
    dot::write(out, rows::bundles(lsdb), lsdb.links())
}

/// LSPs, from the engine to every kind of output. Lengths and checksums are made right, or the
/// fuzzer would never get past them.
pub fn lsps(data: &[u8]) {
    let mut database = Database::default();
    database.aging().record_events();
    for (index, piece) in pieces(data, [0xfe; 2]).enumerate() {
        database.receive(piece, Duration::from_secs(40 * index as u64));
        database.receive_pdu(piece);
        if let Some((&[flags, system, fragment, sequence], tlvs)) = piece.split_first_chunk() {
            let mut lsp = isis_common::layout::lsp::Lsp {
                sequence: sequence.into(),
                lifetime: (flags >> 1).into(),
                ..Default::default()
            };
            lsp.key.database.level = u32::from(flags & 1) + 1;
            lsp.key.lsp_id = bytemuck::cast([0, 0, 0, 0, 0, system, fragment >> 7, fragment & 3]);
            database.receive_pdu(&crate::protocol::lsp::originate(&lsp, tlvs, &Default::default()));
        }
    }
    render(&mut database).expect("a sink takes anything");
}

/// Hellos, SNPs, LLDP and authentication, and the speaker that acts on them.
pub fn control(data: &[u8]) {
    let config = config();
    let mut database = Database::default();
    let mut keyless = config.clone();
    keyless.keys = Default::default();
    let mut speaker =
        Speaker::new(&keyless, "host", database.aging().lsdb(), 0).expect("it is configured");
    speaker.set_interface(
        Some(&Interface { admin_up: true, carrier: true, mtu: 1500, ..Interface::default() }),
        0,
    );
    for (index, piece) in pieces(data, [0xfe; 2]).enumerate() {
        let _ = (Control::read(piece, &config.keys), Lldp::parse(piece));
        database.receive_pdu(piece);
        speaker.receive(piece, database.aging().lsdb(), index as u64 * SECOND);
        speaker.poll(database.aging().lsdb(), index as u64 * SECOND);
    }
    database.completeness();
}

/// Files, compression, wrappings and time. An input is usually a series of files. If its first
/// octet selects a link type, the rest is a series of frames, each after one octet that gives its
/// minute. In that form the fuzzer need not guess record lengths.
pub fn capture(data: &[u8]) {
    const SEPARATOR: [u8; 2] = [0xfd, 0xfc];
    const LINK_TYPES: [u8; 10] = [1, 1, 1, 9, 100, 101, 107, 113, 128, 178];
    let read = |files: &[&[u8]]| {
        let mut database = Database::default();
        database.aging().record_events();
        let summary = capture::read_octets(files, &mut database).expect("nothing here can fail");
        let _ = (refusal(&summary), warnings(&summary));
        render(&mut database).expect("a sink takes anything");
    };
    match data {
        [selector @ 0x80..0x8a, rest @ ..] => {
            let link_type = LINK_TYPES[usize::from(selector & 15)].into();
            let words = |words: &[u32]| {
                words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>()
            };
            let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 0, link_type]);
            for (&minute, frame) in pieces(rest, SEPARATOR).filter_map(<[u8]>::split_first) {
                let len = frame.len() as u32;
                file.extend(words(&[u32::from(minute) * 60, 0, len, len]));
                file.extend(frame);
            }
            read(&[&file]);
        }
        _ => read(&pieces(data, SEPARATOR).collect::<Vec<_>>()),
    }
}

#[test]
fn inputs_kept_from_fuzzing_do_no_harm() {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/kept");
    for (name, target) in [("lsps", lsps as fn(&[u8])), ("control", control), ("capture", capture)]
    {
        let inputs = std::fs::read_to_string(kept.join(format!("{name}.hex"))).unwrap();
        let inputs: Vec<&str> = inputs.lines().filter(|line| !line.starts_with('#')).collect();
        assert!(!inputs.is_empty(), "{name} has no inputs");
        for input in inputs {
            target(&hex::decode(input).unwrap());
        }
    }
}
