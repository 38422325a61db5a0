//! `isis-xdp diagnose` for this host's own bonds. A daemon that probes a bond is asked about it.
//! Any other bond is probed by this command.

use std::{
    io::{self, Write},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{embedded::Embedded, progress_bar};
use crate::{
    decision::finding::{Condition, Status},
    edge::{config_file, netlink::InterfaceReader},
    model::{
        config::Config,
        probe::ProbeState,
        topology::{LocalBundle, Topology},
    },
    presentation::{
        check::Check,
        json,
        rows::{BondMemberRow, BondRow},
        tables,
    },
    shell::{
        cli::{args::DiagnoseArgs, client::Client},
        daemon,
    },
};

const DURATION: Duration = Duration::from_secs(10);
/// While a member's state is still open. Slow probes take 15 s to name a dead member.
const LONGEST_DURATION: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(250);

#[derive(Serialize)]
struct LocalReport {
    #[serde(flatten)]
    check: Check,
    bonds: Vec<BondRow>,
}

pub fn run(client: &Client, args: &DiagnoseArgs) -> Result<Status> {
    let config = config_file::load(args.config.as_deref())?;
    daemon::check_config(&config)?;
    let mut config = for_one_run(config);
    if !args.interfaces.is_empty() {
        restrict(&mut config, &args.interfaces);
    }
    let links = InterfaceReader::new(&config).and_then(|mut reader| reader.read());
    let topology = Topology::new(&config, &links.context("cannot read the interfaces")?);

    let mut probed: Vec<BondRow> = client.get("/v1/bonds").unwrap_or_default();
    let is_same = |row: &BondRow, bundle: &LocalBundle| {
        let is_member = |name: &String| row.members.iter().any(|member| member.name == *name);
        bundle.ports.iter().any(|port| is_member(&port.name))
    };
    probed.retain(|row| {
        let is_wanted = config.watches_every_bond()
            || args.interfaces.contains(&row.name)
            || topology.bundles.iter().any(|bundle| is_same(row, bundle));
        is_wanted && row.members.iter().any(|member| member.probe.is_some())
    });
    let asked = Vec::from_iter(probed.iter().map(|row| row.name.clone()));
    let mut others = Vec::from_iter(&topology.bundles);
    others.retain(|bundle| !probed.iter().any(|row| is_same(row, bundle)));

    if let Some(name) = args
        .interfaces
        .iter()
        .find(|name| topology.missing.contains(*name) && !asked.contains(name))
    {
        bail!("interface {name} does not exist; see `ip link` for the names");
    }
    if let Some(port) = topology
        .lone_ports()
        .find(|port| args.interfaces.contains(&port.name) && !asked.contains(&port.name))
    {
        bail!(
            "{} is not a bond; name the bond, or declare a [[bundle]] in a file and give it with -c",
            port.name
        );
    }
    ensure!(
        !asked.is_empty() || !others.is_empty() || !topology.read_failures.is_empty(),
        "no bond was found (of the bonding driver, team or Open vSwitch); for other links, declare a [[bundle]] in a file and give it with -c"
    );

    let mut reports = Vec::new();
    if !asked.is_empty() {
        reports.push(observe(Duration::ZERO, || ask_daemon(client, &asked))?);
        restrict(
            &mut config,
            &Vec::from_iter(others.iter().map(|bundle| bundle.name().to_owned())),
        );
    }
    if asked.is_empty() || !others.is_empty() {
        let ports = others.iter().flat_map(|bundle| &bundle.ports).flat_map(|port| &port.interface);
        let mut embedded = Embedded::start(config, ports)?;
        reports.push(observe(DURATION, || {
            let mut snapshot = embedded.snapshot()?;
            // So short a run cannot collect the IS-IS database, and that is no fault.
            snapshot
                .findings
                .retain(|active| !matches!(active.finding.condition, Condition::Database(_)));
            Ok(LocalReport { check: Check::of(&snapshot), bonds: BondRow::all(&snapshot) })
        })?);
    }
    let mut report = merge(reports, |_| true);
    insist_on_probes(&mut report);
    // The status is the exit code even if nobody reads the output.
    let status = report.check.status;
    let _ = print(report, args.json, &mut io::stdout());
    Ok(status)
}

/// Keeps what helps to probe and to judge. Drops all that would advertise, divert, answer or save.
fn for_one_run(mut config: Config) -> Config {
    if let Some(speaker) = config.speaker.take() {
        config.system_id = config.system_id.or(speaker.alias).or(Some(speaker.net.system));
        config.interfaces.push(speaker.interface);
    }
    (config.steering, config.state_dir, config.wait) = (None, None, false);
    config.mirrors.clear();
    // The neighbour's LSP is unlikely to be flooded in these few seconds.
    config.expect_members = Some(false);
    config.settle = config.settle.min(DURATION / 2);
    config.probe.get_or_insert_default().protect = false;
    for bundle in &mut config.bundles {
        (bundle.advertise, bundle.reflect, bundle.expect_members) = (false, false, None);
        if let Some(probe) = &mut bundle.probe {
            probe.protect = false;
        }
    }
    config
}

fn restrict(config: &mut Config, names: &[String]) {
    config.interfaces = names.to_vec();
    config.bundles.retain(|bundle| names.contains(&bundle.name));
}

/// Looks for at least `shortest`, and goes on while more probes may decide a member's state.
fn observe(
    shortest: Duration,
    mut look: impl FnMut() -> Result<LocalReport>,
) -> Result<LocalReport> {
    let (start, progress) = (Instant::now(), progress_bar(DURATION.as_millis() as u64));
    progress.set_message("probing each member");
    loop {
        let report = look()?;
        let members = report.bonds.iter().flat_map(|row| &row.members);
        let is_open =
            members.filter(|member| member.usable).flat_map(|member| &member.probe).any(|probe| {
                let is_losing =
                    probe.loss_percent > 0.0 && !probe.health.is_failing() && !shortest.is_zero();
                probe.sent > 0 && (probe.health.state == ProbeState::Unknown || is_losing)
            });
        let duration = if is_open { LONGEST_DURATION } else { shortest };
        if start.elapsed() >= duration {
            return Ok(report);
        }
        if start.elapsed() > DURATION {
            progress.set_length(LONGEST_DURATION.as_millis() as u64);
        }
        progress.set_position(start.elapsed().as_millis() as u64);
        thread::sleep(POLL);
    }
}

/// The daemon's word on the bonds with these names, without the findings about its other bonds.
fn ask_daemon(client: &Client, names: &[String]) -> Result<LocalReport> {
    let check = client.get("/v1/check")?;
    let all: Vec<BondRow> = client.get("/v1/bonds")?;
    let (bonds, others): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|row| names.contains(&row.name));
    let is_about_another = |subject: &str| {
        others.iter().any(|bond| {
            bond.name == subject || bond.members.iter().any(|member| member.name == subject)
        })
    };
    Ok(merge(vec![LocalReport { check, bonds }], |subject| !is_about_another(subject)))
}

