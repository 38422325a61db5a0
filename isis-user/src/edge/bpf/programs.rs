//! Loading the kernel programs, and running the daemon's commands in the kernel.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, Map, MapData},
    programs::{Program, ProgramError, ProgramFd},
};
use aya_log::EbpfLogger;
use isis_common::{
    counters::Reason,
    layout::{
        capacity,
        lsp::{Lsp, LspKey},
        messages::{Command, command},
        probes,
    },
};

use super::{pins::PINNED, sys};
use crate::model::{config::Capacity, time::Nanos};

/// 1 wherever we do not know that the verifier allows misaligned loads from a packet.
const NEEDS_ALIGNMENT: u8 = !cfg!(any(target_arch = "x86_64", target_arch = "aarch64")) as u8;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("KERNEL_OBJECT"));

pub type KernelLog = EbpfLogger<&'static dyn log::Log>;

/// Fixed when the programs are loaded, so that a feature that is off costs nothing.
pub struct Settings {
    pub capacity: Capacity<u32>,
    pub keyed_levels: u8,
    pub diagnostics: bool,
    /// How many routes there may be.
    pub routes: u32,
    pub probe_ports: Option<ProbePorts>,
}

impl Settings {
    /// Without keys nothing is queued, and the ring is a single page.
    pub fn unverified_bytes(&self) -> u32 {
        if self.keyed_levels == 0 { 1 } else { capacity::UNVERIFIED_BYTES as u32 }
    }
}

/// The UDP ports at which echoes, replies and requests arrive; 0 for what is off.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ProbePorts {
    pub echo: u16,
    /// The first of `SENDER_PORTS`.
    pub sender: u16,
    pub reflector: u16,
    /// What our own probes carry; 0 if the host sends none.
    pub token: u64,
}

pub struct Programs {
    ebpf: Ebpf,
    /// Whether ports get the programs that also know probes.
    pub has_probes: bool,
}

impl Programs {
    /// Uses the maps pinned in `folder`, and makes and pins those that are not there.
    pub fn open(folder: &Path, settings: &Settings) -> Result<Self> {
        let log_level = if settings.diagnostics { u8::MAX } else { 0 };
        let burst: u64 =
            settings.capacity.named().iter().map(|&(_, entries)| 2 * u64::from(entries)).sum();
        let slots = settings.routes.clamp(1, capacity::ROUTES as u32).next_power_of_two();
        let (mut loader, mask) = (EbpfLoader::new(), slots - 1);
        loader
            .btf(None)
            .map_max_entries("unverified", settings.unverified_bytes())
            .map_max_entries("recent", slots)
            .override_global("RECENT_MASK", &mask, true)
            .override_global("BURST_RECORDS", &burst, true)
            .override_global("NEEDS_ALIGNMENT", &NEEDS_ALIGNMENT, true)
            .override_global("KEYED_LEVELS", &settings.keyed_levels, true)
            .override_global(aya_log::LEVEL, &log_level, true);
        for name in PINNED {
            loader.map_pin_path(name, folder.join(name));
        }
        for (name, entries) in settings.capacity.named() {
            loader.map_max_entries(name, entries);
        }
        if let Some(ports) = &settings.probe_ports {
            loader
                .override_global("ECHO_PORT", &ports.echo, true)
                .override_global("TOKEN", &ports.token, true)
                .map_max_entries("overheard", probes::OVERHEARD_BYTES as u32)
                .override_global("SENDER_PORT", &ports.sender, true)
                .override_global("REFLECTOR_PORT", &ports.reflector, true)
                .map_max_entries("endpoints", probes::ENDPOINTS as u32)
                .map_max_entries("recent_ends", probes::RECENT_ENDPOINTS as u32)
                .map_max_entries("returns", probes::RETURNS_BYTES as u32)
                .map_max_entries("reflections", probes::MAX_MEMBERS as u32)
                .map_max_entries("diversions", probes::DIVERSIONS as u32);
        }
        let ebpf = loader.load(OBJECT).context(
            "cannot create the BPF maps; check the [capacity] table and the memory limit",
        )?;
        Ok(Self { ebpf, has_probes: settings.probe_ports.is_some() })
    }

