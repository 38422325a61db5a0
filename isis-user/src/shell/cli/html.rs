//! `isis-xdp show bundles --html`: the page, as one file.

use std::{
    io::{Read, Write},
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use isis_common::layout::lsp::DatabaseId;

use super::{
    args::{Cli, ShowArgs, Subject},
    client::Client,
    source::{DatabaseSource, report},
    tell,
    watch::events_of,
};
use crate::{
    edge::{capture, clock},
    model::lsdb::Database,
    presentation::{
        capture::warnings,
        history::History,
        page::{Clock, Layouts, Origin, Page, View},
        text::join,
    },
    shell::host_name,
};

pub fn write(cli: &Cli, args: &ShowArgs, out: &mut impl Write) -> Result<()> {
    ensure!(
        matches!(args.subject, Subject::Bundles | Subject::Links),
        "--html draws links and bundles; use `show bundles --html`"
    );
    ensure!(
        args.neighbor.is_none(),
        "--html takes no --neighbor; --router centres the map on a router"
    );
    let view = &View {
        router: args.router.as_ref().map(|query| query.text.clone()),
        database: args.level.map(DatabaseId::standard),
        is_saved: true,
        ..View::default()
    };
    let page = match args.input.paths() {
        Some(paths) => of_captures(&paths, args.input.database()?, view)?,
        None => of_this_host(cli, args, view)?,
    };
    Ok(out.write_all(page.as_bytes())?)
}

fn of_captures(paths: &[PathBuf], mut database: Database, view: &View) -> Result<String> {
    let mut history = History::default();
    let mut note = |database: &mut Database| {
        events_of(database).for_each(|event| history.note(Arc::new(event)));
        Ok(())
    };
    database.aging().record_events();
    let summary = capture::follow(paths, &mut database, &mut note)?;
    database.finish();
    note(&mut database)?;
    report(&summary)?;

    let names = paths.iter().filter_map(|path| path.file_name()).map(|name| name.to_string_lossy());
    let (now, aging) = (database.now(), &*database.aging());
    let page = Page {
        origin: Origin::Capture(&warnings(&summary)),
        name: &join(Vec::from_iter(names).iter()),
        clock: Clock { now, wall_time: SystemTime::UNIX_EPOCH + Duration::from_nanos(now) },
        lsdb: aging.lsdb(),
        lost_capacity: &aging.tally().lost_capacity,
        history: &history,
        view,
    };
    Ok(page.render(&Layouts::default()))
}

/// Only the daemon knows the past, so unlike the tables this asks it first.
fn of_this_host(cli: &Cli, args: &ShowArgs, view: &View) -> Result<String> {
    let cause = match Client::new(cli).open(&format!("/{}", view.href())) {
        Ok(mut body) => {
            let mut page = String::new();
            body.read_to_string(&mut page).context("the daemon's page was cut short")?;
            return Ok(page);
        }
        Err(cause) => cause,
    };
    let DatabaseSource::Local(maps) = DatabaseSource::open(cli, args)? else { return Err(cause) };
    tell("note", &format!("the page has only the pinned maps, and no findings or events: {cause}"));
    let page = Page {
        origin: Origin::Maps,
        name: &host_name(),
        clock: Clock { now: clock::now(), wall_time: SystemTime::now() },
        lsdb: &maps.lsdb,
        lost_capacity: &Default::default(),
        history: &History::default(),
        view,
    };
    Ok(page.render(&Layouts::default()))
}
