//! The choice of targets, and the rule for addresses, on made-up hosts.

use super::*;
use crate::{
    decision::probe::overheard::Machine,
    model::{
        config::ProbeMethod,
        host_bond::Driver,
        interface::{BondMode, Interface},
        port_state::PortState,
        subnet::{IpInterface, IpNeighbor, Prefix},
        topology::LocalPort,
    },
};

/// Each MAC address is named by its last octet.
const BOND: u8 = 1;
const BRIDGE: u8 = 9;

pub fn mac(number: u8) -> Mac {
    [2, 0, 0, 0, 0, number]
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn neighbor(address: &str, number: u8) -> IpNeighbor {
    IpNeighbor { address: ip(address), mac: mac(number), is_router: false, is_fresh: true }
}

/// It has .2 in the subnet 10.0.VLAN.0/24, and its gateway .1 has the MAC address 100.
pub fn interface(vlan: u16, own_mac: u8) -> IpInterface {
    let gateway = format!("10.0.{vlan}.1");
    IpInterface {
        index: IfIndex(100 + u32::from(vlan)),
        vlan: Vlan(vlan).tag(),
        mtu: 1500,
        mac: Some(mac(own_mac)),
        arp_off: false,
        prefixes: vec![Prefix { address: ip(&format!("10.0.{vlan}.2")), len: 24 }],
        gateways: vec![ip(&gateway)],
        neighbors: vec![neighbor(&gateway, 100)],
    }
}

pub struct Setting {
    pub bundle: LocalBundle,
    pub config: ProbeConfig,
    pub subnets: Subnets,
    overheard: HeardMachines,
    in_use: Vec<Target>,
}

impl Setting {
    pub fn new(mode: BondMode) -> Self {
        let port = |number: u8| {
            let own = if matches!(mode, BondMode::Tlb | BondMode::Alb) { number } else { BOND };
            let is_standby = mode == BondMode::ActiveBackup && number == 2;
            let link = Interface {
                index: IfIndex(number.into()),
                mac: Some(mac(own)),
                mtu: 1500,
                master: Some(IfIndex(100)),
                ..Interface::default()
            };
            LocalPort {
                name: format!("eth{number}"),
                link_id: number.into(),
                interface: Some(link),
                state: if is_standby { PortState::Standby } else { PortState::Usable },
                ..LocalPort::default()
            }
        };
        Self {
            bundle: LocalBundle {
                driver: Driver::Bonding,
                mode: Some(mode),
                mac: Some(mac(BOND)),
                ports: vec![port(1), port(2)],
                ..LocalBundle::default()
            },
            config: ProbeConfig::default(),
            subnets: Subnets { interfaces: vec![interface(0, BOND)], ..Subnets::default() },
            overheard: HeardMachines::default(),
            in_use: Vec::new(),
        }
    }

    pub fn far_ends(&self) -> BTreeMap<IfIndex, FarEnd> {
        self.bundle.usable().map(|port| (port.ifindex().unwrap(), FarEnd::default())).collect()
    }

    fn choose(&self) -> Targets {
        let Self { bundle, config, subnets, overheard, in_use } = self;
        choose(TargetInputs {
            bundle,
            config,
            subnets,
            far_ends: &self.far_ends(),
            hellos: &[],
            overheard,
            in_use,
            now: 0,
        })
    }

    /// For each port of the router's target: its source MAC address, with `!` if ARP may announce it.
    fn sources(&self) -> Result<String, TargetError> {
        let targets = self.choose();
        let router = targets.targets.first().ok_or_else(|| targets.error.clone().unwrap())?;
        let describe = |path: &Path| {
            let request = path.origin.solicitation(path.peer_address.unwrap(), None, true);
            format!(
                "{}:{}{}",
                path.origin.port(),
                request.mac[5],
                if request.announces { "!" } else { "" }
            )
        };
        Ok(Vec::from_iter(router.paths.values().map(describe)).join(" "))
    }

    /// Each target as its VLAN and its peer's address, with the address that we ask from.
    fn peers(&self) -> Vec<String> {
        let describe = |target: &Target| {
            let path = target.paths.values().next().unwrap();
            let own = path.origin.address().map_or("none".to_owned(), |own| own.to_string());
            format!("{} {} from {own}", target.vlan.0, path.peer_address.unwrap())
        };
        self.choose().targets.iter().map(describe).collect()
    }
}

#[test]
fn each_member_sends_only_the_mac_address_that_the_host_would() {
    for (mode, interface_mac, expected) in [
        (BondMode::Lacp, BOND, "1:1! 2:1!"),
        (BondMode::Lacp, BRIDGE, "1:9! 2:9!"),
        (BondMode::RoundRobin, BOND, "1:1! 2:1!"),
        (BondMode::ActiveBackup, BRIDGE, "1:9!"),
        (BondMode::Tlb, BOND, "1:1! 2:2"),
        (BondMode::Tlb, BRIDGE, "1:9! 2:2"),
        (BondMode::Alb, BOND, "1:1 2:2"),
    ] {
        let mut setting = Setting::new(mode);
        setting.subnets.interfaces = vec![interface(0, interface_mac)];
        assert_eq!(setting.sources().as_deref(), Ok(expected), "{mode:?}");
    }
}

#[test]
fn nothing_is_sent_where_that_address_is_not_known() {
    let foreign =
        AddressingError::ForeignAddress { address: ip("10.9.9.9"), interface: "eth9".to_owned() };
    type Change = fn(&mut Setting);
    let changes: [(Change, AddressingError); 6] = [
        (|setting| setting.bundle.mode = Some(BondMode::Slb), AddressingError::SourceLoadBalancing),
        (|setting| setting.bundle.mode = None, AddressingError::UnknownMode),
        (|setting| setting.bundle.is_nested = true, AddressingError::Nested),
        (|setting| setting.subnets.is_blocked = true, AddressingError::Blocked),
        (
            |setting| (setting.bundle.driver, setting.bundle.mode) = (Driver::Declared, None),
            AddressingError::NoInterface,
        ),
        (|setting| setting.subnets.foreign = vec![(ip("10.9.9.9"), "eth9".to_owned())], foreign),
    ];
    for (change, expected) in changes {
        let mut setting = Setting::new(BondMode::Lacp);
        change(&mut setting);
        assert_eq!(setting.sources(), Err(TargetError::Addressing(expected)));
        let targets = setting.choose();
        assert!(targets.askable.is_empty() && targets.broadcasters.is_empty());
    }
}

#[test]
fn an_address_that_no_interface_has_is_never_announced() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.bundle.options.address = Some("10.0.0.250".to_owned().try_into().unwrap());
    assert_eq!(setting.sources().as_deref(), Ok("1:1 2:1"));
}