    /// Another handle on a map that is not pinned.
    pub(super) fn map(&self, name: &str) -> Result<MapData> {
        match self.ebpf.map(name) {
            Some(Map::Array(data) | Map::HashMap(data) | Map::RingBuf(data)) => {
                Ok(MapData::from_fd(data.fd().as_fd().try_clone_to_owned()?)?)
            }
            _ => bail!("the kernel object has no map {name}"),
        }
    }

    pub fn take_log(&mut self) -> Result<KernelLog> {
        Ok(EbpfLogger::init(&mut self.ebpf)?)
    }

    pub fn recent_version(&self) -> Result<RecentVersion> {
        Ok(RecentVersion(Map::Array(self.map("recent_version")?).try_into()?))
    }

    /// Programs are verified when first needed; most hosts need two.
    fn load(&mut self, name: &str) -> Result<&mut Program> {
        let program = self
            .ebpf
            .program_mut(name)
            .with_context(|| format!("the kernel object has no program {name}"))?;
        let loaded = match &mut *program {
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            _ => bail!("{name} is neither an XDP nor a TC program"),
        };
        match loaded {
            Ok(()) | Err(ProgramError::AlreadyLoaded) => Ok(program),
            Err(ProgramError::LoadError { io_error, verifier_log }) => {
                let log = verifier_log.to_string();
                // Newer kernels end the log with statistics for each function.
                let lines =
                    Vec::from_iter(log.lines().filter(|line| !line.starts_with("subprog ")));
                let verdict = lines[lines.len().saturating_sub(8)..].join(" | ");
                Err(anyhow!(
                    "the kernel refused {name}: {io_error}; please report this, with the kernel's version and the verifier's last words: {verdict}"
                ))
            }
            Err(error) => Err(error).with_context(|| format!("cannot load {name}")),
        }
    }

    pub(super) fn fd(&mut self, name: &str) -> Result<BorrowedFd<'_>> {
        Ok(self.load(name)?.fd()?.as_fd())
    }

    pub fn commands(&mut self) -> Result<CommandProgram> {
        Ok(CommandProgram { program: self.load("isis_command")?.fd()?.try_clone()? })
    }
}

pub struct RecentVersion(Array<MapData, u64>);

impl RecentVersion {
    /// Makes every CPU drop its cached routes and endpoints.
    pub fn advance(&mut self) -> io::Result<()> {
        let next = self.0.get(&0, 0).map_err(io::Error::other)? + 1;
        self.0.set(0, next, 0).map_err(io::Error::other)
    }
}

/// The daemon's way into the kernel's write path.
pub struct CommandProgram {
    program: ProgramFd,
}

impl CommandProgram {
    fn run(&self, kind: u32, lsp: &Lsp, argument: u32, pdu: &[u8]) -> io::Result<()> {
        let command = Command { lsp: *lsp, kind, argument };
        sys::test_run(self.program.as_fd(), &[bytemuck::bytes_of(&command), pdu].concat())
    }

    /// Stores an LSP if it is newer, with the arrival time, trust and marks of `header`. Its
    /// checksum is not checked.
    pub fn store(&self, pdu: &[u8], header: &Lsp) -> io::Result<()> {
        self.run(command::STORE, header, 0, pdu)
    }

    pub fn age(&self, key: &LspKey, now: Nanos) -> io::Result<()> {
        self.run(command::AGE, &Lsp { key: *key, received_ns: now, ..Lsp::default() }, 0, &[])
    }

    /// Counts a PDU that the daemon refused, in the same counters that the kernel program uses.
    pub fn reject(&self, reason: Reason, offender: &Lsp, was_queued: bool) -> io::Result<()> {
        let kind = if was_queued { command::REJECT_LSP } else { command::REJECT };
        self.run(kind, offender, reason as u32, &[])
    }
}
