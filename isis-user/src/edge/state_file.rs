//! The database across a reboot: gzipped JSON, whose CRC shows any damage.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, Read},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use isis_common::{
    ids::LspId,
    layout::lsp::{DatabaseId, Lsp, LspKey, mark, trust},
    wire::pdu::MAX_PDU_LEN,
};
use serde::{Deserialize, Serialize};

use crate::{
    edge::clock,
    model::{
        label::LabelBinding,
        lsdb::Lsdb,
        time::{Nanos, SECOND},
    },
};

const FORMAT_VERSION: u32 = 1;
const FILE_NAME: &str = "state.json.gz";
const TEMPORARY_NAME: &str = "state.json.gz.new";
/// Once unpacked. A million typical LSPs take half of it.
const MAX_LEN: u64 = 1 << 30;

/// A moment on both clocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Moment {
    boot_id: String,
    monotonic_ns: Nanos,
    unix_seconds: u64,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            boot_id: fs::read_to_string("/proc/sys/kernel/random/boot_id")
                .unwrap_or_default()
                .trim()
                .to_owned(),
            monotonic_ns: clock::now(),
            unix_seconds: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
        }
    }

    /// The wall clock may have been stepped, so it is trusted only across a reboot, and then never
    /// for less than the time since boot.
    fn seconds_since(&self, earlier: &Self) -> u64 {
        if !self.boot_id.is_empty() && self.boot_id == earlier.boot_id {
            self.monotonic_ns.saturating_sub(earlier.monotonic_ns).div_ceil(SECOND)
        } else {
            self.unix_seconds.saturating_sub(earlier.unix_seconds).max(self.monotonic_ns / SECOND)
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Saved {
    version: u32,
    saved: Moment,
    lsps: Vec<SavedLsp>,
    pub labels: Vec<LabelBinding>,
}

#[derive(Serialize, Deserialize)]
struct SavedLsp {
    level: u8,
    instance: u16,
    topology: u16,
    lsp_id: LspId,
    sequence: u32,
    checksum: u16,
    /// What was left when the file was written.
    lifetime: u16,
    flags: u8,
    /// Whether `tlvs` has its links. The first release kept none.
    #[serde(default)]
    links: bool,
    #[serde(with = "hex")]
    tlvs: Vec<u8>,
}

impl Saved {
    pub fn of(lsdb: &Lsdb, labels: Vec<LabelBinding>, now: Moment) -> Self {
        let lsps = lsdb.lsps().filter(|held| held.lsp.incomplete == 0).filter_map(|held| {
            let Lsp { key: LspKey { database, lsp_id }, sequence, checksum, flags, .. } = held.lsp;
            let DatabaseId { level, instance, topology } = database;
            // Rounded down, so that saving and restoring never makes an LSP younger.
            let lifetime = held.lsp.remaining_lifetime(now.monotonic_ns).saturating_sub(1);
            let tlvs = held.body.as_ref()?.octets.to_vec();
            Some(SavedLsp {
                level: level as u8,
                instance,
                topology,
                lsp_id,
                sequence,
                checksum,
                lifetime,
                flags,
                links: held.has_links(),
                tlvs,
            })
        });
        Self { version: FORMAT_VERSION, lsps: lsps.collect(), saved: now, labels }
    }

    /// The LSPs that are still alive at `now`, with their kept TLVs.
    pub fn survivors(&self, now: &Moment) -> impl Iterator<Item = (Lsp, &[u8])> {
        let (elapsed, received_ns) = (now.seconds_since(&self.saved), now.monotonic_ns);
        self.lsps.iter().filter_map(move |saved| {
            let SavedLsp { level, instance, topology, lsp_id, sequence, checksum, flags, .. } =
                *saved;
            let lifetime =
                u64::from(saved.lifetime).checked_sub(elapsed).filter(|&left| left > 0)? as u16;
            let key = LspKey { database: DatabaseId::new(level, instance, topology), lsp_id };
            Some((
                Lsp {
                    key,
                    sequence,
                    checksum,
                    lifetime,
                    flags,
                    marks: if saved.links { mark::LINKS } else { 0 },
                    ..Lsp::arriving(trust::UNCONFIRMED, received_ns)
                },
                &saved.tlvs[..],
            ))
        })
    }

    /// Replaces the file in one step: a crash leaves the old state or the new.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        let temporary = folder.join(TEMPORARY_NAME);
        let mut packer =
            BufWriter::new(GzEncoder::new(File::create(&temporary)?, Compression::fast()));
        serde_json::to_writer(&mut packer, self)?;
        packer.into_inner()?.finish()?.sync_all()?;
        fs::rename(&temporary, folder.join(FILE_NAME))?;
        File::open(folder)?.sync_all()
    }

    /// `None` if nothing was saved. A file that is unusable is set aside.
    pub fn read(folder: &Path) -> Result<Result<Option<Self>, Damage>> {
        let path = folder.join(FILE_NAME);
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Ok(None)),
            file => file.with_context(|| {
                format!("cannot read {}; check its permissions", path.display())
            })?,
        };
        Self::parse(file).map(|saved| Ok(Some(saved))).or_else(|error| {
            let set_aside_as = set_aside(&path).with_context(|| {
                format!("{} is damaged and cannot be renamed; remove it", path.display())
            })?;
            Ok(Err(Damage { cause: error.to_string(), set_aside_as }))
        })
    }

    fn parse(file: File) -> Result<Self> {
        let mut text = Vec::new();
        GzDecoder::new(BufReader::new(file)).take(MAX_LEN).read_to_end(&mut text)?;
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(&text)?;
        ensure!(
            version == FORMAT_VERSION,
            "its format is {version}, not {FORMAT_VERSION}; a newer isis-xdp may have written it"
        );
        let saved: Self = serde_json::from_slice(&text)?;
        ensure!(
            saved.lsps.iter().all(|lsp| lsp.tlvs.len() <= MAX_PDU_LEN),
            "an LSP is longer than {MAX_PDU_LEN} octets"
        );
        Ok(saved)
    }
}

pub struct Damage {
    pub cause: String,
    pub set_aside_as: PathBuf,
}

/// Shows at start-up what would otherwise come to light only at the first save.
pub fn check_writable(folder: &Path) -> io::Result<()> {
    let temporary = folder.join(TEMPORARY_NAME);
    fs::write(&temporary, [0]).and(fs::remove_file(&temporary))
}

fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_secs();
    let aside = path.with_file_name(format!("{FILE_NAME}.damaged-{seconds}"));
    fs::rename(path, &aside).map(|()| aside)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moment(boot_id: &str, uptime: u64, unix_seconds: u64) -> Moment {
        Moment { boot_id: boot_id.to_owned(), monotonic_ns: uptime * SECOND, unix_seconds }
    }

    #[test]
    fn a_stepped_wall_clock_does_not_age_or_rejuvenate_lsps() {
        let saved = moment("first", 1000, 50_000);
        assert_eq!(moment("first", 1010, 99_000).seconds_since(&saved), 10);
        assert_eq!(moment("first", 1010, 7).seconds_since(&saved), 10);
        assert_eq!(moment("second", 20, 50_300).seconds_since(&saved), 300);
        assert_eq!(moment("second", 20, 7).seconds_since(&saved), 20);
    }
}
