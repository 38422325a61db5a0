//! Aligned tables. Each cell that holds text from the wire has been through `printable`.

mod bonds;
mod domain;
mod paths;
mod stats;

use std::io::{self, Write};

use serde_json::Value;
use tabwriter::TabWriter;

pub use self::{
    bonds::bonds,
    domain::{bundles, links, lsps, members},
    paths::{paths, remote_bundle},
    stats::stats,
};
use super::text::bits;
use crate::protocol::bundle::{Sid, attributes::Attributes};

/// Leaves out any column that is empty in every row.
fn table<const N: usize>(
    out: &mut impl Write,
    heads: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<[String; N]> = rows.collect();
    let shown: Vec<usize> = (0..N)
        .filter(|&column| rows.is_empty() || rows.iter().any(|row| !row[column].is_empty()))
        .collect();
    let mut aligned = TabWriter::new(out).padding(2);
    for row in [heads.map(str::to_owned)].iter().chain(&rows) {
        let cells: Vec<&str> = shown
            .iter()
            .map(|&column| if row[column].is_empty() { "-" } else { &row[column] })
            .collect();
        writeln!(aligned, "{}", cells.join("\t"))?;
    }
    aligned.flush()
}

fn optional<T>(value: Option<T>, text: impl FnOnce(T) -> String) -> String {
    value.map(text).unwrap_or_default()
}

pub fn sids(sids: &[Sid]) -> String {
    sids.iter().map(Sid::to_string).collect::<Vec<_>>().join(" ")
}

/// `te_metric=10 delay_us=250`, with bandwidths in the form `100G`.
pub fn attributes(attributes: &Attributes) -> String {
    fn text(name: &str, value: &Value) -> String {
        match value {
            Value::Number(number) if name.ends_with("_bps") => bits(number.as_u64().unwrap_or(0)),
            Value::String(text) => text.clone(),
            Value::Array(items) => {
                items.iter().map(|item| text(name, item)).collect::<Vec<_>>().join(",")
            }
            Value::Object(_) => format!("{{{}}}", pairs(value)),
            other => other.to_string(),
        }
    }
    fn pairs(object: &Value) -> String {
        let pairs = object.as_object().into_iter().flatten().map(|(name, value)| {
            format!("{}={}", name.trim_end_matches("_bps"), text(name, value))
        });
        pairs.collect::<Vec<_>>().join(" ")
    }
    pairs(&serde_json::to_value(attributes).unwrap_or_default())
}
