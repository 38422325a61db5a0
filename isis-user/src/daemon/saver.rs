//! Saving the database on a timer, away from the daemon's loop, and restoring it.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use isis_common::layout::lsp::trust;
use tracing::{info, warn};

use crate::{
    clock::Nanos,
    database::{
        Lsdb,
        saved::{Moment, Saved},
    },
    kernel::programs::Commander,
    protocol::lsp,
    report::text::count,
    steering::Steering,
};

pub struct Saver {
    folder: PathBuf,
    interval: Nanos,
    due: Nanos,
    writer: Option<JoinHandle<()>>,
}

impl Saver {
    pub fn new(folder: &Path, interval: Nanos, now: Nanos) -> Result<Self> {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the state folder {}", folder.display()))?;
        Ok(Self { folder: folder.to_owned(), interval, due: now + interval, writer: None })
    }

    pub fn save_if_due(&mut self, lsdb: &Arc<Lsdb>, steering: Option<&Steering>, now: Nanos) {
        if now >= self.due && self.writer.as_ref().is_none_or(JoinHandle::is_finished) {
            self.due = now + self.interval;
            let save = self.job(lsdb, steering);
            let save = move || save().unwrap_or_else(|error| warn!("{error:#}"));
            self.writer = thread::Builder::new()
                .name("save".to_owned())
                .spawn(save)
                .inspect_err(|error| warn!("cannot save the database: {error}"))
                .ok();
        }
    }

    pub fn save_now(mut self, lsdb: &Arc<Lsdb>, steering: Option<&Steering>) -> Result<()> {
        // The two would share a temporary file.
        let _ = self.writer.take().map(JoinHandle::join);
        self.job(lsdb, steering)()
    }

    fn job(
        &self,
        lsdb: &Arc<Lsdb>,
        steering: Option<&Steering>,
    ) -> impl FnOnce() -> Result<()> + use<> {
        let (folder, lsdb, labels) = (
            self.folder.clone(),
            lsdb.clone(),
            steering.map(Steering::assignments).unwrap_or_default(),
        );
        move || {
            let saved = Saved::of(&lsdb, labels, Moment::now());
            // While this is held, the loop's next change copies the database.
            drop(lsdb);
            saved.write(&folder)
        }
    }
}

/// Puts the saved LSPs into fresh maps, by the same path as any LSP.
pub fn restore(saved: &Saved, commander: &Commander) -> io::Result<()> {
    let mut restored = 0;
    for (header, tlvs) in saved.survivors(&Moment::now()) {
        commander.store(&lsp::reassemble(&header, tlvs), trust::RESTORED, header.received_ns)?;
        restored += 1;
    }
    info!(
        "restored {} from saved state; each is marked until the network confirms it",
        count(restored, "LSP")
    );
    Ok(())
}
