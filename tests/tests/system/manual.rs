//! The reference names exactly the flags, keys and metrics that the program has. A unit test does
//! the same for the findings' codes.

use std::{collections::BTreeSet, fs, process::Command};

use isis_tests::{
    becomes, binary,
    daemon::{Daemon, Lab, complaint},
    frames::*,
    host::succeed,
    needs, workspace,
};

type Names = BTreeSet<String>;

fn read(path: &str) -> String {
    fs::read_to_string(workspace().join(path)).unwrap()
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// What is quoted in the first column of the tables under a heading of the reference.
fn listed_under(heading: &str) -> Vec<String> {
    let reference = read("docs/reference.md");
    let section = reference.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let cells = section.lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    cells.flat_map(quoted).map(str::to_owned).collect()
}

#[track_caller]
fn assert_same(program: &Names, manual: &Names) {
    let [undocumented, stale] =
        [(program, manual), (manual, program)].map(|(a, b)| Vec::from_iter(a.difference(b)));
    assert!(
        undocumented.is_empty() && stale.is_empty(),
        "undocumented: {undocumented:?}; stale: {stale:?}"
    );
    assert!(program.len() > 10);
}

fn long_flags(text: &str) -> impl Iterator<Item = String> {
    text.split([' ', ',']).filter(|word| word.starts_with("--")).map(str::to_owned)
}

#[test]
fn flags() {
    let of_command = |command: &str| {
        let help = succeed(Command::new(binary()).args([command, "--help"]));
        let heads = help.lines().map(str::trim_start).filter(|line| line.starts_with('-'));
        Vec::from_iter(heads.flat_map(|line| long_flags(line.split("  ").next().unwrap())))
    };
    let mut program = Names::from_iter(
        ["run", "show", "watch", "diagnose", "check", "detach"].into_iter().flat_map(of_command),
    );
    program.remove("--help");
    assert_same(&program, &listed_under("Commands").iter().flat_map(|it| long_flags(it)).collect());
}

#[test]
fn configuration_keys() {
    // The complaint about an unknown key lists those that are known.
    let of_table = |table: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("{table}\nunknown = 1")).unwrap();
        let complaint = complaint(
            Command::new(binary()).args(["run", "--check-config", "-c"]).arg(file.path()),
        );
        Vec::from_iter(quoted(complaint.split_once("expected").unwrap().1).map(str::to_owned))
    };
    let tables = [
        "",
        "[capacity]",
        "[[bundle]]",
        "[[bundle]]\n[bundle.probe]",
        "[[key]]",
        "[speaker]",
        "[steering]",
    ];
    let listed = listed_under("Configuration");
    let manual = listed
        .iter()
        .map(|key| key.trim_matches(['[', ']']).rsplit('.').next().unwrap().to_owned());
    assert_same(&tables.into_iter().flat_map(of_table).collect(), &manual.collect());
}

#[test]
fn metrics_and_those_that_the_alerts_use() {
    needs!("root");
    let Lab { host, wire, .. } = &Lab::default();
    let config = "speaker = { interface = 'eth0', net = '49.0001.0000.0000.00aa.00' }";
    let _daemon = Daemon::configured(host, config, "--member-metrics --link-metrics");
    wire.send(&csnp(1, [0, u32::MAX], &[], Auth::None));
    becomes(|| host.metric("completeness_known"), Some(1));
    let metrics = host.fetch("/metrics");
    let names =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE isis_xdp_")?.split(' ').next());
    let program = Names::from_iter(names.map(str::to_owned));
    assert_same(&program, &listed_under("Metrics").into_iter().collect());

    let rules = read("packaging/alerts.yml");
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    let used =
        Names::from_iter(words.filter_map(|word| Some(word.strip_prefix("isis_xdp_")?.to_owned())));
    assert_eq!(used.difference(&program).next(), None);
}
