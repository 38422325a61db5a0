//! The manual's examples: each configuration is accepted, each command line is understood, and the
//! worked examples print what the manual shows.

use std::{env, fs, process::Command};

use isis_tests::{
    becomes, binary,
    bundle::route,
    daemon::{Daemon, Lab},
    frames::*,
    host::{Host, succeed},
    needs, until, workspace,
};

const EXAMPLES: &str = "docs/examples.md";
const GUIDE: &str = "docs/getting-started.md";

fn all_pages() -> String {
    let pages = fs::read_dir(workspace().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    pages
        .chain([workspace().join("README.md")])
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .map(|path| fs::read_to_string(path).unwrap())
        .collect()
}

fn blocks<'a>(text: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = text.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

/// Counts, times and loss differ from run to run. Digits that end a name, as in `eth1`, stay.
fn without_figures(text: &str) -> String {
    let mut masked = String::new();
    for character in text.trim_end().chars() {
        let previous = masked.chars().last().unwrap_or(' ');
        let is_in_figure = previous == '#' && "0123456789.:TZ-".contains(character);
        if character.is_ascii_digit() && !previous.is_alphanumeric() && !is_in_figure {
            masked.push('#');
        } else if !is_in_figure {
            masked.push(character);
        }
    }
    masked
}

/// One task of the manual.
struct Section(String);

impl Section {
    fn of(page: &str, heading: &str) -> Self {
        let page = fs::read_to_string(workspace().join(page)).unwrap();
        Self(page.split("\n## ").find(|text| text.starts_with(heading)).unwrap().to_owned())
    }

    fn config(&self, index: usize) -> &str {
        blocks(&self.0, "toml")[index]
    }

    /// Runs the section's command of this `index` until it prints what the section shows.
    #[track_caller]
    fn follow(&self, host: &Host, index: usize) {
        let transcript = format!("\n{}", blocks(&self.0, "console").concat());
        let step = transcript.split("\n$ ").nth(1 + index).unwrap();
        let (line, shown) = step.split_once('\n').unwrap();
        let path =
            format!("{}:{}", binary().parent().unwrap().display(), env::var("PATH").unwrap());
        let run = || {
            let mut shell = host.command("sh");
            let output = shell.args(["-c", line]).env("PATH", &path).env("no_proxy", "*").output();
            without_figures(&String::from_utf8(output.unwrap().stdout).unwrap())
        };
        // Tables are padded to their widest cell.
        let words = |text: String| Vec::from_iter(text.split_whitespace().map(str::to_owned));
        becomes(|| words(run()).join(" "), words(without_figures(shown)).join(" "));
    }
}

/// A host and its router with two members between them, and the table that declares the bundle.
fn pair() -> (Host, Host, String) {
    let (host, router, members) = (Host::default(), Host::default(), ["eth0", "eth1"]);
    for member in members {
        host.cable(member, &router, member);
    }
    let table = route(&host, &router, &members, None);
    (host, router, table)
}

fn break_eth1(router: &Host) {
    router.nft("table netdev fault { chain eth1 { type filter hook ingress device eth1 priority -10; meta protocol ip drop; }; }");
}

#[test]
fn every_configuration_is_accepted() {
    let (pages, folder) = (all_pages(), tempfile::tempdir().unwrap());
    fs::write(folder.path().join("isis.key"), "example-secret").unwrap();
    let configs = blocks(&pages, "toml");
    assert!(configs.len() > 10);
    for config in &configs {
        // The manual adds steering to the speaker's configuration.
        let speaker = configs.iter().find(|config| config.contains("advertise = true")).unwrap();
        let before = if config.starts_with("[steering]") { speaker } else { "" };
        let file = folder.path().join("config.toml");
        fs::write(&file, format!("{before}{config}")).unwrap();
        succeed(Command::new(binary()).args(["run", "--check-config", "-c"]).arg(file));
    }
}

#[test]
fn every_command_line_is_understood() {
    let pages = all_pages();
    let scripts = [blocks(&pages, "sh"), blocks(&pages, "console")].concat();
    let mut checked = 0;
    for line in scripts.iter().flat_map(|script| script.lines()) {
        let line = line.trim_start_matches("$ ").trim_start_matches("sudo ");
        let Some(arguments) = line.strip_prefix("isis-xdp ") else { continue };
        let arguments = arguments.split(['|', '>', '#', '&']).next().unwrap().split_whitespace();
        // The parser refuses an unknown flag or value before it reaches `--help`.
        succeed(Command::new(binary()).args(arguments).arg("--help"));
        checked += 1;
    }
    assert!(checked > 20);
    let misspelt = Command::new(binary()).args(["show", "bond", "--jsno", "--help"]).output();
    assert!(!misspelt.unwrap().status.success());
}

#[test]
fn probes_protection_metrics_and_json() {
    needs!("root", "nft", "curl", "jq");
    let (host, router, table) = &pair();
    let probing = Section::of(GUIDE, "4.");
    let daemon = Daemon::configured(host, &format!("{}{table}", probing.config(0)), "");
    probing.follow(host, 0);
    break_eth1(router);
    Section::of(GUIDE, "5.").follow(host, 0);
    let json = Section::of(EXAMPLES, "Read the JSON");
    json.follow(host, 0);
    json.follow(host, 1);
    router.nft("delete table netdev fault");
    json.follow(host, 2);
    daemon.stop();

    let [scrape, protect] = ["Scrape", "Keep traffic"].map(|task| Section::of(EXAMPLES, task));
    let config = [scrape.config(0), protect.config(0), table].concat();
    let _daemon = Daemon::configured(host, &config, "");
    probing.follow(host, 0);
    break_eth1(router);
    protect.follow(host, 0);
    scrape.follow(host, 0);
    assert!(router.get("http://192.0.2.2:9668/metrics").is_some());
}

#[test]
fn authentication_keys() {
    needs!("root", "jq");
    let (Lab { host, wire, .. }, keys) = (&Lab::default(), Section::of(EXAMPLES, "Use auth"));
    host.write("isis.key", "example-secret\n");
    let _daemon = Daemon::configured(host, keys.config(0), "-i eth0");
    wire.send(&lsp(1, 1, &[]).signed(Auth::Md5("example-secret")).frame());
    keys.follow(host, 0);
}

#[test]
fn stamp_between_two_hosts() {
    needs!("root", "nft");
    let ((sender, reflector, _), stamp) = (&pair(), Section::of(EXAMPLES, "Measure with STAMP"));
    // This kernel may have no bonding driver.
    let declared = |index| format!("{}members = ['eth0', 'eth1']", stamp.config(index));
    let _reflecting = Daemon::configured(reflector, &declared(0), "--mode tc");
    until(|| reflector.bond("bond0"), |bond| bond["members"][1]["reflector"].is_object());
    let _sending = Daemon::configured(sender, &declared(1), "");
    stamp.follow(sender, 0);
    stamp.follow(reflector, 1);
}
