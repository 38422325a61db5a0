//! `isis-xdp diagnose --router`: pings over each member of a remote bundle.

use std::{
    io::{self, Write},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;

use super::progress_bar;
use crate::{
    decision::{
        finding::Status,
        paths::{Gateway, IpFamily, MemberPath, PathQuery},
        remote::{self, INTERVAL, Ping, Pinger, TIMEOUT},
    },
    edge::label_socket::{LabelSocket, host_addresses},
    presentation::{check::Check, json, paths::PathRow, paths_url, remote::RemoteReport, tables},
    protocol::labelled_ping::{LabelledPing, sequence_of_reply},
    shell::cli::client::Client,
};

pub fn run(client: &Client, query: &PathQuery, as_json: bool) -> Result<Status> {
    let paths = sendable_paths(client, query)?;
    let mut results = Vec::new();
    for bundle in paths.chunk_by(|a, b| a.neighbor == b.neighbor) {
        let gateway = bundle.iter().find_map(|path| path.gateway.as_ref());
        let mut sender = PingSender {
            outlet: gateway.map(open).transpose()?,
            first_identifier: fastrand::u16(..),
            progress: progress_bar(0),
        };
        sender
            .progress
            .set_message(format!("probing {} to {}", bundle[0].router, bundle[0].neighbor));
        results.push(remote::diagnose(bundle, &mut sender, &mut fastrand::Rng::new())?);
    }
    let report = RemoteReport::of(results);
    // The status is the exit code even if nobody reads the output.
    let _ = print(&report, as_json, &mut io::stdout());
    Ok(report.status)
}

fn print(report: &RemoteReport, as_json: bool, out: &mut impl Write) -> io::Result<()> {
    if as_json {
        return json::write_line(out, report);
    }
    for bundle in &report.bundles {
        tables::remote_bundle(out, bundle)?;
    }
    Check { status: report.status, findings: report.findings.clone(), details: Vec::new() }
        .write(out)
}

/// The paths of a family in which this host has an address on the link to the first router.
fn sendable_paths(client: &Client, query: &PathQuery) -> Result<Vec<MemberPath>> {
    let ask = |family| -> Result<Vec<MemberPath>> {
        let rows: Vec<PathRow> =
            client.get(&paths_url::write(&PathQuery { family, ..query.clone() }))?;
        Ok(rows.into_iter().map(|row| row.path).collect())
    };
    let paths = ask(query.family)?;
    let Some(stranded) = paths.iter().find(|path| path.labels.is_some() && path.gateway.is_none())
    else {
        return Ok(paths);
    };
    if query.family.is_none() {
        let ipv6 = ask(Some(IpFamily::Ipv6))?;
        if ipv6.iter().any(|path| path.gateway.is_some()) {
            return Ok(ipv6);
        }
    }
    let first = stranded.hops.first().map_or(&stranded.router, |hop| &hop.router);
    bail!(
        "probes must enter at {first}, and this host has no {} address on a link where that router's hellos are heard; add an address there",
        <&str>::from(stranded.family).replace("ip", "IP")
    )
}

fn open(gateway: &Gateway) -> Result<(LabelSocket, Gateway)> {
    let Gateway { interface, source, mac, .. } = gateway;
    // With --listen, the daemon may be on another host.
    ensure!(
        host_addresses()?
            .iter()
            .any(|(name, prefix)| name == interface && prefix.address == *source),
        "the daemon has {source} on {interface}, and this host does not; run this on the daemon's host"
    );
    match LabelSocket::open(interface, *source, *mac) {
        Ok(socket) => Ok((socket, gateway.clone())),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            bail!("missing privilege: run as root (sudo), or grant CAP_NET_RAW")
        }
        Err(error) => Err(error).with_context(|| format!("cannot open a socket on {interface}")),
    }
}

struct PingSender {
    /// `None` if no member has labels, so that there is nothing to send.
    outlet: Option<(LabelSocket, Gateway)>,
    first_identifier: u16,
    progress: ProgressBar,
}

impl Pinger for PingSender {
    type Error = anyhow::Error;

    fn ping(&mut self, pings: &[Ping]) -> Result<Vec<Option<Duration>>> {
        let (socket, gateway) =
            self.outlet.as_ref().context("this host has no way to the first router")?;
        ensure!(pings.len() <= usize::from(u16::MAX), "the bundle has too many members to probe");
        self.progress.inc_length(pings.len() as u64);
        let token = fastrand::u64(..);
        let (mut sent_at, mut round_trips) = (Vec::new(), vec![None; pings.len()]);
        for (sequence, ping) in (0..).zip(pings) {
            let (ether_type, packet) = LabelledPing {
                labels: &ping.labels,
                source: gateway.source,
                destination: ping.destination,
                identifier: self.first_identifier.wrapping_add(ping.flow),
                sequence,
                token,
            }
            .packet();
            self.progress.inc(1);
            let now = Instant::now();
            sent_at.push(now);
            match socket.send(ether_type, &packet) {
                // The host's own link dropped it, which is a loss on the shared path.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {}
                sent => sent.with_context(|| format!("cannot send on {}", gateway.interface))?,
            }
            // The pause counts from this ping, so a delay is never made up by a burst.
            let is_last = sent_at.len() == pings.len();
            let awaits_answers =
                |round_trips: &[Option<Duration>]| is_last && round_trips.contains(&None);
            while let Some(left) = (if awaits_answers(&round_trips) { TIMEOUT } else { INTERVAL })
                .checked_sub(now.elapsed())
            {
                let reply = socket.receive(left).context("cannot read the answers")?;
                let answered = reply
                    .and_then(|reply| sequence_of_reply(&reply, gateway.source.is_ipv4(), token));
                if let Some(at) = answered.map(usize::from).filter(|&at| at < sent_at.len()) {
                    round_trips[at].get_or_insert(sent_at[at].elapsed());
                }
            }
        }
        Ok(round_trips)
    }
}
