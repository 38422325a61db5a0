//! Words and numbers for people.

use std::{
    borrow::Cow,
    fmt::{self, Display},
    time::SystemTime,
};

use isis_common::ids::SystemId;

use crate::decision::RouterName;

/// Characters that move a terminal's cursor, reorder the text around them, or cannot be seen.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Text from the wire, with its unprintable characters spelt out.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return text.into();
    }
    text.chars()
        .map(|c| if is_unprintable(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// The hostname, with the id where that alone would not tell which router it is.
pub fn router_name(system: SystemId, hostname: Option<&str>, is_shared: bool) -> String {
    match hostname.map(printable) {
        None => system.to_string(),
        Some(hostname) if is_shared => format!("{hostname} ({system})"),
        Some(hostname) => hostname.into_owned(),
    }
}

impl Display for RouterName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&router_name(self.system_id, self.hostname.as_deref(), self.hostname_shared))
    }
}

pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_micros(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

pub fn minutes(seconds: u64) -> String {
    count(seconds.div_ceil(60), "minute")
}

/// `1 member`, `2 members`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A list, cut short where it would swamp its sentence.
pub fn join(items: impl ExactSizeIterator<Item = impl Display>) -> String {
    const MOST: usize = 16;
    let rest = items
        .len()
        .checked_sub(MOST)
        .filter(|&rest| rest > 0)
        .map(|rest| format!("and {rest} more"));
    items.take(MOST).map(|item| item.to_string()).chain(rest).collect::<Vec<_>>().join(", ")
}

/// Bits a second: `100G`, `2.5G`, `155.52M`.
pub fn bits(bps: u64) -> String {
    let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, unit) =
        units.into_iter().find(|&(scale, _)| bps as f64 >= scale).unwrap_or((1.0, ""));
    format!("{}{unit}", (bps as f64 / scale * 1000.0).round() / 1000.0)
}

/// ` (100G)`, or nothing.
pub fn in_brackets(bps: Option<u64>) -> String {
    bps.map(|bps| format!(" ({})", bits(bps))).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bandwidths_read_like_a_port_label() {
        assert_eq!(
            [0, 64_000, 155_520_000, 2_500_000_000, 100_000_000_000, 1_600_000_000_000].map(bits),
            ["0", "64k", "155.52M", "2.5G", "100G", "1.6T"]
        );
    }

    #[test]
    fn hostile_text_is_spelt_out() {
        assert_eq!(printable("a\x1b[2J\n\u{9b}\u{202e}é"), r"a\u{1b}[2J\n\u{9b}\u{202e}é");
    }
}
