//! A bundle's `probe` table.

use std::{net::IpAddr, time::Duration};

use isis_common::wire::stamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum ProbeMethod {
    /// Echoes where the router returns them, and otherwise what `Ping` sends.
    Auto,
    /// ICMP echo requests to neighbours, or else ARP or neighbour solicitations.
    Ping,
    Echo,
    Label,
    Stamp,
    TwampLight,
}

impl ProbeMethod {
    /// Whether other machines on the link may be asked, besides the router.
    pub fn asks_neighbors(self) -> bool {
        matches!(self, Self::Auto | Self::Ping)
    }

    /// Whether a reflector answers.
    pub fn is_reflected(self) -> bool {
        matches!(self, Self::Stamp | Self::TwampLight)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProbeConfig {
    pub method: ProbeMethod,
    #[serde(with = "humantime_serde")]
    pub interval: Option<Duration>,
    pub protect: bool,
    pub peer: Option<IpAddr>,
    /// The source address of echoes, if that is to differ from their destination.
    pub source: Option<IpAddr>,
    /// The reflector's.
    pub port: u16,
    /// These four are for what the speaker advertises (RFC 8570 section 5).
    #[serde(with = "humantime_serde")]
    pub average_over: Duration,
    #[serde(with = "humantime_serde")]
    pub advertise_every: Duration,
    #[serde(with = "humantime_serde")]
    pub anomalous_delay: Option<Duration>,
    pub anomalous_loss_percent: f64,
}

impl ProbeConfig {
    /// The time between rounds to a peer that can bear the full rate.
    pub fn full_rate_interval(&self) -> Duration {
        self.interval.unwrap_or(Duration::from_millis(100))
    }

    /// The time between rounds to a peer that answers in its CPU.
    pub fn slow_interval(&self) -> Duration {
        self.full_rate_interval().max(Duration::from_secs(1))
    }
}

impl Default for ProbeConfig {
    fn default() -> Self {
        Self {
            method: ProbeMethod::Auto,
            interval: None,
            source: None,
            protect: false,
            peer: None,
            port: stamp::PORT,
            average_over: Duration::from_secs(30),
            advertise_every: Duration::from_secs(120),
            anomalous_delay: None,
            anomalous_loss_percent: 1.0,
        }
    }
}
