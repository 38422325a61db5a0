//! Starting and stopping, in an order that a crash may interrupt anywhere.

use std::{
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    time::SystemTime,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use isis_common::layout::{self, daemon::Status};
use tracing::info;

use super::{
    Daemon,
    events::Events,
    http, inbox,
    kernel_lsdb::KernelLsdb,
    ports::{
        self, Ports,
        monitor::{Doorbell, Monitor},
    },
    probes::{Probes, Reservation},
    punt::PuntQueues,
    saver::{self, Saver},
    speaker::SpeakerIo,
    steering::Steering,
    systemd::{self, Watchdog},
};
use crate::{
    decision::finding::Condition,
    edge::{
        bpf::{
            maps::{Maps, open_ring, retire_if_smaller},
            pins::PinFolder,
            preflight,
            programs::{Programs, Settings},
            upgrade::Upgrade,
        },
        clock,
        netlink::InterfaceReader,
    },
    model::{
        config::{Capacity, Config, SteeringConfig},
        interface::Interfaces,
        mirror::OtherUse,
        neighbors::Neighbors,
        time,
        topology::Topology,
    },
    presentation::{
        finding::host::{NO_BOND_YET, no_mirror},
        text::{count, printable},
    },
};

/// The status of maps that are whole, and that no daemon is serving.
const NO_DAEMON: Status = Status {
    layout_version: layout::VERSION,
    listen_port: 0,
    compared: 0,
    listen_address: [0; 16],
    updated_ns: 0,
    missing_lsps: 0,
    outdated_lsps: 0,
};

pub struct Options {
    pub pin_dir: PathBuf,
    pub keep: bool,
    pub verbose: bool,
    /// If set, no HTTP is served and no signal is handled. The receiver gets the way into the
    /// daemon's loop instead.
    pub embedder: Option<mpsc::Sender<inbox::InboxSender>>,
}

pub fn run(config: &Config, options: &Options) -> Result<()> {
    let mut reader =
        InterfaceReader::new(config).context("cannot follow the interfaces over netlink")?;
    let links = reader.read().context("cannot read the interfaces")?;
    if let Some(name) = config
        .required_interfaces()
        .find(|name| !config.wait && !links.has(name) && !config.declares(name))
    {
        bail!(
            "interface {} does not exist; see `ip link` for the names, or add --wait if it comes later",
            printable(name)
        );
    }
    refuse_false_mirrors(config, &links, &options.pin_dir)?;
    preflight::check_capabilities(config.speaker.is_some() || config.probes().next().is_some())?;
    preflight::check_kernel()?;

    let folder = Arc::new(PinFolder::create(&options.pin_dir)?);
    folder.refuse_foreign_maps()?;
    let pinned = Maps::adopt(folder.path())?.map(|maps| inherited_capacity(config, &maps));
    let mut daemon = match start(config, options, &folder, pinned, (reader, links)) {
        Ok(daemon) => daemon,
        // What an earlier run left is not ours to destroy by failing.
        Err(error) if pinned.is_some() => return Err(error),
        Err(error) => return Err(error).inspect_err(|_| drop(ports::detach(&folder))),
    };
    // A failure here is a crash: the program stays attached.
    daemon.serve()?;
    if let Some(probes) = daemon.probes.take() {
        probes.stop(options.keep);
    }
    daemon.kernel.follow(clock::now())?;
    daemon.kernel.maps.status.insert(&0, NO_DAEMON)?;
    let saved = daemon.saver.map_or(Ok(()), |saver| {
        saver.save_now(daemon.kernel.aging.lsdb(), daemon.steering.as_ref())
    });
    let ports = daemon.ports.stop();
    saved.and(ports.and_then(if options.keep { Ports::keep } else { Ports::remove }))
}

/// The rules that concern the file and the flags together.
pub fn check_config(config: &Config) -> Result<()> {
    for (code, _) in config.ignored() {
        refuse_unknown_code(code)?;
    }
    config.mirror_in_use().map_or(Ok(()), |name| refuse_mirror(name, &OtherUse::Configured))
}

fn refuse_unknown_code(code: &str) -> Result<()> {
    let codes = Condition::CODES.concat();
    let nearest = codes.iter().min_by_key(|known| strsim::levenshtein(known, code));
    match nearest {
        Some(&nearest) if nearest != code => bail!(
            "`ignore` has {code:?}, which is no finding's code; did you mean \"{nearest}\"? `isis-xdp check --json` shows the codes"
        ),
        _ => Ok(()),
    }
}

fn refuse_mirror(name: &str, other_use: &OtherUse) -> Result<()> {
    let words = no_mirror(name, other_use);
    bail!("{}, and --mirror would drop all that it receives; use -i", printable(&words))
}

/// A port that an earlier run still has may be dropping its frames, which only starting will end.
fn refuse_false_mirrors(config: &Config, links: &Interfaces, pin_dir: &Path) -> Result<()> {
    for (ifindex, other_use) in Topology::new(config, links).mirrors {
        if let Some(other_use) = other_use.filter(|_| !ports::is_left_on(pin_dir, ifindex)) {
            return refuse_mirror(&links.by_index[&ifindex].name, &other_use);
        }
    }
    Ok(())
}

/// An upgrade makes new maps, and links take more `octets` than layout 1 was sized for.
fn inherited_capacity(config: &Config, maps: &Maps) -> Capacity<u32> {
    let mut capacity = maps.capacity();
    if maps.is_of_earlier_layout() {
        let least = config.capacity.octets.unwrap_or(Capacity::DEFAULT.octets);
        capacity.octets = capacity.octets.max(least);
    }
    capacity
}

/// The capacities to use, given those of any maps that are pinned.
fn capacity(
    config: &Config,
    pinned: Option<Capacity<u32>>,
    folder: &PinFolder,
) -> Result<Capacity<u32>> {
    let wanted = config.capacity.or(pinned.unwrap_or(Capacity::DEFAULT));
    for ((name, wanted), (_, pinned)) in
        wanted.named().into_iter().zip(pinned.unwrap_or(wanted).named())
    {
        ensure!(
            wanted == pinned,
            "capacity.{name} is {wanted}, but the pinned map holds {pinned} and was left untouched; set it back, or run `isis-xdp detach --pin-dir {}` first (a state folder keeps the database)",
            folder.path().display()
        );
    }
    Ok(wanted)
}

fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| match error.kind() {
        std::io::ErrorKind::AddrInUse => anyhow!(
            "cannot listen on {address}: the port is already in use; stop what has it, or choose another with --listen"
        ),
        _ => anyhow!("cannot listen on {address}: {error}; choose another address with --listen"),
    })
}