/// One report, with the findings whose subject `is_wanted`, the gravest first.
fn merge(reports: Vec<LocalReport>, is_wanted: impl Fn(&str) -> bool) -> LocalReport {
    let (mut bonds, mut findings) = (Vec::new(), Vec::new());
    for LocalReport { check, bonds: more } in reports {
        bonds.extend(more);
        findings.extend(check.findings.into_iter().zip(check.details));
    }
    findings.retain(|(_, about)| is_wanted(&about.detail.subject));
    findings.sort_by_key(|(_, about)| std::cmp::Reverse(about.detail.status));
    let status = findings.first().map_or(Status::Ok, |(_, about)| about.detail.status);
    let (findings, details) = findings.into_iter().unzip();
    LocalReport { check: Check { status, findings, details }, bonds }
}

/// This command says OK only if probes have verified every usable member.
fn insist_on_probes(LocalReport { check, bonds }: &mut LocalReport) {
    let is_unverified = |member: &BondMemberRow| {
        member.usable
            && member.probe.as_ref().is_none_or(|probe| probe.health.state == ProbeState::Unknown)
    };
    let unverified = bonds.iter().find(|row| row.members.iter().any(is_unverified));
    if let Some(row) = unverified.filter(|_| check.status == Status::Ok) {
        let cause =
            format!("no fault was found, but probes did not verify every member of {}", row.name);
        *check = super::unknown(cause);
    }
}

fn print(report: LocalReport, as_json: bool, out: &mut impl Write) -> io::Result<()> {
    if as_json {
        return json::write_line(out, &report);
    }
    tables::bonds(out, report.bonds.into_iter())?;
    writeln!(out)?;
    report.check.write(out)
}
