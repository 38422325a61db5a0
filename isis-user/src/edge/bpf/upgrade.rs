//! Taking over maps of an earlier layout, while the earlier program goes on writing them.
//!
//! The old maps are pinned in a subfolder, and new ones take their names. Each LSP is stored anew by
//! the usual write path: once before the programs are swapped, and again afterwards if it changed
//! meanwhile. The newer version wins as ever, so nothing is lost in between. Whatever step a crash
//! interrupts, the next start finds the subfolder and goes on.

use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use isis_common::layout::lsp::{Lsp, LspKey};

use super::{
    maps::{Maps, PINNED},
    pins::remove_if_present,
    programs::CommandProgram,
};
use crate::protocol::lsp;

pub(super) const SUBFOLDER: &str = "previous";
/// The others have the same layout as ever, and stay: queued frames and routes are not disturbed.
const REPLACED: [&str; 8] =
    ["status", "lsps", "members", "sids", "octets", "counters", "offenders", "changes"];
const PATIENCE: Duration = Duration::from_secs(1);

pub fn previous_folder(folder: &Path) -> PathBuf {
    folder.join(SUBFOLDER)
}

/// `status` goes first, so that what a crash leaves of the others is not adopted.
pub fn remove_previous(folder: &Path) -> io::Result<()> {
    let previous = previous_folder(folder);
    if !previous.try_exists()? {
        return Ok(());
    }
    PINNED.iter().try_for_each(|name| remove_if_present(&previous.join(name)))?;
    // This fails, rightly, if it holds someone else's pins.
    let _ = fs::remove_dir(previous);
    Ok(())
}

pub struct Upgrade {
    folder: PathBuf,
    previous: Maps,
    copied: BTreeMap<LspKey, Lsp>,
}

impl Upgrade {
    /// Makes way for new maps, if those in `folder` are of an earlier layout. `None` if they are
    /// not, and no upgrade was left unfinished.
    pub fn begin(folder: &Path) -> Result<Option<Self>> {
        let (subfolder, current) = (previous_folder(folder), Maps::adopt_in(folder)?);
        if current.as_ref().is_some_and(Maps::is_of_earlier_layout) {
            remove_previous(folder)?;
            fs::create_dir_all(&subfolder)?;
            // The last to be linked is `status`, which says that the rest are there.
            for name in PINNED.iter().rev().filter(|name| folder.join(name).exists()) {
                fs::hard_link(folder.join(name), subfolder.join(name))?;
            }
        }
        let Some(previous) = Maps::adopt_in(&subfolder)? else {
            return Ok(remove_previous(folder).map(|()| None)?);
        };
        if current.is_none_or(|current| current.is_of_earlier_layout()) {
            REPLACED.iter().try_for_each(|name| remove_if_present(&folder.join(name)))?;
        }
        Ok(Some(Self { folder: folder.to_owned(), previous, copied: BTreeMap::new() }))
    }

    /// Stores each LSP that is not as it was at the last call.
    pub fn copy_lsps(&mut self, commands: &CommandProgram) -> Result<()> {
        let mut entries = Vec::new();
        self.previous.read_lsps(
            PATIENCE,
            |entry| self.copied.get(&entry.lsp.key) != Some(&entry.lsp),
            |entry| entries.extend(entry),
        )?;
        for entry in entries {
            let tlvs = entry.body.as_ref().map_or(&[][..], |body| &body.octets);
            commands
                .store(&lsp::reassemble(&entry.lsp, tlvs), &entry.lsp)
                .context("cannot copy an LSP from the earlier release's maps")?;
            self.copied.insert(entry.lsp.key, entry.lsp);
        }
        Ok(())
    }

    /// Call it once no port runs the earlier program, and before any other command.
    pub fn finish(mut self, commands: &CommandProgram, maps: &Maps) -> Result<()> {
        self.copy_lsps(commands)?;
        maps.inherit_counts(&self.previous)?;
        Ok(remove_previous(&self.folder)?)
    }
}
