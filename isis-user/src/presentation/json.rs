//! JSON that is written as it is made, and that is safe to print on a terminal.

use std::io::{self, Write};

use serde::Serialize;

use super::text::is_unprintable;

/// JSON requires escapes for the C0 controls only. The other unprintables can stand only in strings,
/// so they are escaped afterwards.
fn write_value(out: &mut impl Write, value: &impl Serialize, text: &mut Vec<u8>) -> io::Result<()> {
    text.clear();
    serde_json::to_writer(&mut *text, value)?;
    if text.iter().copied().max() < Some(0x7f) {
        return out.write_all(text);
    }
    String::from_utf8_lossy(text).chars().try_for_each(|c| {
        if is_unprintable(c) { write!(out, "\\u{:04x}", u32::from(c)) } else { write!(out, "{c}") }
    })
}

pub fn write_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    write_value(out, value, &mut Vec::new())?;
    out.write_all(b"\n")
}

/// An array with an element on each line, which suits `grep` as well as `jq`.
pub fn write_array(
    out: &mut impl Write,
    rows: impl IntoIterator<Item = impl Serialize>,
) -> io::Result<()> {
    let (mut is_empty, mut text) = (true, Vec::new());
    for row in rows {
        out.write_all(if std::mem::take(&mut is_empty) { b"[\n" } else { b",\n" })?;
        write_value(out, &row, &mut text)?;
    }
    out.write_all(if is_empty { b"[]\n" } else { b"\n]\n" })
}