fn start<'a>(
    config: &'a Config,
    options: &Options,
    folder: &Arc<PinFolder>,
    pinned: Option<Capacity<u32>>,
    (reader, links): (InterfaceReader, Interfaces),
) -> Result<Daemon<'a>> {
    let reservation = Reservation::new(config)?;
    let settings = Settings {
        capacity: capacity(config, pinned, folder)?,
        keyed_levels: config.keys.keyed_levels(),
        diagnostics: options.verbose,
        routes: config.steering.as_ref().map_or(
            0,
            |SteeringConfig { from, labels: [first, last] }| {
                (last - first + 1).saturating_mul(from.len() as u32)
            },
        ),
        probe_ports: reservation.as_ref().map(|reservation| reservation.ports),
    };
    let (sender, inbox) = inbox::channel()?;
    let events = Events::new();
    let doorbell = Doorbell::new()?;
    let mut listen = SocketAddr::from(([0; 4], 0));
    if let Some(embedder) = &options.embedder {
        let _ = embedder.send(sender.clone());
    } else {
        let listener = bind(config.listen)?;
        listen = listener.local_addr()?;
        let (sender, stream) = (sender.clone(), events.stream.clone());
        http::spawn(listener, folder.path(), sender, doorbell.clone(), stream)?;
    }
    let open = |folder| Saver::open(folder, time::nanos(config.save_interval), clock::now());
    let (saver, saved) = config.state_dir.as_deref().map(open).transpose()?.unzip();
    let saved = saved.flatten();

    if pinned.is_none() {
        ports::clear(folder).context("cannot clear what an unfinished start-up left")?;
    }
    let mut upgrade =
        Upgrade::begin(folder.path()).context("cannot take over the earlier release's maps")?;
    let retired = retire_if_smaller(folder.path(), "unverified", settings.unverified_bytes())?;
    let mut programs = Programs::open(folder.path(), &settings)?;
    let kernel_log = options.verbose.then(|| programs.take_log()).transpose()?;
    let (maps, commands) = (Maps::open(folder.path())?, programs.commands()?);
    match (&mut upgrade, &saved) {
        (Some(upgrade), _) => upgrade.copy_lsps(&commands)?,
        (None, Some(saved)) if pinned.is_none() => saver::restore(saved, &commands)?,
        _ => {}
    }
    // Only now are new maps fit to adopt, and only from now on is anything attached.
    maps.status.insert(&0, NO_DAEMON)?;
    let labels = saved.map(|saved| saved.labels).unwrap_or_default();
    let steering = config
        .steering
        .as_ref()
        .map(|steering| -> Result<Steering> {
            Ok(Steering::new(steering, &maps, programs.recent_version()?, labels, clock::now())?)
        })
        .transpose()?;
    if steering.is_none() {
        maps.routes.entries()?.iter().try_for_each(|(key, _)| maps.routes.remove(key))?;
    }
    let ring = |name| open_ring(folder.path(), name);
    let unverified = retired.into_iter().chain([ring("unverified")?]).collect();
    let punt = PuntQueues { unverified, control: ring("control")? };
    let kernel = KernelLsdb::new(maps, commands, ring("changes")?, ring("refreshes")?)?;
    if pinned.is_some() {
        info!(
            "adopted the maps in {}, with {}",
            folder.path().display(),
            count(kernel.aging.lsdb().lsps().len() as u64, "LSP")
        );
    }
    let speaker_io = SpeakerIo::new(config, kernel.aging.lsdb(), clock::now());
    let topology = Topology::new(config, &links);
    let probes = reservation
        .map(|reserved| Probes::start(config, reserved, &mut programs, folder))
        .transpose()?;
    // Before any port gets the program, and by the clock that the program stamps frames with. A frame
    // that comes while this daemon runs must never seem to be from before it.
    let listening_since = clock::coarse_now();
    let ports = Ports::start(config, folder, programs, &topology)?;

    let mut daemon = Daemon {
        config,
        started: SystemTime::now(),
        listen,
        inbox,
        kernel,
        punt,
        kernel_log,
        ports: Monitor::spawn(config, ports, (reader, links), doorbell, sender)?,
        watchdog: Watchdog::new(),
        topology,
        neighbors: Neighbors::new(listening_since),
        bonds: Vec::new(),
        findings: Default::default(),
        speaker_io,
        steering,
        probes,
        measurements: Default::default(),
        events,
        saver,
        completeness: Default::default(),
        status_written: 0,
        status_due: 0,
        review_due: 0,
    };
    if let Some(upgrade) = upgrade {
        upgrade.finish(&daemon.kernel.commands, &daemon.kernel.maps)?;
        daemon.kernel.reload()?;
        info!("the maps were of an earlier layout, and are now of layout {}", layout::VERSION);
    }
    daemon.step(clock::now())?;
    systemd::ready();
    if options.embedder.is_none() {
        info!("serving http://{listen}/metrics");
    }
    if config.watches_every_bond() && daemon.bonds.is_empty() {
        info!("{NO_BOND_YET}");
    }
    if settings.keyed_levels != 0 {
        info!(
            "keys are set: new LSPs are stored only while this daemon runs, and wait in a bounded queue while it does not"
        );
    }
    release_free_memory();
    Ok(daemon)
}

/// Loading parses the kernel's BTF, and glibc would keep the megabytes that it took.
fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only returns free pages to the kernel.
    unsafe {
        libc::malloc_trim(0);
    }
}
