//! The folder in which maps and links are pinned. It is on a bpffs, and only one daemon may use it
//! at a time.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
};

use anyhow::{Context, Result, bail, ensure};
use aya::maps::MapInfo;
use nix::{
    mount::{MntFlags, MsFlags, mount, umount2},
    sys::statfs::{BPF_FS_MAGIC, statfs},
};

use super::sys;

pub const DEFAULT_FOLDER: &str = "/sys/fs/bpf/isis-xdp";
const SYSTEM_BPFFS: &str = "/sys/fs/bpf";
/// Marks a bpffs that we mounted on the pin folder, and so may unmount.
const MOUNT_SOURCE: &str = "isis-xdp";
/// Marks a bpffs that only this process sees. Such a bpffs vanishes with the process, so nothing that
/// needs cleaning up later may be done to a port.
pub const TRANSIENT_SOURCE: &str = "isis-xdp-transient";
const LINK_PREFIX: &str = "link-";
/// The kernel may put these files in a new bpffs.
const KERNEL_FILES: [&str; 2] = ["maps.debug", "progs.debug"];

/// During an upgrade, the maps of the earlier layout are pinned in this subfolder.
const SUBFOLDER: &str = "previous";

/// Every map that is pinned, by its name in the kernel program.
pub const PINNED: [&str; 15] = [
    "status",
    "unreachable",
    "ports",
    "lsps",
    "members",
    "sids",
    "octets",
    "counters",
    "offenders",
    "changes",
    "refreshes",
    "unverified",
    "control",
    "routes",
    "traffic",
];

/// Holds the folder's lock, which the kernel drops however the process ends.
pub struct PinFolder {
    path: PathBuf,
    lock: Mutex<File>,
}

fn is_bpffs(path: &Path) -> bool {
    path.ancestors()
        .find_map(|ancestor| statfs(ancestor).ok())
        .is_some_and(|status| status.filesystem_type() == BPF_FS_MAGIC)
}

fn mount_bpffs(source: &str, path: &Path) -> Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some(source), path, Some("bpf"), flags, Some("mode=0700")).with_context(|| {
        format!(
            "cannot mount bpffs; run `sudo mount -t bpf bpf {}` first, or grant CAP_SYS_ADMIN",
            path.display()
        )
    })
}

impl PinFolder {
    /// Makes the folder, and mounts a bpffs for it if there is none.
    pub fn create(path: &Path) -> Result<Self> {
        let path = &std::path::absolute(path)?;
        let make = || {
            fs::create_dir_all(path).with_context(|| {
                format!("cannot make {}; run as root, or choose another --pin-dir", path.display())
            })
        };
        if !is_bpffs(path) && path.starts_with(SYSTEM_BPFFS) {
            mount_bpffs("bpf", Path::new(SYSTEM_BPFFS))?;
        } else if !is_bpffs(path) {
            make()?;
            ensure!(
                fs::read_dir(path)?.next().is_none(),
                "{} is neither on a bpffs nor empty; choose another --pin-dir",
                path.display()
            );
            mount_bpffs(MOUNT_SOURCE, path)?;
        }
        make()?;
        Self::lock(path)
    }

