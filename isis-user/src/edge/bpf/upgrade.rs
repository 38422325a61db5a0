//! Taking over maps of an earlier layout, while the earlier program goes on writing them.
//!
//! The old maps are pinned in a subfolder, and new maps take their names. Each LSP is stored again
//! by the usual write path: once before the programs are swapped, and once more afterwards if it
//! changed meanwhile. The newer version always wins, so no LSP is lost in between. If a crash
//! interrupts any step, the next start finds the subfolder and continues.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use isis_common::layout::lsp::{Lsp, LspKey};

use super::{
    maps::Maps,
    pins::{PINNED, previous_folder, remove_if_present, remove_previous},
    programs::CommandProgram,
};
use crate::protocol::lsp;

/// The maps that an upgrade replaces. The others never changed their layout and stay, so queued
/// frames and routes are not disturbed.
const REPLACED: [&str; 8] =
    ["status", "lsps", "members", "sids", "octets", "counters", "offenders", "changes"];
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Upgrade {
    folder: PathBuf,
    previous: Maps,
    copied: BTreeMap<LspKey, Lsp>,
}

impl Upgrade {
    /// Moves the maps in `folder` aside if they have an earlier layout. `None` if there is nothing
    /// to upgrade, and no upgrade was left unfinished.
    pub fn begin(folder: &Path) -> Result<Option<Self>> {
        let (subfolder, current) = (previous_folder(folder), Maps::adopt_in(folder)?);
        if current.as_ref().is_some_and(Maps::is_of_earlier_layout) {
            remove_previous(folder)?;
            fs::create_dir_all(&subfolder)?;
            // `status` is linked last, so its presence shows that the other maps are there.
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

    /// Stores each LSP that has changed since the last call.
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
