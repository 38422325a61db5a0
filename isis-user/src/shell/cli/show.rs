//! `isis-xdp show`.

use std::io::{self, Write};

use anyhow::{Error, Result, ensure};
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
use crate::{
    model::lsdb::{Link, Member},
    presentation::{
        dot, json,
        rows::{BondRow, BundleRow},
        stats::Stats,
        tables,
        text::count,
    },
};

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

    fn wants_member(&self, row: &Member) -> bool {
        let ids = [Some(row.originator), row.advertised_by];
        self.wants_router(row.level, ids, row.hostname.as_deref())
            && self.wants_neighbor(row.neighbor, row.neighbor_hostname.as_deref())
    }

    fn wants_bundle(&self, row: &BundleRow) -> bool {
        let ids = [Some(row.originator), row.advertised_by];
        self.wants_router(row.level, ids, row.hostname.as_deref())
            && self.wants_neighbor(row.neighbor, row.neighbor_hostname.as_deref())
    }

    fn wants_link(&self, row: &Link) -> bool {
        self.level.is_none_or(|wanted| wanted == row.level)
            && is_named(self.router.as_ref(), row.node, row.hostname.as_deref())
            && self.wants_neighbor(row.neighbor, row.neighbor_hostname.as_deref())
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
        !args.dot || matches!(args.subject, Subject::Bundles | Subject::Links),
        "--dot draws links and bundles; use `show links --dot`"
    );
    let takes_filters = match args.subject {
        Subject::Members | Subject::Bundles | Subject::Links => true,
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
    let bundles = || Ok::<_, Error>(source.bundles()?.filter(|row| args.wants_bundle(row)));
    let links = || Ok::<_, Error>(source.links()?.filter(|row| args.wants_link(row)));
    let any = match args.subject {
        _ if args.dot => {
            let (mut bundles, mut links) = (bundles()?.peekable(), links()?.peekable());
            let any = bundles.peek().is_some() || links.peek().is_some();
            dot::write(out, bundles, links).map(|()| any)?
        }
        Subject::Members => {
            let members = source.members()?.filter(|row| args.wants_member(row));
            args.print(out, members, |out, rows| tables::members(out, rows))?
        }
        Subject::Bundles => args.print(out, bundles()?, |out, rows| tables::bundles(out, rows))?,
        Subject::Links => args.print(out, links()?, |out, rows| tables::links(out, rows))?,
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
    let total = match args.subject {
        Subject::Lsps => stats.lsps,
        _ if args.dot => stats.links + stats.members,
        Subject::Links => stats.links,
        _ => stats.members,
    };
    let rejected = stats.frames.get(Outcome::Rejected.name()).copied().unwrap_or(0);
    let live = count(stats.live_lsps as u64, "live LSP");
    let reason = match (total, stats.live_lsps) {
        (1.., _) => return "nothing matches the filter".to_owned(),
        (_, 0) => "no live LSP is held".to_owned(),
        _ if args.subject == Subject::Links && stats.lsps_without_links > 0 => {
            "the LSPs were taken over from a release that kept no links; each gets its links when it is next heard".to_owned()
        }
        _ if args.subject == Subject::Links => format!("no links in the {live} heard"),
        _ => format!(
            "no bundle members (TLV 25) in the {live} heard; most routers send none, and `show links` lists their adjacencies"
        ),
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