#[test]
fn each_vlan_in_use_has_its_router_and_then_its_neighbours() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.subnets.interfaces.push(interface(20, BOND));
    setting.subnets.interfaces[0]
        .neighbors
        .extend([neighbor("10.0.0.7", 7), neighbor("10.5.5.5", 5)]);
    assert_eq!(
        setting.peers(),
        ["0 10.0.0.1 from 10.0.0.2", "0 10.0.0.7 from 10.0.0.2", "20 10.0.20.1 from 10.0.20.2"]
    );
    setting.config.method = ProbeMethod::Echo;
    assert_eq!(setting.peers(), ["0 10.0.0.1 from 10.0.0.2", "20 10.0.20.1 from 10.0.20.2"]);
    setting.config.peer = Some(ip("10.0.20.1"));
    assert_eq!(setting.peers(), ["20 10.0.20.1 from 10.0.20.2"]);
    setting.config = ProbeConfig::default();
    setting.bundle.named_vlans = [20].into();
    assert_eq!(setting.peers(), ["20 10.0.20.1 from 10.0.20.2"]);
}

#[test]
fn without_an_address_only_the_vlans_that_a_guest_uses_are_probed() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.subnets.interfaces =
        vec![IpInterface { mac: Some(mac(BOND)), mtu: 1500, ..IpInterface::default() }];
    assert_eq!(setting.sources(), Err(TargetError::NoAddress));
    for vlan in [20, 30] {
        let machine = Machine { mac: mac(100), heard_at: 0 };
        setting.overheard.note(Vlan(vlan), ip(&format!("10.0.{vlan}.1")), machine, false);
    }
    setting.overheard.note_use(Vlan(20), 0);
    assert_eq!(setting.peers(), ["20 10.0.20.1 from none"]);
    assert_eq!(setting.sources().as_deref(), Ok("1:1 2:1"));
}

#[test]
fn a_router_is_asked_for_until_it_is_resolved_and_kept_when_it_is_forgotten() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.in_use = setting.choose().targets;
    setting.subnets.interfaces[0].neighbors.clear();
    let kept = setting.choose();
    assert!(kept.targets[0].is_forgotten && kept.error.is_none());
    assert_eq!(Vec::from_iter(kept.askable.iter().map(|askable| askable.is_resolved)), [false; 2]);
    setting.in_use.clear();
    assert_eq!(setting.sources(), Err(TargetError::Unresolved(ip("10.0.0.1"))));
    assert_eq!(setting.choose().askable.len(), 2);
}

#[test]
fn vlans_beyond_the_limit_are_named() {
    let mut setting = Setting::new(BondMode::Lacp);
    setting.subnets.interfaces = (1..=66).map(|vlan| interface(vlan, BOND)).collect();
    let targets = setting.choose();
    assert_eq!((targets.targets.len(), targets.unprobed_vlans), (64, vec![Vlan(65), Vlan(66)]));
}
