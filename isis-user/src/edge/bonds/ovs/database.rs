//! The bridges and their ports, from the database of Open vSwitch (RFC 7047).

use std::{collections::BTreeMap, io, path::Path};

use serde_json::{Value, json};

use super::rpc;
use crate::model::interface::IfIndex;

#[derive(Clone, Debug, Default)]
pub struct BridgePort {
    pub name: String,
    /// A bond has two or more.
    pub interfaces: Vec<PortInterface>,
    tag: Option<u16>,
    /// The VLANs that a trunk carries. Empty for all of them.
    trunks: Vec<u16>,
    vlan_mode: Option<String>,
}

#[derive(Clone, Debug)]
pub struct PortInterface {
    pub name: String,
    /// As ovs-vswitchd last saw it.
    pub index: Option<IfIndex>,
    /// It is the host's own interface on the bridge.
    pub is_internal: bool,
}

impl BridgePort {
    /// The tag that the frames of the port `from` have when they leave by this port. The outer
    /// `None` means that they do not leave by it.
    pub fn tag_on_wire(&self, from: &BridgePort) -> Option<Option<u16>> {
        let (vlan, native) = (from.tag.unwrap_or(0), self.tag.unwrap_or(0));
        let is_carried = self.trunks.is_empty() || self.trunks.contains(&vlan);
        let default_mode = if self.tag.is_some() { "access" } else { "trunk" };
        let tagged = Some(vlan).filter(|&vlan| vlan != 0);
        match self.vlan_mode.as_deref().unwrap_or(default_mode) {
            "access" | "native-untagged" if vlan == native => Some(None),
            "native-tagged" if vlan == native => Some(tagged),
            // Untagged replies would go to the native VLAN, and not back to `from`.
            "native-tagged" | "native-untagged" if vlan == 0 => None,
            "trunk" | "native-tagged" | "native-untagged" if is_carried => Some(tagged),
            _ => None,
        }
    }
}

/// Each bridge's ports.
pub fn read(socket: &Path) -> io::Result<Vec<Vec<BridgePort>>> {
    let select = |table, columns: &[&str]| json!({"op": "select", "table": table, "where": [], "columns": columns});
    let query = json!([
        "Open_vSwitch",
        select("Bridge", &["ports"]),
        select("Port", &["_uuid", "name", "interfaces", "tag", "trunks", "vlan_mode"]),
        select("Interface", &["_uuid", "name", "type", "ifindex"]),
    ]);
    let tables = rpc::call(socket, "transact", query)?;
    let rows = |table: usize| {
        let refusal =
            || format!("{}: the query failed: {}", socket.display(), tables[table]["error"]);
        tables[table]["rows"].as_array().ok_or_else(|| io::Error::other(refusal()))
    };
    let (bridges, ports, interfaces) = (rows(0)?, by_uuid(rows(1)?), by_uuid(rows(2)?));
    let port_of = |row: &Value| BridgePort {
        name: text(&row["name"]),
        interfaces: referred(&row["interfaces"], &interfaces).map(interface_of).collect(),
        tag: numbers(&row["tag"]).next(),
        trunks: numbers(&row["trunks"]).collect(),
        vlan_mode: elements(&row["vlan_mode"]).first().map(text),
    };
    let ports_of = |bridge: &Value| referred(&bridge["ports"], &ports).map(port_of).collect();
    Ok(bridges.iter().map(ports_of).collect())
}

fn interface_of(row: &Value) -> PortInterface {
    PortInterface {
        name: text(&row["name"]),
        index: numbers(&row["ifindex"]).next().map(IfIndex),
        is_internal: row["type"] == "internal",
    }
}

/// A set is `["set", [...]]`, but a set of one element may be just that element.
fn elements(value: &Value) -> &[Value] {
    match &value[1] {
        Value::Array(elements) if value[0] == "set" => elements,
        _ => std::slice::from_ref(value),
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn numbers<T: TryFrom<u64>>(set: &Value) -> impl Iterator<Item = T> {
    elements(set).iter().filter_map(|number| number.as_u64()?.try_into().ok())
}

/// A UUID is `["uuid", "..."]`.
fn by_uuid(rows: &[Value]) -> BTreeMap<&str, &Value> {
    rows.iter().filter_map(|row| Some((row["_uuid"][1].as_str()?, row))).collect()
}

fn referred<'a>(
    uuids: &'a Value,
    table: &'a BTreeMap<&str, &Value>,
) -> impl Iterator<Item = &'a Value> {
    elements(uuids).iter().filter_map(|uuid| table.get(uuid[1].as_str()?).copied())
}

#[cfg(test)]
#[test]
fn the_tag_on_the_wire_follows_the_vlan_mode_of_the_bond() {
    const BLOCKED: Option<Option<u16>> = None;
    const UNTAGGED: Option<Option<u16>> = Some(None);
    let tagged = |vlan| Some(Some(vlan));
    // What becomes of the frames of an internal port with no tag, with tag 10, and with tag 20.
    for (vlan_mode, tag, trunks, expected) in [
        (None, None, vec![], [UNTAGGED, tagged(10), tagged(20)]),
        (None, None, vec![20], [BLOCKED, BLOCKED, tagged(20)]),
        (None, Some(10), vec![], [BLOCKED, UNTAGGED, BLOCKED]),
        (Some("trunk"), Some(10), vec![], [UNTAGGED, tagged(10), tagged(20)]),
        (Some("native-untagged"), Some(10), vec![], [BLOCKED, UNTAGGED, tagged(20)]),
        (Some("native-tagged"), Some(10), vec![30], [BLOCKED, tagged(10), BLOCKED]),
        (Some("dot1q-tunnel"), Some(10), vec![], [BLOCKED; 3]),
    ] {
        let bond = BridgePort {
            vlan_mode: vlan_mode.map(str::to_owned),
            tag,
            trunks,
            ..BridgePort::default()
        };
        let on_wire = |tag| bond.tag_on_wire(&BridgePort { tag, ..BridgePort::default() });
        assert_eq!([None, Some(10), Some(20)].map(on_wire), expected, "{bond:?}");
    }
}
