//! `show paths`, and the tables of `diagnose --router`.

use std::io::{self, Write};

use super::{domain::database, optional, table};
use crate::presentation::{
    paths::{PathRow, stack},
    remote::{RemoteBundleRow, RemoteMemberRow},
    text::{join, printable},
};

pub fn paths(out: &mut impl Write, rows: &[PathRow]) -> io::Result<()> {
    let row = |PathRow { path, .. }: &PathRow| {
        let routers = Vec::from_iter(path.hops.iter().map(|hop| hop.router.to_string()));
        [
            database(path.level, path.instance, path.topology),
            path.router.to_string(),
            path.neighbor.to_string(),
            optional(path.parent, |parent| parent.to_string()),
            optional(path.link_id, |id| id.to_string()),
            <&str>::from(path.family).to_owned(),
            path.labels.as_deref().map_or("none".to_owned(), stack),
            routers.join(" > "),
        ]
    };
    let heads = ["LEVEL", "ROUTER", "NEIGHBOR", "PARENT", "LINK ID", "FAMILY", "LABELS", "PATH"];
    table(out, heads, rows.iter().map(row))?;
    let commands = Vec::from_iter(rows.iter().filter_map(|row| row.command.as_deref()));
    if !commands.is_empty() {
        writeln!(out, "\nTo send this host's packets for PREFIX along one of these paths:")?;
    }
    commands.into_iter().try_for_each(|command| writeln!(out, "{}", printable(command)))
}

pub fn remote_bundle(out: &mut impl Write, bundle: &RemoteBundleRow) -> io::Result<()> {
    let via = if bundle.via.is_empty() {
        String::new()
    } else {
        format!(", via {}", join(bundle.via.iter()))
    };
    writeln!(out, "{} to {}{via}", bundle.router, bundle.neighbor)?;
    let row = |member: &RemoteMemberRow| {
        [
            optional(member.parent, |parent| parent.to_string()),
            optional(member.link_id, |id| id.to_string()),
            <&str>::from(member.state).to_owned(),
            optional(member.loss_percent, |_| format!("{} of {}", member.lost, member.sent)),
            optional(member.loss_percent, |loss| format!("{loss:.1}%")),
            optional(member.round_trip_us, |us| format!("{us} µs")),
            optional(member.labels.as_deref(), stack),
        ]
    };
    let heads = ["PARENT", "LINK ID", "STATE", "LOST", "LOSS", "ROUND TRIP", "LABELS"];
    table(out, heads, bundle.members.iter().map(row))?;
    if !bundle.trace.is_empty() {
        writeln!(out)?;
        let hops = bundle.trace.iter();
        let rows =
            hops.map(|hop| [hop.router.to_string(), format!("{} of {}", hop.lost, hop.sent)]);
        table(out, ["ON THE WAY", "LOST"], rows)?;
    }
    writeln!(out)
}
