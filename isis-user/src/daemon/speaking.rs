//! The speaker's I/O: its sockets on one side, the host's bundles and the database on the other.

use std::os::fd::BorrowedFd;

use isis_common::{
    layout::lsp::{DatabaseId, trust},
    wire::ethernet::Mac,
};
use tracing::warn;

use super::{Load, warn_on_failure};
use crate::{
    clock::Nanos,
    config::Config,
    database::{Lsdb, Router},
    kernel::programs::Commander,
    reconcile::World,
    speaker::{Action, Speaker, advertise::Advertiser, socket::Sockets},
    steering::Steering,
};

pub struct Speaking {
    pub speaker: Speaker,
    advertiser: Advertiser,
    sockets: Option<Sockets>,
    mac: Mac,
}

impl Speaking {
    /// `None` unless a speaker is configured.
    pub fn new(config: &Config, lsdb: &Lsdb, now: Nanos) -> Option<Self> {
        let speaker = config.speaker.as_ref()?;
        let us =
            Router { database: DatabaseId::standard(speaker.level), system: speaker.net.system };
        let advertised = lsdb
            .lsps_of(us)
            .filter_map(|held| held.contents.as_ref())
            .flat_map(|contents| &contents.members);
        Some(Self {
            speaker: Speaker::new(
                speaker,
                &config.keys,
                config.steering.as_ref().map(|steering| steering.labels),
                lsdb,
                now,
            ),
            advertiser: Advertiser::new(
                advertised.map(|member| (member.link_id, member.neighbor)),
                now,
            ),
            sockets: None,
            mac: Mac::default(),
        })
    }

    pub fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().flat_map(Sockets::fds)
    }

    pub fn deadline(&self, now: Nanos) -> Nanos {
        self.speaker.deadline().min(self.advertiser.deadline(now))
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.advertiser.without_neighbor.iter().map(|name| {
            format!(
                "{name} is not advertised, since its neighbour is not known; set `neighbor` for it"
            )
        })
    }

    pub fn step(
        &mut self,
        world: World<'_>,
        steering: Option<&Steering>,
        commander: &Commander,
        now: Nanos,
    ) -> Load {
        let link = world.topology.speaker_link.as_ref();
        if self.sockets.as_ref().map(|sockets| sockets.ifindex) != link.map(|link| link.index) {
            self.sockets = link.and_then(|link| {
                Sockets::open(link.index)
                    .inspect_err(|error| {
                        warn!("cannot open a packet socket on {}: {error}", link.name)
                    })
                    .ok()
            });
        }
        self.mac = link.and_then(|link| link.mac).unwrap_or_default();
        self.speaker.set_link(link, now);

        let mut taken = 0;
        if let Some(sockets) = &self.sockets {
            sockets.receive(Load::BATCH, |pdu| {
                taken += 1;
                self.speaker.receive(pdu, world.lsdb, now);
            });
        }
        let sids_of =
            |link_id| steering.map(|steering| steering.sids_of(link_id)).unwrap_or_default();
        self.speaker.set_bundles(self.advertiser.bundles(
            world,
            self.speaker.adjacent_to(),
            sids_of,
            now,
        ));
        for action in self.speaker.poll(world.lsdb, now) {
            match action {
                Action::Send(pdu) => self.send(&pdu),
                Action::Store(pdu) => warn_on_failure(commander.store(&pdu, trust::VERIFIED, now)),
            }
        }
        Load::of(taken)
    }

    pub fn goodbye(&mut self) {
        if let Some(hello) = self.speaker.goodbye() {
            self.send(&hello);
        }
    }

    /// A PDU that is not sent is no worse than one that is lost, and the protocol mends both.
    fn send(&self, pdu: &[u8]) {
        if let Some(Err(error)) = self.sockets.as_ref().map(|sockets| sockets.send(self.mac, pdu)) {
            warn!("the speaker could not send a PDU: {error}");
        }
    }
}
