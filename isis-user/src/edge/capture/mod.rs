//! Captures: replaying a file through the same engine as the kernel's.

mod container;
mod link_layer;

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, bail};
use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use isis_common::counters::Reason;

use self::link_layer::Found;
pub use self::{container::Ending, link_layer::SUPPORTED};
use crate::{model::lsdb::Database, protocol::Pdu};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const BUFFER_LEN: usize = 1 << 16;
/// Shorter files are read before a progress bar could be seen.
const LONG_FILE: u64 = 32 << 20;

/// Replays the capture at `path`, or on standard input for `-`, calling `after_step` whenever the
/// database may have changed.
pub fn replay_path(
    path: &Path,
    database: &mut Database,
    after_step: impl FnMut(&mut Database) -> Result<()>,
) -> Result<Summary> {
    if path == Path::new("-") {
        return replay(io::stdin().lock(), database, after_step).context("standard input");
    }
    let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    let len = file.metadata().map_or(0, |metadata| metadata.len());
    // The bar draws only on a terminal.
    let bar = if len < LONG_FILE { ProgressBar::hidden() } else { ProgressBar::new(len) };
    let style = ProgressStyle::with_template("reading {bar:30} {percent}% of {total_bytes}")?;
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    replay(bar.wrap_read(file), database, after_step).with_context(|| path.display().to_string())
}

pub fn replay(
    mut input: impl Read,
    database: &mut Database,
    mut after_step: impl FnMut(&mut Database) -> Result<()>,
) -> Result<Summary> {
    let mut magic = Vec::new();
    input.by_ref().take(2).read_to_end(&mut magic)?;
    let buffered = BufReader::with_capacity(BUFFER_LEN, magic.chain(input));
    let input: Box<dyn BufRead> = if magic == GZIP_MAGIC {
        Box::new(BufReader::with_capacity(BUFFER_LEN, MultiGzDecoder::new(buffered)))
    } else {
        Box::new(buffered)
    };

    let mut summary = Summary::default();
    let ending = container::read_frames(input, |frame| {
        summary.frames += 1;
        // Stop at each expiry on the way, so that its events bear its own time.
        while database.aging().next_deadline() <= frame.time {
            let deadline = database.aging().next_deadline();
            database.advance(deadline);
            after_step(database)?;
        }
        database.advance(frame.time);
        let snapped = frame.octets.len() < frame.original_len;
        match link_layer::find_pdu(frame.link_type, frame.octets) {
            Found::UnknownLinkType => drop(summary.unknown_link_types.insert(frame.link_type)),
            Found::Nothing => summary.snapped_others += u64::from(snapped),
            Found::Pdu(pdu) => {
                summary.isis += 1;
                summary.snapped_isis +=
                    u64::from(snapped && Pdu::parse(pdu).err() == Some(Reason::Truncated));
                database.receive_pdu(pdu);
                after_step(database)?;
            }
        }
        Ok(())
    })?;
    if summary.isis == 0 && !summary.unknown_link_types.is_empty() {
        let types: Vec<String> = summary.unknown_link_types.iter().map(u32::to_string).collect();
        bail!("unknown link type {}; capture on {SUPPORTED}", types.join(", "));
    }
    Ok(Summary { ending, ..summary })
}

/// What a capture held, and what of it could not be used.
#[derive(Default)]
pub struct Summary {
    pub frames: u64,
    pub isis: u64,
    pub snapped_isis: u64,
    pub snapped_others: u64,
    pub unknown_link_types: BTreeSet<u32>,
    pub ending: Ending,
}
