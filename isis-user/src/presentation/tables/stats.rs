//! `show stats`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use isis_common::counters::{Outcome, Reason};

use super::{optional, table};
use crate::{
    model::lsdb::csnp::State,
    presentation::{stats::Stats, text::count},
};

pub fn stats(out: &mut impl Write, stats: &Stats) -> io::Result<()> {
    let [lsps, links, bundles, members] = [
        (stats.lsps, "LSP"),
        (stats.links, "link"),
        (stats.bundles, "bundle"),
        (stats.members, "member"),
    ]
    .map(|(number, noun)| count(number as u64, noun));
    writeln!(out, "Database: {lsps} ({} live), {bundles}, {members}, {links}", stats.live_lsps)?;
    if stats.unreachable_routers > 0 {
        writeln!(out, "Unreachable: {}", count(stats.unreachable_routers as u64, "router"))?;
    }
    let [missing, outdated] =
        [stats.completeness.missing, stats.completeness.outdated].map(Option::unwrap_or_default);
    match stats.completeness.state {
        State::Unknown => writeln!(
            out,
            "Completeness: not known yet; it takes a running daemon and a full set of CSNPs"
        )?,
        State::Complete => writeln!(out, "Completeness: complete, going by the CSNPs")?,
        State::Incomplete => writeln!(
            out,
            "Completeness: incomplete; {missing} missing and {outdated} out of date, going by the CSNPs"
        )?,
    }
    counts(
        out,
        "FRAMES",
        &stats.frames,
        Outcome::ALL.iter().map(|outcome| (outcome.name(), outcome.help())),
    )?;
    counts(
        out,
        "IGNORED",
        &stats.rejects,
        Reason::ALL.iter().map(|reason| (reason.name(), reason.help())),
    )?;
    if !stats.offenders.is_empty() {
        writeln!(out)?;
        let rows = stats.offenders.iter().map(|row| {
            let level =
                optional(Some(row.level).filter(|&level| level != 0), |level| level.to_string());
            [
                row.reason.clone(),
                level,
                row.lsp_id.to_string(),
                format!("{:#010x}", row.sequence),
                format!("{}s ago", row.age_seconds),
            ]
        });
        table(out, ["RECENTLY IGNORED", "LEVEL", "LSP ID", "SEQUENCE", "WHEN"], rows)?;
    }
    if !stats.maps.is_empty() {
        writeln!(out)?;
        table(
            out,
            ["MAP", "ENTRIES", "CAPACITY"],
            stats.maps.iter().map(|(name, fill)| {
                [name.clone(), fill.entries.to_string(), fill.capacity.to_string()]
            }),
        )?;
    }
    Ok(())
}

/// A table of the counts that are not zero, if there are any.
fn counts<'a>(
    out: &mut impl Write,
    head: &str,
    counts: &BTreeMap<String, u64>,
    kinds: impl Iterator<Item = (&'a str, &'a str)>,
) -> io::Result<()> {
    let row = |(name, help): (&str, &str)| {
        Some([
            name.to_owned(),
            counts.get(name).filter(|&&count| count > 0)?.to_string(),
            help.to_owned(),
        ])
    };
    let mut rows = kinds.filter_map(row).peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    writeln!(out)?;
    table(out, [head, "COUNT", "MEANING"], rows)
}
