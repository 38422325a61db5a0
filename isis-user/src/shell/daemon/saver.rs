//! Saving the database on a timer, away from the daemon's loop, and restoring it.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use tracing::info;

use super::steering::Steering;
use crate::{
    decision::finding::{Finding, database::DatabaseCondition},
    edge::{
        bpf::programs::CommandProgram,
        state_file::{self, Damage, Moment, Saved},
    },
    model::{
        lsdb::Lsdb,
        time::{Nanos, SECOND},
    },
    presentation::text::count,
    protocol::lsp,
};

const RETRY: Nanos = 5 * SECOND;
const STUCK: Nanos = 60 * SECOND;

pub struct Saver {
    folder: PathBuf,
    interval: Nanos,
    due: Nanos,
    /// The save that is under way, and since when.
    writer: Option<(JoinHandle<io::Result<()>>, Nanos)>,
    /// What went wrong since the last good save.
    fault: Option<DatabaseCondition>,
}

impl Saver {
    /// Also returns what the folder holds.
    pub fn open(folder: &Path, interval: Nanos, now: Nanos) -> Result<(Self, Option<Saved>)> {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the state folder {}", folder.display()))?;
        let mut saver = Self {
            folder: folder.to_owned(),
            interval,
            due: now + interval,
            writer: None,
            fault: None,
        };
        let saved = Saved::read(folder)?.unwrap_or_else(|Damage { cause, set_aside_as }| {
            let set_aside_as = set_aside_as.display().to_string();
            saver.fault = Some(DatabaseCondition::StateDamaged { cause, set_aside_as });
            None
        });
        if let Err(error) = state_file::check_writable(folder) {
            saver.note(Err(error), now);
        }
        Ok((saver, saved))
    }

    fn note(&mut self, saved: io::Result<()>, now: Nanos) {
        self.fault =
            saved.err().map(|error| DatabaseCondition::StateNotSaved { cause: error.to_string() });
        if self.fault.is_some() {
            self.due = self.due.min(now + RETRY);
        }
    }

    pub fn finding(&self, now: Nanos) -> Option<Finding> {
        let taking = self.writer.as_ref().map(|(_, since)| now - since).filter(|&it| it >= STUCK);
        let stuck =
            taking.map(|taking| DatabaseCondition::StateSaveStuck { seconds: taking / SECOND });
        Some(Finding::new(self.folder.display().to_string(), stuck.or(self.fault.clone())?))
    }

    pub fn save_if_due(&mut self, lsdb: &Arc<Lsdb>, steering: Option<&Steering>, now: Nanos) {
        if let Some((writer, _)) = self.writer.take_if(|(writer, _)| writer.is_finished()) {
            self.note(writer.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into())), now);
        }
        if now >= self.due && self.writer.is_none() {
            self.due = now + self.interval;
            match thread::Builder::new().name("save".to_owned()).spawn(self.job(lsdb, steering)) {
                Ok(writer) => self.writer = Some((writer, now)),
                Err(error) => self.note(Err(error), now),
            }
        }
    }

    pub fn save_now(mut self, lsdb: &Arc<Lsdb>, steering: Option<&Steering>) -> Result<()> {
        // The two would share a temporary file.
        let _ = self.writer.take().map(|(writer, _)| writer.join());
        self.job(lsdb, steering)().with_context(|| {
            format!(
                "cannot save the database in {}; check its permissions and free space",
                self.folder.display()
            )
        })
    }

    fn job(
        &self,
        lsdb: &Arc<Lsdb>,
        steering: Option<&Steering>,
    ) -> impl FnOnce() -> io::Result<()> + use<> {
        let (folder, lsdb) = (self.folder.clone(), lsdb.clone());
        let labels = steering.map(|steering| steering.planner.bindings()).unwrap_or_default();
        move || {
            let saved = Saved::of(&lsdb, labels, Moment::now());
            // While this is held, the loop's next change copies the database.
            drop(lsdb);
            saved.write(&folder)
        }
    }
}

/// Puts the saved LSPs into fresh maps, by the same path as any LSP.
pub fn restore(saved: &Saved, commands: &CommandProgram) -> io::Result<()> {
    let mut restored = 0;
    for (header, tlvs) in saved.survivors(&Moment::now()) {
        commands.store(&lsp::reassemble(&header, tlvs), &header)?;
        restored += 1;
    }
    info!(
        "restored {} from saved state; each is marked until the network confirms it",
        count(restored, "LSP")
    );
    Ok(())
}
