//! The daemon's loop on a thread of this command, with no HTTP and nothing that outlives it.

use std::{
    sync::mpsc,
    thread::{self, JoinHandle},
};

use anyhow::{Result, anyhow, bail};
use tokio::sync::oneshot;

use crate::{
    edge::{bpf::preflight, transient},
    model::{
        attachment::Reason,
        config::{Config, Mode},
        interface::Interface,
    },
    presentation::Snapshot,
    shell::daemon::{
        self, Options,
        inbox::{InboxSender, Input},
    },
};

const ASK_A_DAEMON: &str =
    "run the daemon with `isis-xdp run --probe`, and then repeat this command";

pub struct Embedded {
    inbox: Option<InboxSender>,
    thread: Option<JoinHandle<Result<()>>>,
}

/// A hook that resets no link, and that is left when the process ends.
fn harmless_mode<'a>(ports: impl Iterator<Item = &'a Interface>) -> Result<Mode> {
    if transient::has_tcx() {
        return Ok(Mode::Tc);
    }
    for port in ports {
        if let Some(offload) = transient::offload_in_the_way_of_generic_xdp(port.index) {
            bail!(
                "nothing was probed: before Linux 6.6, this command would have to turn `{offload}` off on {}, which may reset the link; {ASK_A_DAEMON}",
                port.name
            );
        }
    }
    Ok(Mode::Generic)
}

/// The daemon advises another `--mode` for a hook that is taken, and this command has no such flag.
fn with_remedy(cause: &str) -> anyhow::Error {
    match cause.split_once("; use --mode") {
        Some((cause, _)) => anyhow!("{cause}; {ASK_A_DAEMON}"),
        None => anyhow!("{cause}"),
    }
}

impl Embedded {
    pub fn start<'a>(
        mut config: Config,
        ports: impl Iterator<Item = &'a Interface>,
    ) -> Result<Self> {
        preflight::check_capabilities(true)?;
        config.mode = harmless_mode(ports)?;
        let (embedder, inbox) = mpsc::channel();
        let run = move || {
            let pin_dir = transient::private_pin_folder()?;
            daemon::run(
                &config,
                &Options { pin_dir, keep: false, verbose: false, embedder: Some(embedder) },
            )
        };
        let thread = thread::Builder::new().name("daemon".to_owned()).spawn(run)?;
        let mut embedded = Self { inbox: inbox.recv().ok(), thread: Some(thread) };
        let ports = embedded.snapshot().map_err(|error| with_remedy(&format!("{error:#}")))?.ports;
        for port in ports.attachments {
            if let Reason::Failed { cause } = port.reason {
                return Err(with_remedy(&cause));
            }
        }
        Ok(embedded)
    }

    /// If the loop has ended, or never began, the error says why.
    pub fn snapshot(&mut self) -> Result<Snapshot> {
        let (reply, snapshot) = oneshot::channel();
        let is_asked = self.inbox.as_ref().is_some_and(|inbox| inbox.send(Input::Snapshot(reply)));
        match is_asked.then(|| snapshot.blocking_recv()) {
            Some(Ok(snapshot)) => Ok(snapshot),
            _ => match self.thread.take().map(JoinHandle::join) {
                Some(Ok(Err(error))) => Err(error),
                _ => Err(anyhow!("the probes stopped early; please report this")),
            },
        }
    }
}

impl Drop for Embedded {
    /// The kernel would detach everything anyway, but only some time after the process has ended.
    fn drop(&mut self) {
        if let (Some(inbox), Some(thread)) = (&self.inbox, self.thread.take()) {
            inbox.send(Input::Stop);
            let _ = thread.join();
        }
    }
}
