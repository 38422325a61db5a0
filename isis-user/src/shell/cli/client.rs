//! Asking the daemon.

use std::{
    fmt,
    io::{BufRead, BufReader, Read},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;

use super::args::Cli;
use crate::{
    edge::{bpf::maps::Maps, clock},
    model::config::DEFAULT_LISTEN,
    shell::daemon::PIN_DIR_HEADER,
};

const TIMEOUT: Duration = Duration::from_secs(8);
/// For an answer that can also be read from the maps.
const SHORTCUT_TIMEOUT: Duration = Duration::from_millis(500);

/// Only these answers have a time limit. The others may be as long as the database, or endless.
const SHORT_ANSWERS: [&str; 3] = ["/v1/check", "/v1/bonds", "/v1/stats"];

/// The daemon has understood a question, and says why it has no answer.
#[derive(Debug)]
pub struct NoAnswer(String);

impl fmt::Display for NoAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NoAnswer {}

pub struct Client {
    address: SocketAddr,
    /// Set if the daemon at the address need not be this folder's.
    expected_pin_dir: Option<PathBuf>,
    timeout: Duration,
}

impl Client {
    /// At the address given, or the one that the daemon left in the pinned maps, or the default.
    pub fn new(cli: &Cli) -> Self {
        let maps = Maps::adopt(cli.pin_dir()).ok().flatten();
        let is_live = maps.iter().any(|maps| matches!(maps.live_status(clock::now()), Ok(Some(_))));
        let pinned = maps
            .and_then(|maps| maps.status.get(&0).ok().flatten())
            .filter(|status| status.listen_port != 0);
        let pinned = pinned.map(|status| {
            SocketAddr::new(
                Ipv6Addr::from(status.listen_address).to_canonical(),
                status.listen_port,
            )
        });
        // Another daemon may have taken the address that a dead one left.
        let is_unsure =
            cli.listen.is_none() && !is_live && (pinned.is_some() || cli.pin_dir.is_some());
        let expected_pin_dir = Some(cli.pin_dir())
            .filter(|_| is_unsure)
            .and_then(|folder| folder.canonicalize().or_else(|_| std::path::absolute(folder)).ok());
        Self {
            address: through_loopback(cli.listen.or(pinned).unwrap_or(DEFAULT_LISTEN)),
            expected_pin_dir,
            timeout: TIMEOUT,
        }
    }

    /// The daemon's answer, if one of this version serves the pinned maps and answers at once. It
    /// has the database in memory, which saves reading all the maps.
    pub fn shortcut<T: DeserializeOwned>(cli: &Cli, path: &str) -> Option<T> {
        let maps = Maps::adopt(cli.pin_dir()).ok()?.filter(|maps| !maps.is_of_earlier_layout())?;
        maps.live_status(clock::now()).ok()??;
        let expected_pin_dir = Some(cli.pin_dir().canonicalize().ok()?);
        Self { expected_pin_dir, timeout: SHORTCUT_TIMEOUT, ..Self::new(cli) }.get(path).ok()
    }

    pub fn open(&self, path: &str) -> Result<impl BufRead + use<>> {
        let address = self.address;
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_connect(Some(self.timeout));
        let response = config
            .timeout_recv_response(Some(self.timeout).filter(|_| path != "/v1/events"))
            .timeout_recv_body(Some(self.timeout).filter(|_| SHORT_ANSWERS.contains(&path)))
            .build()
            .new_agent()
            .get(format!("http://{address}{path}"))
            .call();
        let response = response.map_err(|error| anyhow!("cannot reach the daemon at {address} ({error}); start `isis-xdp run`, or give its --listen address"))?;
        if let Some(folder) = &self.expected_pin_dir {
            let is_expected = response
                .headers()
                .get(PIN_DIR_HEADER)
                .is_some_and(|header| header.as_bytes() == folder.as_os_str().as_encoded_bytes());
            ensure!(
                is_expected,
                "the daemon at {address} is not that of {}; start `isis-xdp run` there, or give its --listen address",
                folder.display()
            );
        }
        let (status, mut body) =
            (response.status(), BufReader::new(response.into_body().into_reader()));
        let mut complaint = String::new();
        if !status.is_success() {
            body.by_ref().take(1000).read_line(&mut complaint)?;
        }
        if status == hyper::StatusCode::UNPROCESSABLE_ENTITY {
            return Err(NoAnswer(complaint.trim().to_owned()).into());
        }
        ensure!(status.is_success(), "{address} answered {status}: {}", complaint.trim());
        Ok(body)
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        serde_json::from_reader(self.open(path)?)
            .context("the daemon's answer cannot be read; is it this version of isis-xdp?")
    }
}

fn through_loopback(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
