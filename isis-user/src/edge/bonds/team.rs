//! A team device. The kernel's `team` netlink family tells its mode and which ports are in use.
//! LACP runs in teamd, which is asked over its control socket.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    path::Path,
};

use serde_json::Value;
use socket2::Type;

use super::socket;
use crate::{
    edge::netlink::{family::Family, request::Attributes},
    model::{
        host_bond::{Driver, DriverPort, HostBond, LacpPartner},
        interface::{BondMode, IfIndex, Interface, Lacp, LacpState},
        port_state::PortState,
    },
};

// From linux/if_team.h.
const TEAM_CMD_OPTIONS_GET: u8 = 2;
const TEAM_ATTR_TEAM_IFINDEX: u16 = 1;
const TEAM_ATTR_LIST_OPTION: u16 = 2;
const TEAM_ATTR_OPTION_NAME: u16 = 1;
const TEAM_ATTR_OPTION_DATA: u16 = 4;
const TEAM_ATTR_OPTION_PORT_IFINDEX: u16 = 6;

const TEAMD_FOLDER: &str = "/var/run/teamd";
/// The state of one port takes about 1.5 kB.
const LONGEST_TEAMD_REPLY: usize = 128 * 1024;

/// An option's name and, for the option of a port, that port.
type OptionKey = (Vec<u8>, Option<IfIndex>);

/// Each option's data. An option that is `false` has none.
struct TeamOptions(BTreeMap<OptionKey, Option<Vec<u8>>>);

impl TeamOptions {
    fn read(team: IfIndex) -> io::Result<Self> {
        let replies =
            Family::open("team")?.ask(TEAM_CMD_OPTIONS_GET, TEAM_ATTR_TEAM_IFINDEX, team)?;
        let lists =
            replies.iter().map(|reply| Family::attributes(reply).nested(TEAM_ATTR_LIST_OPTION));
        let entry = |option: Attributes<'_>| {
            let name = option.text(TEAM_ATTR_OPTION_NAME)?.to_vec();
            let data = option.octets(TEAM_ATTR_OPTION_DATA).map(<[u8]>::to_vec);
            Some(((name, option.value(TEAM_ATTR_OPTION_PORT_IFINDEX)), data))
        };
        Ok(Self(lists.flat_map(Attributes::items).filter_map(entry).collect()))
    }

    fn data(&self, name: &str, port: Option<IfIndex>) -> Option<&[u8]> {
        self.0.get(&(name.into(), port))?.as_deref()
    }

    fn mode(&self) -> Option<BondMode> {
        match self.data("mode", None)?.strip_suffix(&[0])? {
            b"activebackup" => Some(BondMode::ActiveBackup),
            b"loadbalance" => Some(BondMode::Xor),
            b"roundrobin" | b"random" => Some(BondMode::RoundRobin),
            b"broadcast" => Some(BondMode::Broadcast),
            _ => None,
        }
    }

    /// Of a port that has carrier.
    fn state_of(&self, port: IfIndex) -> PortState {
        let is_set = |name| self.data(name, Some(port)).is_some();
        let is_active = self.data("activeport", None) == Some(&port.0.to_ne_bytes());
        match self.mode() {
            Some(BondMode::ActiveBackup) if is_active => PortState::Usable,
            // teamd's link watch gives its opinion by these two options.
            _ if is_set("user_linkup_enabled") && !is_set("user_linkup") => PortState::MiiDown,
            Some(BondMode::ActiveBackup) => PortState::Standby,
            Some(_) if is_set("enabled") => PortState::Usable,
            _ => PortState::NotDistributing,
        }
    }
}

/// If the team cannot be read, it has no mode, and only the carrier of its ports is known.
pub fn read(device: &Interface, members: &[Interface]) -> (HostBond, Option<io::Error>) {
    let options = TeamOptions::read(device.index);
    let mode = options.as_ref().ok().and_then(TeamOptions::mode);
    // To the kernel, LACP is `loadbalance` with ports that teamd enables and disables.
    let lacp_state = (mode == Some(BondMode::Xor)).then(|| lacp_state_of(device)).flatten();
    let port = |member: &Interface| {
        let runner = lacp_state.as_ref().map(|state| &state["ports"][&member.name]["runner"]);
        DriverPort {
            name: member.name.clone(),
            index: Some(member.index),
            state: match (PortState::of(member, Some(device)), &options) {
                (PortState::Usable, Ok(options)) => options.state_of(member.index),
                (state, _) => state,
            },
            lacp: runner.and_then(lacp_in),
            partner: runner.and_then(partner_in),
        }
    };
    let bond = HostBond {
        name: device.name.clone(),
        driver: Driver::Team,
        device: Some(device.index),
        mode: if lacp_state.is_some() { Some(BondMode::Lacp) } else { mode },
        members: members.iter().map(port).collect(),
        ..HostBond::default()
    };
    (bond, options.err())
}

/// What `teamdctl NAME state dump` prints, if teamd answers and runs LACP on this team.
fn lacp_state_of(team: &Interface) -> Option<Value> {
    let path = Path::new(TEAMD_FOLDER).join(format!("{}.sock", team.name));
    let mut socket = socket::connect(&path, Type::SEQPACKET).ok()?;
    socket.send(b"REQUEST\nStateDump\n").ok()?;
    let mut reply = vec![0; LONGEST_TEAMD_REPLY];
    let length = socket.read(&mut reply).ok()?;
    let state: Value =
        serde_json::from_slice(reply[..length].strip_prefix(b"REPLY_SUCCESS\n")?).ok()?;
    // A team of another network namespace may have the same name.
    let is_this_team = state["team_device"]["ifinfo"]["ifindex"] == team.index.0;
    (is_this_team && state["setup"]["runner_name"] == "lacp").then_some(state)
}

fn number<T: TryFrom<u64>>(value: &Value) -> Option<T> {
    value.as_u64()?.try_into().ok()
}

fn lacp_in(runner: &Value) -> Option<Lacp> {
    let state = |end: &str| number(&runner[end]["state"]).map(LacpState);
    Some(Lacp { actor: state("actor_lacpdu_info")?, partner: state("partner_lacpdu_info")? })
}

fn partner_in(runner: &Value) -> Option<LacpPartner> {
    let partner = &runner["partner_lacpdu_info"];
    LacpPartner::new(
        partner["system"].as_str()?,
        number(&partner["key"])?,
        number(&partner["port"])?,
    )
}
