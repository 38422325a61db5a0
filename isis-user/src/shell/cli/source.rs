//! Where `show` gets the database: a capture, the pinned maps, or failing those the daemon.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use isis_common::ids::SystemId;

use super::{
    args::{CaptureArgs, Cli, ShowArgs, Subject},
    client::Client,
    is_caused_by, tell,
};
use crate::{
    edge::{
        bpf::maps::Maps,
        capture::{self, Summary},
        clock, config_file,
    },
    model::{
        config::Capacity,
        lsdb::{AgingLsdb, Database, Link, Lsdb, Member, csnp::Completeness},
        statistics::ReceiveCounters,
        time::Nanos,
    },
    presentation::{
        capture::{refusal, warnings},
        rows::{self, BundleRow, LspRow},
        stats::Stats,
    },
    protocol::auth::Keys,
};

/// How long to keep trying for a whole version of an LSP that is being flooded without pause.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Local {
    pub lsdb: Arc<Lsdb>,
    /// The routers whose hellos are in a capture. The maps hold no hellos.
    pub heard: Vec<SystemId>,
    now: Nanos,
    receive_counters: ReceiveCounters,
    completeness: Completeness,
    capacity: Option<Capacity<u32>>,
}

pub enum DatabaseSource {
    Local(Box<Local>),
    Daemon(Client),
}

type Rows<'a, T> = Result<Box<dyn Iterator<Item = T> + 'a>>;

/// Refuses captures that gave no result, and tells what was skipped in the others.
pub fn report(summary: &Summary) -> Result<()> {
    if let Some(cause) = refusal(summary) {
        bail!(cause);
    }
    for warning in warnings(summary) {
        tell("warning", &warning);
    }
    Ok(())
}

impl CaptureArgs {
    pub fn paths(&self) -> Option<Vec<PathBuf>> {
        (!self.capture.is_empty()).then(|| [&self.capture[..], &self.more_captures].concat())
    }

    fn keys(&self) -> Result<Keys> {
        Ok(config_file::load(self.config.as_deref())?.keys)
    }

    /// An empty database with the configuration's keys.
    pub fn database(&self) -> Result<Database> {
        Ok(Database::with_keys(self.keys()?))
    }
}

impl DatabaseSource {
    pub fn open(cli: &Cli, ShowArgs { input, subject, .. }: &ShowArgs) -> Result<Self> {
        if let Some(paths) = input.paths() {
            let keys = input.keys()?;
            let (mut database, summary) = capture::read(&paths, || {
                let mut database = Database::with_keys(keys.clone());
                if *subject == Subject::Lsps {
                    database.skip_members();
                }
                database
            })?;
            report(&summary)?;
            database.finish();
            let (lsdb, now, receive_counters, completeness) = (
                database.aging().lsdb().clone(),
                database.now(),
                database.receive_counters(),
                database.completeness(),
            );
            return Ok(Self::Local(Box::new(Local {
                lsdb,
                heard: database.heard(),
                now,
                receive_counters,
                completeness,
                capacity: None,
            })));
        }
        let folder = cli.pin_dir().display();
        let problem = match Maps::adopt(cli.pin_dir()) {
            Ok(Some(maps)) => {
                return Ok(Self::Local(Box::new(
                    read_maps(&maps)
                        .with_context(|| format!("cannot read the maps in {folder}"))?,
                )));
            }
            Ok(None) => format!(
                "nothing is pinned in {folder} and no daemon answers; start `isis-xdp run -i IFACE`, or read a capture with -r"
            ),
            Err(error) if is_caused_by(&error, io::ErrorKind::PermissionDenied) => {
                format!("permission denied for {folder}, and no daemon answers; run as root (sudo)")
            }
            Err(error) => return Err(error),
        };
        // The maps are out of sight without privilege, and under `ip netns exec`, which hides bpffs.
        let client = Client::new(cli);
        if client.open("/v1/bonds").is_err() {
            bail!(problem);
        }
        Ok(Self::Daemon(client))
    }

    pub fn members(&self) -> Rows<'_, Member> {
        self.rows("/v1/members", |local| local.lsdb.members())
    }

    pub fn bundles(&self) -> Rows<'_, BundleRow> {
        self.rows("/v1/bundles", |local| rows::bundles(&local.lsdb))
    }

    pub fn links(&self) -> Rows<'_, Link> {
        self.rows("/v1/links", |local| local.lsdb.links())
    }

    pub fn lsps(&self) -> Rows<'_, LspRow> {
        self.rows("/v1/lsps", |local| rows::lsps(&local.lsdb, local.now))
    }

    fn rows<'a, I: Iterator<Item: serde::de::DeserializeOwned> + 'a>(
        &'a self,
        path: &str,
        of: impl FnOnce(&'a Local) -> I,
    ) -> Rows<'a, I::Item> {
        Ok(match self {
            Self::Local(local) => Box::new(of(local)),
            Self::Daemon(client) => Box::new(client.get::<Vec<I::Item>>(path)?.into_iter()),
        })
    }

    pub fn stats(&self) -> Result<Stats> {
        match self {
            Self::Local(local) => Ok(Stats::new(
                &local.lsdb,
                &local.receive_counters,
                local.completeness,
                local.capacity,
                local.now,
            )),
            Self::Daemon(client) => client.get("/v1/stats"),
        }
    }
}

fn read_maps(maps: &Maps) -> io::Result<Local> {
    let (mut view, mut whole) = (AgingLsdb::default(), Ok(()));
    maps.read_lsps(
        PATIENCE,
        |_| true,
        |held| match held {
            Ok(held) => view.apply(held),
            Err(error) => whole = Err(error),
        },
    )?;
    whole?;
    // With no daemon to do it, the maps still hold what has expired.
    let now = clock::now();
    view.advance(now, |_| ());
    let status = maps.live_status(now)?;
    if status.is_some() {
        view.set_unreachable(maps.read_unreachable()?);
    }
    let status = status.unwrap_or_default();
    let completeness =
        Completeness::new(status.compared != 0, status.missing_lsps, status.outdated_lsps);
    Ok(Local {
        lsdb: view.lsdb().clone(),
        heard: Vec::new(),
        now,
        receive_counters: maps.receive_counters()?,
        completeness,
        capacity: Some(maps.capacity()),
    })
}
