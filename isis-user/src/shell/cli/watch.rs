//! `isis-xdp watch`.

use std::{
    io::{BufRead, Write},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Result, bail};
use serde::Deserialize;

use super::{
    args::{Cli, WatchArgs},
    client::Client,
    source::report,
    tell,
};
use crate::{
    edge::capture,
    model::lsdb::Database,
    presentation::{
        event::{Event, EventKind},
        json,
        text::{printable, timestamp},
    },
};

pub fn watch(cli: &Cli, args: &WatchArgs, out: &mut impl Write) -> Result<()> {
    if let Some(paths) = args.input.paths() {
        return replay(&paths, args, out);
    }
    #[derive(Deserialize)]
    struct Line {
        time: String,
        message: String,
    }
    for line in Client::new(cli).open("/v1/events")?.lines().map_while(Result::ok) {
        if args.json {
            writeln!(out, "{line}")?;
        } else {
            let Line { time, message } = serde_json::from_str(&line)?;
            writeln!(out, "{} {}", printable(&time), printable(&message))?;
        }
        out.flush()?;
    }
    bail!("the daemon has stopped; run `isis-xdp watch` again once it is back")
}

/// Those since the last call. A capture's events bear its own timestamps.
pub fn events_of(database: &mut Database) -> impl Iterator<Item = Event> {
    let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(database.now());
    database.aging().drain_events().map(move |event| Event { time, what: EventKind::Domain(event) })
}

fn replay(paths: &[PathBuf], args: &WatchArgs, out: &mut impl Write) -> Result<()> {
    let mut database = args.input.database()?;
    database.aging().record_events();
    let mut any = false;
    let mut print = |database: &mut Database| {
        for event in events_of(database) {
            any = true;
            if args.json {
                json::write_line(out, &event)
            } else {
                writeln!(out, "{} {}", timestamp(event.time), event.what)
            }?;
        }
        // A pipe from tcpdump is live.
        Ok(out.flush()?)
    };
    let summary = capture::follow(paths, &mut database, &mut print)?;
    database.finish();
    print(&mut database)?;
    report(&summary)?;
    if !any {
        tell(
            "note",
            "no events: the capture has no links and no bundle members (TLV 25); `show stats` tells what it does have",
        );
    }
    Ok(())
}
