//! Reading a small text file however an editor saved it.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads a file, and fails as soon as it is known to be longer than `limit`.
pub fn read_limited(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut octets = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut octets))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        octets.len() as u64 <= limit,
        "{} is larger than the limit of {limit} bytes; is it the right file?",
        path.display()
    );
    Ok(octets)
}

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
pub fn decode(octets: &[u8]) -> Result<String> {
    let (encoding, mark_len) = Encoding::for_bom(octets).unwrap_or(match octets {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&octets[mark_len..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some(at) => Err(anyhow!(
            "line {}: not valid {} text; save the file as UTF-8",
            line_of(&text, at),
            encoding.name()
        )),
        None => Ok(text),
    }
}

pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&octet| octet == b'\n').count()
}
