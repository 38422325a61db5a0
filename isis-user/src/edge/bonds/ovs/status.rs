//! What `ovs-appctl bond/show` and `ovs-appctl lacp/show` print. Only ovs-vswitchd knows which
//! members it has enabled. Before version 2.15 it called a member a slave.

use std::{fs, io, path::Path};

use serde_json::json;

use super::rpc;
use crate::{
    edge::bonds::socket,
    model::{
        host_bond::LacpPartner,
        interface::{BondMode, Lacp, LacpState},
        port_state::PortState,
    },
};

/// In the order of their bits.
const LACP_FLAGS: [&str; 8] = [
    "activity",
    "timeout",
    "aggregation",
    "synchronized",
    "collecting",
    "distributing",
    "defaulted",
    "expired",
];

pub struct SwitchStatus {
    bonds: String,
    lacp: String,
}

impl SwitchStatus {
    pub fn read(folder: &Path) -> io::Result<Self> {
        let pid_file = folder.join("ovs-vswitchd.pid");
        let pid =
            fs::read_to_string(&pid_file).map_err(|error| socket::naming(&pid_file, error))?;
        let socket = folder.join(format!("ovs-vswitchd.{}.ctl", pid.trim()));
        let show = |command| -> io::Result<String> {
            Ok(rpc::call(&socket, command, json!([]))?.as_str().unwrap_or_default().to_owned())
        };
        Ok(Self { bonds: show("bond/show")?, lacp: show("lacp/show")? })
    }

    /// How the bond sends now. `None` if it is not listed, as when only one member exists.
    pub fn mode(&self, bond: &str) -> Option<BondMode> {
        let lines = section(&self.bonds, bond);
        let has_fallback = field(&lines, "lacp_fallback_ab:") == Some("true");
        match (field(&lines, "bond_mode:")?, field(&lines, "lacp_status:")?) {
            ("active-backup", "negotiated" | "off") => Some(BondMode::ActiveBackup),
            (_, "configured") if has_fallback => Some(BondMode::ActiveBackup),
            ("balance-slb", "off") => Some(BondMode::Slb),
            (_, "negotiated" | "configured") | ("balance-tcp", "off") => Some(BondMode::Lacp),
            _ => None,
        }
    }

    /// Of a member that has carrier.
    pub fn state(&self, bond: &str, name: &str) -> PortState {
        let Some(mode) = self.mode(bond) else { return PortState::Usable };
        let lines = section(&self.bonds, bond);
        let member = member_lines(&lines, &format!(" {name}:"));
        let is_enabled = member.first().is_some_and(|line| line.ends_with(" enabled"));
        let is_active = member.iter().any(|line| matches!(*line, "active member" | "active slave"));
        let lacp_status = field(&lines, "lacp_status:");
        match mode {
            // Without a partner and without a fallback, such a bond drops everything.
            BondMode::Lacp if lacp_status != Some("negotiated") => PortState::NotDistributing,
            _ if !is_enabled && lacp_status == Some("negotiated") => PortState::NotDistributing,
            _ if !is_enabled => PortState::MiiDown,
            BondMode::ActiveBackup if !is_active => PortState::Standby,
            _ => PortState::Usable,
        }
    }

    pub fn lacp(&self, bond: &str, name: &str) -> Option<Lacp> {
        let member = member_lines(&section(&self.lacp, bond), &format!(": {name}:"));
        let state = |key| {
            let words = Vec::from_iter(field(&member, key)?.split_whitespace());
            let set = LACP_FLAGS.iter().zip(0..).filter(|(flag, _)| words.contains(flag));
            Some(LacpState(set.map(|(_, bit)| 1 << bit).sum()))
        };
        Some(Lacp { actor: state("actor state:")?, partner: state("partner state:")? })
    }

    pub fn partner(&self, bond: &str, name: &str) -> Option<LacpPartner> {
        let member = member_lines(&section(&self.lacp, bond), &format!(": {name}:"));
        let number = |key| field(&member, key)?.parse().ok();
        let system = field(&member, "partner sys_id:")?;
        LacpPartner::new(system, number("partner key:")?, number("partner port_id:")?)
    }
}

/// The lines about one bond, without their indentation.
fn section<'a>(text: &'a str, bond: &str) -> Vec<&'a str> {
    let heading = format!("---- {bond} ----");
    let lines = text.lines().skip_while(|line| *line != heading).skip(1);
    lines.take_while(|line| !line.starts_with("---- ")).map(str::trim).collect()
}

/// The heading and the lines of the member whose heading goes on with `label` after its first word.
fn member_lines<'a>(section: &[&'a str], label: &str) -> Vec<&'a str> {
    let after_word = |line: &'a str| line.strip_prefix("member").or(line.strip_prefix("slave"));
    let is_wanted = |line: &&'a str| after_word(line).is_some_and(|rest| rest.starts_with(label));
    let Some(start) = section.iter().position(is_wanted) else { return Vec::new() };
    let length = section[start + 1..].iter().take_while(|line| after_word(line).is_none()).count();
    section[start..=start + length].to_vec()
}

fn field<'a>(lines: &[&'a str], key: &str) -> Option<&'a str> {
    lines.iter().find_map(|line| line.strip_prefix(key)).map(str::trim)
}

#[cfg(test)]
#[test]
fn the_mode_is_what_the_bond_does_and_not_what_was_configured() {
    use BondMode::*;
    use PortState::*;
    for (bond_mode, lacp_status, fallback, mode, states) in [
        ("balance-tcp", "negotiated", true, Lacp, [Usable, Usable, NotDistributing]),
        ("balance-slb", "negotiated", false, Lacp, [Usable, Usable, NotDistributing]),
        ("balance-tcp", "configured", true, ActiveBackup, [Standby, Usable, MiiDown]),
        ("balance-slb", "configured", false, Lacp, [NotDistributing; 3]),
        ("balance-tcp", "off", false, Lacp, [NotDistributing; 3]),
        ("balance-slb", "off", true, Slb, [Usable, Usable, MiiDown]),
        ("active-backup", "off", false, ActiveBackup, [Standby, Usable, MiiDown]),
    ] {
        for word in ["member", "slave"] {
            let bonds = format!(
                "---- other ----\nbond_mode: balance-slb\nlacp_status: off\n\n{word} eth1: disabled\n\
                 ---- up ----\nbond_mode: {bond_mode}\nlacp_status: {lacp_status}\n\
                 lacp_fallback_ab: {fallback}\nactive {word} mac: 02:00:00:00:00:01(eth10)\n\n\
                 {word} eth1: enabled\n  may_enable: true\n\n\
                 {word} eth10: enabled\n  active {word}\n\n{word} eth2: disabled\n"
            );
            let status = SwitchStatus { bonds, lacp: String::new() };
            let found = ["eth1", "eth10", "eth2"].map(|member| status.state("up", member));
            assert_eq!((status.mode("up"), found), (Some(mode), states), "{}", status.bonds);
        }
    }
}
