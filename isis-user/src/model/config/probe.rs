//! A bundle's `probe` table.

use std::{net::IpAddr, time::Duration};

use isis_common::wire::stamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum ProbeMethod {
    Echo,
    Label,
    Stamp,
    TwampLight,
}

impl ProbeMethod {
    /// Whether a reflector answers, on the member that was probed.
    pub fn is_reflected(self) -> bool {
        matches!(self, Self::Stamp | Self::TwampLight)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProbeConfig {
    pub method: ProbeMethod,
    #[serde(with = "humantime_serde")]
    pub interval: Duration,
    pub protect: bool,
    pub peer: Option<IpAddr>,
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

impl Default for ProbeConfig {
    fn default() -> Self {
        Self {
            method: ProbeMethod::Echo,
            interval: Duration::from_millis(100),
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
