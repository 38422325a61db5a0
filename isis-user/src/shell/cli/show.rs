//! `isis-xdp show`.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use isis_common::{
    counters::Outcome,
    ids::{NodeId, SystemId},
};
use serde::Serialize;

use super::{
    args::{Cli, ShowArgs, Subject},
    client::Client,
    source::Source,
    tell,
};
use crate::presentation::{dot, json, rows::BondRow, stats::Stats, tables, text::count};

/// Whether a router is the one asked for, by system id, node id or hostname.
fn is_named(wanted: Option<&String>, node: NodeId, hostname: Option<&str>) -> bool {
    wanted.is_none_or(|wanted| {
        wanted.parse() == Ok(node.system)
            || wanted.parse() == Ok(node)
            || hostname.is_some_and(|hostname| hostname.eq_ignore_ascii_case(wanted))
    })
}

impl ShowArgs {
    fn is_filtered(&self) -> bool {
        self.router.is_some() || self.neighbor.is_some() || self.level.is_some()
    }

    /// A router with an additional system id answers to either.
    fn wants_router(&self, level: u8, ids: [Option<SystemId>; 2], hostname: Option<&str>) -> bool {
        self.level.is_none_or(|wanted| wanted == level)
            && ids
                .into_iter()
                .flatten()
                .any(|id| is_named(self.router.as_ref(), id.node(), hostname))
    }

    fn wants_neighbor(&self, neighbor: NodeId, hostname: Option<&str>) -> bool {
        is_named(self.neighbor.as_ref(), neighbor, hostname)
    }

    /// Prints rows as JSON or with `table`, and returns whether there were any.
    fn print<W: Write, I: Iterator<Item: Serialize>>(
        &self,
        out: &mut W,
        rows: I,
        table: impl FnOnce(&mut W, std::iter::Peekable<I>) -> io::Result<()>,
    ) -> io::Result<bool> {
        let mut rows = rows.peekable();
        let any = rows.peek().is_some();
        if self.json { json::write_array(out, rows) } else { table(out, rows) }?;
        Ok(any)
    }
}

pub fn show(cli: &Cli, args: &ShowArgs, out: &mut impl Write) -> Result<()> {
    ensure!(
        !args.dot || args.subject == Subject::Bundles,
        "--dot draws bundles; use `show bundles --dot`"
    );
    let takes_filters = match args.subject {
        Subject::Members | Subject::Bundles => true,
        Subject::Lsps => args.neighbor.is_none(),
        Subject::Bonds => args.router.is_none() && args.level.is_none(),
        Subject::Stats => !args.is_filtered(),
    };
    ensure!(
        takes_filters,
        "that filter does not apply here: lsps take --router and --level, bonds take --neighbor, and stats take none"
    );
    if args.subject == Subject::Bonds {
        return bonds(cli, args, out);
    }

    let source = Source::open(cli, &args.input)?;
    let any = match args.subject {
        Subject::Members => {
            let members = source.members()?.filter(|row| {
                args.wants_router(
                    row.level,
                    [Some(row.originator), row.advertised_by],
                    row.hostname.as_deref(),
                )
            });
            args.print(
                out,
                members.filter(|row| {
                    args.wants_neighbor(row.neighbor, row.neighbor_hostname.as_deref())
                }),
                |out, rows| tables::members(out, rows),
            )?
        }
        Subject::Bundles => {
            let bundles = source.bundles()?.filter(|row| {
                args.wants_router(
                    row.level,
                    [Some(row.originator), row.advertised_by],
                    row.hostname.as_deref(),
                )
            });
            let bundles = bundles
                .filter(|row| args.wants_neighbor(row.neighbor, row.neighbor_hostname.as_deref()));
            args.print(out, bundles, |out, rows| {
                if args.dot { dot::write(out, rows) } else { tables::bundles(out, rows) }
            })?
        }
        Subject::Lsps => {
            let lsps = source.lsps()?.filter(|row| {
                args.wants_router(
                    row.level,
                    [Some(row.lsp_id.node.system), row.alias],
                    row.hostname.as_deref(),
                )
            });
            args.print(out, lsps, |out, rows| tables::lsps(out, rows))?
        }
        Subject::Stats | Subject::Bonds => {
            let stats = source.stats()?;
            return Ok(if args.json {
                json::write_line(out, &stats)
            } else {
                tables::stats(out, &stats)
            }?);
        }
    };
    if !any {
        out.flush()?;
        tell("note", &why_empty(args, &source.stats()?));
    }
    Ok(())
}

fn bonds(cli: &Cli, args: &ShowArgs, out: &mut impl Write) -> Result<()> {
    ensure!(
        args.input.capture.is_none(),
        "bonds are this host's, and are not in a capture; leave out -r"
    );
    let mut bonds: Vec<BondRow> = Client::new(cli).get("/v1/bonds")?;
    bonds.retain(|BondRow { bond, .. }| {
        let of_ports = bond.members.iter().map(|port| (port.neighbor, &port.neighbor_hostname));
        of_ports.chain([(bond.neighbor, &bond.neighbor_hostname)]).any(|(neighbor, hostname)| {
            args.wants_neighbor(neighbor.unwrap_or_default().node(), hostname.as_deref())
        })
    });
    if !args.print(out, bonds.into_iter(), |out, rows| tables::bonds(out, rows))? {
        tell(
            "note",
            if args.is_filtered() {
                "no bond matches the filter"
            } else {
                "the daemon has no bonds; name one with -i, or declare a [[bundle]]"
            },
        );
    }
    Ok(())
}

fn why_empty(args: &ShowArgs, stats: &Stats) -> String {
    let total = if args.subject == Subject::Lsps { stats.lsps } else { stats.members };
    let rejected = stats.frames.get(Outcome::Rejected.name()).copied().unwrap_or(0);
    let reason = match (total, stats.live_lsps) {
        (1.., _) => return "nothing matches the filter".to_owned(),
        (_, 0) => "no live LSP has been heard".to_owned(),
        (_, live) => {
            format!("no bundle members (TLV 25) in the {} heard", count(live as u64, "live LSP"))
        }
    };
    match rejected {
        0 if stats.offenders.is_empty() => reason,
        0 => format!("{reason}; `show stats` lists what was ignored"),
        _ => format!(
            "{reason}; `show stats` tells why {} had to be rejected",
            count(rejected, "frame")
        ),
    }
}
