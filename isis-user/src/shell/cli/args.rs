//! Commands and flags. Their doc comments are the help text and the manual.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::{
    edge::bpf::pins::DEFAULT_FOLDER,
    model::{
        config::{Mode, parse_listen},
        router_query::RouterQuery,
    },
};

/// See, check, advertise and steer by the members of IS-IS link bundles (RFC 8668)
#[derive(Parser)]
#[command(name = "isis-xdp", version)]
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
    /// Attach to interfaces, check their bonds and serve metrics
    Run(RunArgs),
    /// Show the database, or this host's bonds
    Show(ShowArgs),
    /// Print events as they happen
    Watch(WatchArgs),
    /// Exit 0 if healthy, 1 on a warning, 2 if a bond disagrees with its neighbour, 3 if unknown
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
    /// An interface to listen on; a bond stands for its members. May be repeated
    #[arg(short, long = "interface", value_name = "IFACE")]
    pub interfaces: Vec<String>,
    /// A mirror (SPAN) port: read its IS-IS, and drop every frame. May be repeated
    #[arg(long = "mirror", value_name = "IFACE")]
    pub mirrors: Vec<String>,
    /// A TOML configuration file
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the program runs [default: auto]
    #[arg(long)]
    pub mode: Option<Mode>,
    /// Probe each member of every bond, to find one that drops traffic in silence
    #[arg(long)]
    pub probe: bool,
    /// On exit, leave the program attached and collecting. In XDP it goes on keeping other XDP
    /// programs off its ports and their bond, until `detach`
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
    /// Read a pcap or pcapng file, compressed or not, instead; - is standard input. May be repeated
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
    /// The link state database
    Lsps,
    /// Counters, what was ignored and why, and how complete the database is
    Stats,
    /// This host's bonds and their verdicts
    Bonds,
}

#[derive(Args)]
pub struct ShowArgs {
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
