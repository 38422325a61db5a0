//! Recognising a file that is not in a format that we read, so that the error can say what to do.

/// How much of a file `Foreign::of` would like to see.
pub const SAMPLE_LEN: usize = 512;

#[derive(Clone, Copy, Debug)]
pub enum Foreign {
    /// Another analyser's format, which Wireshark reads.
    Capture(&'static str),
    /// The same, but Wireshark has to be told what link type to write.
    Untyped(&'static str),
    /// An archive format, and the command that writes an archive's contents to standard output.
    Archive(&'static str, &'static str),
    WindowsTrace,
    Base64,
    HexDump,
    /// A capture that was taken for text and re-encoded.
    Mangled,
    Text,
    Unknown,
}

const MAGICS: [(&[u8], Foreign); 26] = [
    (b"snoop\0\0\0", Foreign::Capture("Sun snoop")),
    (b"RTSS", Foreign::Capture("Microsoft Network Monitor")),
    (b"GMBU", Foreign::Capture("Microsoft Network Monitor")),
    (b"TRSNIFF data", Foreign::Capture("Sniffer")),
    (b"XCP\0", Foreign::Capture("NetXray or Sniffer")),
    (b"ObserverPktBuffer", Foreign::Capture("Viavi Observer")),
    (b"\x05VNF", Foreign::Capture("Visual Networks")),
    (b"\xaa\xaa\xaa\xaa", Foreign::Capture("InfoVista 5View")),
    (b"\x01\x10\x4c\x00", Foreign::Capture("Novell LANalyzer")),
    (b"TR\0d\0", Foreign::Untyped("HP-UX nettl")),
    (b"iptrace ", Foreign::Capture("AIX iptrace")),
    (b"\x7fver", Foreign::Capture("OmniPeek")),
    (b"+---------+-", Foreign::Untyped("K12 text")),
    (b"PK\x03\x04", Foreign::Archive("zip", "unzip -p")),
    (b"7z\xbc\xaf\x27\x1c", Foreign::Archive("7-Zip", "7z e -so")),
    (b"Rar!\x1a\x07", Foreign::Archive("RAR", "unrar p -inul")),
    (b"LZIP", Foreign::Archive("lzip", "lzip -dc")),
    (b"\x89LZO", Foreign::Archive("lzop", "lzop -dc")),
    (b"\x5d\0\0", Foreign::Archive("LZMA", "xz -dc")),
    (b"\x1f\x9d", Foreign::Archive("compress (.Z)", "gzip -dc")),
    (b"1MOyoQ", Foreign::Base64),
    (b"obLD1A", Foreign::Base64),
    (b"TTyyoQ", Foreign::Base64),
    (b"Cg0NC", Foreign::Base64),
    // pcapng's magic number is made of line ends, so that converting them as text changes rest.
    (b"\r\n\r\r", Foreign::Mangled),
    (b"\n\r\n", Foreign::Mangled),
];

impl Foreign {
    pub fn of(start: &[u8]) -> Self {
        let start = &start[..start.len().min(SAMPLE_LEN)];
        let has =
            |at: usize, magic: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(magic));
        if let Some(&(_, foreign)) = MAGICS.iter().find(|(magic, _)| has(0, magic)) {
            return foreign;
        }
        let is_text = |octets: &[u8]| {
            octets.iter().all(|octet| !octet.is_ascii_control() || b"\t\r\n\x1b".contains(octet))
        };
        match start {
            _ if has(257, b"ustar") => Self::Archive("tar", "tar -xOf"),
            // PowerShell's `>` writes UTF-16.
            [0xff, 0xfe, rest @ ..] => {
                let narrow: Vec<u8> = rest.iter().step_by(2).copied().collect();
                if is_text(&narrow) { Self::Text } else { Self::Mangled }
            }
            _ if is_text(start) && is_hex_dump(start) => Self::HexDump,
            _ if is_text(start) => Self::Text,
            _ if is_erf(start) => Self::Capture("Endace ERF"),
            // The first record of an event trace, after the header of its buffer.
            _ if has(72, b"\x02\x00\x02\xc0") => Self::WindowsTrace,
            _ => Self::Unknown,
        }
    }
}

/// Whether some line is an offset of zero, then octets.
fn is_hex_dump(text: &[u8]) -> bool {
    String::from_utf8_lossy(text).lines().any(|line| {
        let mut words = line.split_whitespace();
        words.next().is_some_and(|offset| offset.trim_start_matches("0x").starts_with("0000"))
            && words.take(4).filter(|word| hex::decode(word).is_ok()).count() == 4
    })
}

/// ERF has no magic number, only records: a time, a type, flags, a length, and a wire length.
fn is_erf(start: &[u8]) -> bool {
    let Some(&[.., kind, _, high, low, _, _, _, _]) = start.first_chunk::<16>() else {
        return false;
    };
    let len = u16::from_be_bytes([high, low]);
    matches!(kind & 0x7f, 1 | 2 | 11 | 16 | 20 | 27) && (16..10_000).contains(&len) && len % 4 == 0
}
