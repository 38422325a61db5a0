//! Commands and flags. Their doc comments are the help text and the manual.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::{
    decision::paths::IpFamily,
    edge::bpf::pins::DEFAULT_FOLDER,
    model::{
        config::{Mode, parse_listen},
        router_query::RouterQuery,
    },
};

/// With the commit, if the build knew it.
static VERSION: LazyLock<String> = LazyLock::new(|| {
    let commit = option_env!("ISIS_XDP_COMMIT").map(|commit| format!(" ({commit})"));
    [env!("CARGO_PKG_VERSION"), &commit.unwrap_or_default()].concat()
});

/// Find the faulty member of a bond, and see the members of IS-IS link bundles (RFC 8668)
#[derive(Parser)]
#[command(name = "isis-xdp", version = VERSION.as_str())]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Where the maps and links are pinned [default: /sys/fs/bpf/isis-xdp]
    #[arg(long, global = true, value_name = "DIR")]
    pub pin_dir: Option<PathBuf>,
    /// The daemon's HTTP address [default: 127.0.0.1:9668, or that of the daemon on the pin folder]
    #[arg(long, global = true, value_name = "ADDR", value_parser = parse_listen)]
    pub listen: Option<SocketAddr>,
}

impl Cli {
    pub fn pin_dir(&self) -> &Path {
        self.pin_dir.as_deref().unwrap_or(Path::new(DEFAULT_FOLDER))
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Start the daemon, which watches bonds, reads IS-IS and serves metrics
    Run(RunArgs),
    /// Show this host's bonds, or the IS-IS domain's members, links and paths
    #[command(arg_required_else_help = true)]
    Show(ShowArgs),
    /// Print events as they happen
    Watch(WatchArgs),
    /// Probe each member of a bond, say what is wrong, and exit as `check` does
    ///
    /// This needs no daemon and no configuration, takes about 10 seconds, and leaves nothing
    /// behind. A daemon that already probes is asked instead. With --router, it probes the members
    /// of a bundle elsewhere in the IS-IS domain.
    Diagnose(DiagnoseArgs),
    /// Print the daemon's findings, and exit 0 (OK), 1 (warning), 2 (critical) or 3 (unknown)
    ///
    /// Critical means that a fault is known: a bond is down, a member fails its probes, or a bond
    /// disagrees with what its neighbour advertises. Unknown means that the daemon cannot tell, or
    /// does not answer.
    Check {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove the programs, maps and multicast groups that a daemon left
    Detach,
    /// Write manual pages or shell completions
    #[command(subcommand)]
    Generate(Generate),
}

#[derive(Args)]
pub struct RunArgs {
    /// A bond or another interface to watch. May be repeated [default: every bond of this host]
    #[arg(short, long = "interface", value_name = "IFACE")]
    pub interfaces: Vec<String>,
    /// A mirror (SPAN) port: read its IS-IS, and drop every frame. May be repeated
    #[arg(long = "mirror", value_name = "IFACE")]
    pub mirrors: Vec<String>,
    /// A TOML configuration file
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the kernel program is attached [default: auto]
    #[arg(long)]
    pub mode: Option<Mode>,
    /// Probe each member of every watched bond, to find a member that silently drops traffic
    #[arg(long)]
    pub probe: bool,
    /// On exit, leave the kernel program attached and collecting. If it runs in XDP, no other XDP
    /// program can be attached to its ports or their bond until `detach`
    #[arg(long)]
    pub keep: bool,
    /// Wait for interfaces that do not exist yet
    #[arg(long)]
    pub wait: bool,
    /// Save the database here, and restore it after a reboot
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// Export a metric series for each remote member
    #[arg(long)]
    pub member_metrics: bool,
    /// Export a metric series for each link in the domain
    #[arg(long)]
    pub link_metrics: bool,
    /// Check the configuration and exit, without attaching
    #[arg(long)]
    pub check_config: bool,
    /// Also log the kernel program's diagnostics
    #[arg(short, long)]
    pub verbose: bool,
}

#[derive(Args)]
pub struct CaptureArgs {
    /// Read this capture instead of the live state: pcap or pcapng, compressed or not, or - for
    /// standard input. May be repeated
    #[arg(short = 'r', long = "read", value_name = "CAPTURE")]
    pub capture: Vec<PathBuf>,
    // Not further values of -r, which would swallow the subject of `show -r FILE members`.
    /// More captures after -r, which are merged by time
    #[arg(value_name = "CAPTURE", requires = "capture")]
    pub more_captures: Vec<PathBuf>,
    /// Authenticate the capture with this configuration's keys
    #[arg(short, long, value_name = "FILE", requires = "capture")]
    pub config: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Subject {
    /// Every bundle member in the domain
    Members,
    /// Every bundle, with its capacity
    Bundles,
    /// Every adjacency in the domain, with or without members
    Links,
    /// The MPLS labels that send a packet over each member of a remote bundle; needs --router
    Paths,
    /// The link state database
    Lsps,
    /// Counters, what was ignored and why, and how complete the database is
    Stats,
    /// This host's bonds, with the state of each member
    Bonds,
}

#[derive(Args)]
pub struct ShowArgs {
    /// What to show
    pub subject: Subject,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Print links and bundles as a Graphviz graph
    #[arg(long, conflicts_with = "json")]
    pub dot: bool,
    /// Print the page, with its map and events, as one HTML file
    #[arg(long, conflicts_with_all = ["json", "dot"])]
    pub html: bool,
    #[command(flatten)]
    pub input: CaptureArgs,
    /// Only what this router advertises, by hostname, system id, LSP id or NET
    #[arg(long, value_name = "ROUTER")]
    pub router: Option<RouterQuery>,
    /// Only links, bundles and bonds towards this neighbour, named as for --router
    #[arg(long, alias = "neighbour", value_name = "ROUTER")]
    pub neighbor: Option<RouterQuery>,
    /// Only this level: 1 or 2, L2, level-2
    #[arg(long, value_parser = parse_level)]
    pub level: Option<u8>,
    #[command(flatten)]
    pub path: PathArgs,
}

#[derive(Args)]
pub struct PathArgs {
    /// The router at which a path starts [default: the nearest of this host's neighbours]
    #[arg(long, value_name = "ROUTER", requires = "router")]
    pub from: Option<RouterQuery>,
    /// What a path carries: ipv4 or ipv6 [default: ipv4 if it has labels]
    #[arg(long, value_parser = parse_family, requires = "router")]
    pub family: Option<IpFamily>,
}

fn parse_family(text: &str) -> Result<IpFamily, &'static str> {
    text.parse().map_err(|_| "expected ipv4 or ipv6")
}

#[derive(Args)]
pub struct DiagnoseArgs {
    /// The bonds to probe [default: every bond of this host]
    #[arg(value_name = "IFACE", conflicts_with = "router")]
    pub interfaces: Vec<String>,
    /// A TOML configuration file, for its bundles and probe settings
    #[arg(short, long, value_name = "FILE", conflicts_with = "router")]
    pub config: Option<PathBuf>,
    /// Probe the members of this remote router's bundles, by their Adj-SIDs. Needs a running daemon
    #[arg(long, value_name = "ROUTER")]
    pub router: Option<RouterQuery>,
    /// Only the bundle towards this neighbour of that router
    #[arg(long, alias = "neighbour", value_name = "ROUTER", requires = "router")]
    pub neighbor: Option<RouterQuery>,
    #[command(flatten)]
    pub path: PathArgs,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

fn parse_level(text: &str) -> Result<u8, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let number = text.strip_prefix("level").or(text.strip_prefix('l'));
    let number = number.map_or(&*text, |number| number.trim_start_matches(['-', '_', ' ']));
    match number.trim_end_matches("-only").parse() {
        Ok(level @ 1..=2) => Ok(level),
        _ => Err("expected 1 or 2, which may be spelt L2 or level-2; for both, leave it out"),
    }
}

#[derive(Args)]
pub struct WatchArgs {
    /// Print a JSON object on each line
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub input: CaptureArgs,
}

#[derive(Subcommand)]
pub enum Generate {
    /// Write the manual pages into a folder
    Manual { folder: PathBuf },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}
