//! `isis-xdp show`.

use std::{
    io::{self, Write},
    mem::ManuallyDrop,
};

use anyhow::{Error, Result, ensure};
use isis_common::counters::Outcome;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

use super::{
    args::{Cli, ShowArgs, Subject},
    client::Client,
    filter::{RowFilter, advice, neighbors_of},
    source::DatabaseSource,
    tell,
};
use crate::{
    model::{lsdb::Member, router_query::Directory},
    presentation::{dot, json, rows::BondRow, stats::Stats, tables, text::count},
};

impl ShowArgs {
    fn is_filtered(&self) -> bool {
        self.router.is_some() || self.neighbor.is_some() || self.level.is_some()
    }

    fn print_stats(&self, out: &mut impl Write, stats: &Stats) -> io::Result<()> {
        if self.json { json::write_line(out, stats) } else { tables::stats(out, stats) }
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
        Subject::Members | Subject::Bundles | Subject::Links | Subject::Paths => true,
        Subject::Lsps => args.neighbor.is_none(),
        Subject::Bonds => args.router.is_none() && args.level.is_none(),
        Subject::Stats => !args.is_filtered(),
    };
    ensure!(
        takes_filters,
        "that filter does not apply here: lsps take --router and --level, bonds take --neighbor, and stats take none"
    );
    if args.subject == Subject::Paths {
        return super::paths::show(cli, args, out);
    }
    ensure!(
        args.path.from.is_none() && args.path.family.is_none(),
        "--from and --family apply only to `show paths`"
    );
    if args.subject == Subject::Bonds {
        return bonds(cli, args, out);
    }

    if args.input.paths().is_none() && ask_daemon(cli, args, out)? {
        return Ok(());
    }

    // Freeing a large database takes a tenth of the time, and the process is about to end.
    let source = ManuallyDrop::new(DatabaseSource::open(cli, args)?);
    let directory = match args.router.is_some() || args.neighbor.is_some() {
        true => source.lsps()?.map(|row| (row.lsp_id.node.system, row.hostname)).collect(),
        false => Directory::new(),
    };
    let filter = RowFilter::new(args, &directory);
    let bundles = || Ok::<_, Error>(source.bundles()?.filter(|row| filter.wants_bundle(row)));
    let links = || Ok::<_, Error>(source.links()?.filter(|row| filter.wants_link(row)));
    let any = match args.subject {
        _ if args.dot => {
            let (mut bundles, mut links) = (bundles()?.peekable(), links()?.peekable());
            let any = bundles.peek().is_some() || links.peek().is_some();
            dot::write(out, bundles, links).map(|()| any)?
        }
        Subject::Members => {
            let members = source.members()?.filter(|row| filter.wants_member(row));
            args.print(out, members, |out, rows| tables::members(out, rows))?
        }
        Subject::Bundles => args.print(out, bundles()?, |out, rows| tables::bundles(out, rows))?,
        Subject::Links => args.print(out, links()?, |out, rows| tables::links(out, rows))?,
        Subject::Lsps => {
            let lsps = source.lsps()?.filter(|row| filter.wants_lsp(row));
            args.print(out, lsps, |out, rows| tables::lsps(out, rows))?
        }
        Subject::Stats | Subject::Bonds | Subject::Paths => {
            return Ok(args.print_stats(out, &source.stats()?)?);
        }
    };
    if !any {
        out.flush()?;
        tell("note", &why_empty(args, &source.stats()?, &directory));
    }
    Ok(())
}

/// Prints a short answer about a database that may be large, and says whether the daemon had one.
fn ask_daemon(cli: &Cli, args: &ShowArgs, out: &mut impl Write) -> io::Result<bool> {
    match (args.subject, &args.router, &args.neighbor) {
        (Subject::Stats, ..) => match Client::shortcut(cli, "/v1/stats") {
            Some(stats) => args.print_stats(out, &stats).map(|()| true),
            None => Ok(false),
        },
        (Subject::Members, Some(router), None) => {
            let name = utf8_percent_encode(&router.text, NON_ALPHANUMERIC);
            let mut members: Vec<Member> =
                Client::shortcut(cli, &format!("/v1/members?router={name}")).unwrap_or_default();
            members.retain(|member| args.level.is_none_or(|level| level == member.level));
            // It takes the whole database to tell why there are none.
            Ok(!members.is_empty()
                && args.print(out, members.into_iter(), |out, rows| tables::members(out, rows))?)
        }
        _ => Ok(false),
    }
}

fn bonds(cli: &Cli, args: &ShowArgs, out: &mut impl Write) -> Result<()> {
    ensure!(
        args.input.paths().is_none(),
        "bonds are this host's, and are not in a capture; leave out -r"
    );
    let mut bonds: Vec<BondRow> = Client::new(cli).get("/v1/bonds")?;
    let directory: Directory = bonds.iter().flat_map(neighbors_of).collect();
    let filter = RowFilter::new(args, &directory);
    bonds.retain(|row| filter.wants_bond(row));
    if !args.print(out, bonds.into_iter(), |out, rows| tables::bonds(out, rows))? {
        let note = match args.is_filtered() {
            true => &format!("no bond matches the filter{}", advice(args, &directory)),
            false => {
                "the daemon has no bonds; with no interface named, it watches every bond of the host"
            }
        };
        tell("note", note);
    }
    Ok(())
}

fn why_empty(args: &ShowArgs, stats: &Stats, directory: &Directory) -> String {
    let total = match args.subject {
        Subject::Lsps => stats.lsps,
        _ if args.dot => stats.links + stats.members,
        Subject::Links => stats.links,
        _ => stats.members,
    };
    let rejected = stats.frames.get(Outcome::Rejected.name()).copied().unwrap_or(0);
    let live = count(stats.live_lsps as u64, "live LSP");
    let reason = match (total, stats.live_lsps) {
        (1.., _) => return format!("nothing matches the filter{}", advice(args, directory)),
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
