//! `isis-xdp show paths`.

use std::io::Write;

use anyhow::{Context, Result, anyhow, bail};

use super::{
    args::{Cli, ShowArgs},
    client::{Client, NoAnswer},
    source::DatabaseSource,
    tell,
};
use crate::{
    decision::paths::{self, Entrance, PathQuery, QueryError},
    presentation::{
        json,
        paths::{PathRow, query_error},
        paths_url, tables,
    },
};

pub fn show(cli: &Cli, args: &ShowArgs, out: &mut impl Write) -> Result<()> {
    let router = args.router.clone().context(
        "name the router that has the bundle, as in `show paths --router core1 --neighbor core2`",
    )?;
    let (neighbor, from) = (args.neighbor.clone(), args.path.from.clone());
    let rows = rows(
        cli,
        args,
        &PathQuery { router, neighbor, from, level: args.level, family: args.path.family },
    )?;
    if args.json { json::write_array(out, &rows) } else { tables::paths(out, &rows) }?;
    out.flush()?;

    let mut sentences: Vec<&String> = Vec::new();
    for sentence in
        rows.iter().flat_map(|row| &row.warnings).chain(rows.iter().flat_map(|row| &row.error))
    {
        if !sentences.contains(&sentence) {
            sentences.push(sentence);
        }
    }
    let has_any_stack = rows.iter().any(|row| row.path.labels.is_some());
    let failure = if has_any_stack { None } else { sentences.pop() };
    for sentence in sentences {
        tell(if has_any_stack { "warning" } else { "error" }, sentence);
    }
    failure.map_or(Ok(()), |sentence| bail!("{sentence}"))
}

/// Only the daemon hears hellos, so it is asked before the maps are read.
fn rows(cli: &Cli, args: &ShowArgs, query: &PathQuery) -> Result<Vec<PathRow>> {
    let is_capture = args.input.paths().is_some();
    if !is_capture {
        match Client::new(cli).get(&paths_url::write(query)) {
            Err(error) if !error.is::<NoAnswer>() => {}
            answer => return answer,
        }
    }
    let local = match DatabaseSource::open(cli, args)? {
        DatabaseSource::Local(local) => local,
        DatabaseSource::Daemon(client) => return client.get(&paths_url::write(query)),
    };
    let entrance = Entrance { routers: local.heard.clone(), ..Entrance::default() };
    match paths::find(&local.lsdb, query, &entrance) {
        Ok(paths) => Ok(paths.into_iter().map(PathRow::of).collect()),
        Err(QueryError::NoStart) if !is_capture => bail!(
            "no daemon answers, and the maps do not tell this host's neighbour; name the router where packets enter with --from"
        ),
        Err(error) => Err(anyhow!(query_error(&error))),
    }
}