    /// `None` if nothing can be pinned there.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let exists = path
            .try_exists()
            .with_context(|| format!("cannot read {}; run as root (sudo)", path.display()))?;
        (exists && is_bpffs(path)).then(|| Self::lock(path)).transpose()
    }

    fn lock(path: &Path) -> Result<Self> {
        let folder = File::open(path)
            .with_context(|| format!("cannot open {}; run as root (sudo)", path.display()))?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path: path.canonicalize()?, lock: Mutex::new(folder) }),
            Err(TryLockError::WouldBlock) => bail!(
                "another isis-xdp daemon is already running on {}; stop it first, or choose another --pin-dir",
                path.display()
            ),
            Err(TryLockError::Error(error)) => {
                Err(error).with_context(|| format!("cannot lock {}", path.display()))
            }
        }
    }

    fn locked(&self) -> MutexGuard<'_, File> {
        self.lock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the path still leads to the folder that we locked.
    pub fn is_held(&self) -> bool {
        let identity =
            |metadata: io::Result<fs::Metadata>| metadata.ok().map(|file| (file.dev(), file.ino()));
        identity(fs::metadata(&self.path)) == identity(self.locked().metadata())
    }

    /// Makes the folder again if it was removed or unmounted, unless another daemon was quicker.
    pub fn reclaim(&self) -> Result<()> {
        if !self.is_held() {
            let new = Self::create(&self.path)?;
            std::mem::swap(&mut *self.locked(), &mut *new.locked());
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the folder is the mount point of a bpffs with this source.
    fn is_mounted_as(&self, source: &str) -> io::Result<bool> {
        let path = self.path.display().to_string().replace(' ', "\\040");
        let start = format!("{source} {path} bpf ");
        let mounts = fs::read("/proc/thread-self/mounts")?;
        Ok(String::from_utf8_lossy(&mounts).lines().any(|mount| mount.starts_with(&start)))
    }

    /// See [`TRANSIENT_SOURCE`].
    pub fn is_transient(&self) -> bool {
        self.is_mounted_as(TRANSIENT_SOURCE).unwrap_or(false)
    }

    pub fn link(&self, name: &str) -> PathBuf {
        self.path.join(format!("{LINK_PREFIX}{name}"))
    }

    pub fn links(&self) -> io::Result<Vec<PathBuf>> {
        let mut links = fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.path()))
            .collect::<io::Result<Vec<_>>>()?;
        links.retain(|path| {
            path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(LINK_PREFIX))
        });
        Ok(links)
    }

    /// Other programs also have maps called `counters` or `routes`. If our `lsps` map is missing,
    /// such a pin counts as our leftover only if everything in the folder could be ours.
    pub fn refuse_foreign_maps(&self) -> Result<()> {
        let names = fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<Vec<_>>>()?;
        let could_be_ours = |name: &String| match PINNED.contains(&name.as_str()) {
            true => MapInfo::from_pin(self.path.join(name))
                .is_ok_and(|map| map.name() == name.as_bytes()),
            false => {
                name.starts_with(LINK_PREFIX)
                    || name == SUBFOLDER
                    || KERNEL_FILES.contains(&name.as_str())
            }
        };
        let is_ours = names.iter().any(|name| name == "lsps") || names.iter().all(could_be_ours);
        match names.iter().find(|name| !is_ours && PINNED.contains(&name.as_str())) {
            Some(name) => bail!(
                "{} seems to be another program's; choose another --pin-dir, or remove it",
                self.path.join(name).display()
            ),
            None => Ok(()),
        }
    }

    /// Unpins our maps, and no others. `status` has the layout version and goes first, so that the
    /// next daemon does not adopt what a crash leaves of the rest.
    pub fn unpin_maps(&self) -> io::Result<()> {
        remove_previous(&self.path)?;
        PINNED.iter().try_for_each(|name| remove_if_present(&self.path.join(name)))
    }

    /// Removes the folder, unless it holds someone else's pins.
    pub fn remove(&self) -> Result<()> {
        let foreign = |entry: io::Result<fs::DirEntry>| {
            entry.is_ok_and(|entry| !KERNEL_FILES.iter().any(|name| entry.file_name() == *name))
        };
        if self.is_mounted_as(MOUNT_SOURCE)? && !fs::read_dir(&self.path)?.any(foreign) {
            umount2(&self.path, MntFlags::MNT_DETACH)
                .with_context(|| format!("cannot unmount {}", self.path.display()))?;
        }
        // A mount point, or a folder that is not empty, is meant to stay.
        let _ = fs::remove_dir(&self.path);
        Ok(())
    }
}

/// An open descriptor for every pinned map, with which the map can be pinned again.
pub struct PinnedMaps(Vec<(PathBuf, OwnedFd)>);

impl PinnedMaps {
    pub fn hold(folder: &PinFolder) -> io::Result<Self> {
        let paths = PINNED.iter().map(|name| folder.path.join(name));
        paths
            .map(|path| sys::open_pinned(&path).map(|map| (path, map)))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Pins each map whose pin is gone, with `status` last. Returns whether any pin was gone.
    pub fn restore(&self) -> io::Result<bool> {
        let mut restored_any = false;
        for (path, map) in self.0.iter().rev() {
            restored_any |= restore(map, path)?;
        }
        Ok(restored_any)
    }
}

/// Pins an object if its pin is gone, and says whether it was.
pub fn restore(object: &OwnedFd, pin: &Path) -> io::Result<bool> {
    let is_gone = !pin.try_exists()?;
    if is_gone {
        sys::pin(object.as_fd(), pin)?;
    }
    Ok(is_gone)
}

pub fn previous_folder(folder: &Path) -> PathBuf {
    folder.join(SUBFOLDER)
}

/// Removes an upgrade's subfolder. `status` goes first, as in [`PinFolder::unpin_maps`].
pub fn remove_previous(folder: &Path) -> io::Result<()> {
    let previous = previous_folder(folder);
    if !previous.try_exists()? {
        return Ok(());
    }
    PINNED.iter().try_for_each(|name| remove_if_present(&previous.join(name)))?;
    // The folder is meant to stay if it holds someone else's pins.
    let _ = fs::remove_dir(previous);
    Ok(())
}

pub fn remove_if_present(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
