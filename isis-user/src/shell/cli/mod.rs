//! The command line.

mod args;
mod client;
mod diagnose;
mod filter;
mod html;
mod paths;
mod show;
mod source;
mod watch;

use std::{
    io::{self, BufWriter, Write},
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};

use self::{
    args::{Cli, Command, Generate, RunArgs},
    client::Client,
};
use crate::{
    decision::finding::Status,
    edge::{bpf::pins::PinFolder, config_file},
    presentation::{check::Check, json, text::printable},
    shell::daemon,
};

/// Runs the `isis-xdp` program. Not part of the stable API.
pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            // To a monitoring system, clap's 2 would mean a critical fault.
            let is_check = error.use_stderr()
                && std::env::args_os()
                    .any(|argument| argument == "check" || argument == "diagnose");
            return ExitCode::from(if is_check {
                Status::Unknown as u8
            } else {
                error.exit_code() as u8
            });
        }
    };
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match dispatch(&cli, &mut out) {
        Ok(code) => code,
        // Whoever was reading has all they want.
        Err(error) if is_caused_by(&error, io::ErrorKind::BrokenPipe) => ExitCode::SUCCESS,
        Err(error) => {
            tell("error", &format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn is_caused_by(error: &anyhow::Error, kind: io::ErrorKind) -> bool {
    error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(|cause| cause.kind() == kind)
}

/// One line on standard error, which may be closed.
fn tell(kind: &str, message: &str) {
    let _ = writeln!(io::stderr(), "isis-xdp: {kind}: {}", printable(message));
}

fn dispatch(cli: &Cli, out: &mut impl Write) -> Result<ExitCode> {
    match &cli.command {
        Command::Run(args) => run(cli, args, out)?,
        Command::Show(args) if args.html => html::write(cli, args, out)?,
        Command::Show(args) => show::show(cli, args, out)?,
        Command::Watch(args) => watch::watch(cli, args, out)?,
        Command::Diagnose(args) => return Ok(diagnose::diagnose(cli, args)),
        Command::Check { json } => return Ok(check(cli, *json)),
        Command::Detach => match PinFolder::open(cli.pin_dir())? {
            Some(folder) => {
                let _log = daemon::log::init(false);
                daemon::detach(&folder.into())?
            }
            None => tell("note", &format!("nothing is pinned in {}", cli.pin_dir().display())),
        },
        Command::Generate(Generate::Manual { folder }) => {
            clap_mangen::generate_to(Cli::command(), folder).with_context(|| {
                format!(
                    "cannot write the manual into {}; give a folder that exists and is writable",
                    folder.display()
                )
            })?
        }
        Command::Generate(Generate::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "isis-xdp", &mut script);
            out.write_all(&script)?;
        }
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn run(cli: &Cli, args: &RunArgs, out: &mut impl Write) -> Result<()> {
    let mut config = config_file::load(args.config.as_deref())?;
    config.interfaces.extend(args.interfaces.iter().cloned());
    config.wait |= args.wait;
    config.probe = config.probe.or(args.probe.then(Default::default));
    config.member_metrics |= args.member_metrics;
    config.mirrors.extend_from_slice(&args.mirrors);
    config.link_metrics |= args.link_metrics;
    config.listen = cli.listen.unwrap_or(config.listen);
    config.mode = args.mode.unwrap_or(config.mode);
    config.state_dir = args.state_dir.clone().or(config.state_dir);
    daemon::check_config(&config)?;
    if args.check_config {
        return Ok(writeln!(out, "the configuration is valid\n{}", config.summary())?);
    }
    let _log = daemon::log::init(args.verbose);
    daemon::run(
        &config,
        &daemon::Options {
            pin_dir: cli.pin_dir().to_owned(),
            keep: args.keep,
            verbose: args.verbose,
            embedder: None,
        },
    )
}

fn check(cli: &Cli, as_json: bool) -> ExitCode {
    let check = Client::new(cli)
        .get("/v1/check")
        .unwrap_or_else(|error| Check::unreachable(format!("{error:#}")));
    report_check(&check, as_json)
}

/// The status is the exit code even if nobody reads the output.
fn report_check(check: &Check, as_json: bool) -> ExitCode {
    let out = &mut io::stdout();
    let _ = if as_json { json::write_line(out, check) } else { check.write(out) };
    ExitCode::from(check.status as u8)
}
