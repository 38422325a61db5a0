//! The answer to `/v1/paths`.

use crate::{
    decision::paths::{self, Entrance, PathQuery},
    edge::label_socket::host_addresses,
    presentation::{
        Snapshot, json,
        paths::{PathRow, query_error},
    },
};

/// The JSON, or the sentence that says why there is none.
pub fn answer(snapshot: &Snapshot, query: &PathQuery) -> Result<Vec<u8>, String> {
    let addresses =
        host_addresses().map_err(|error| format!("cannot read this host's addresses: {error}"))?;
    let mut routers = Vec::from_iter(snapshot.hellos.iter().map(|(_, heard)| heard.hello.source));
    routers.sort_unstable();
    routers.dedup();
    let entrance = Entrance { routers, hellos: &snapshot.hellos, addresses: &addresses };
    let paths =
        paths::find(&snapshot.lsdb, query, &entrance).map_err(|error| query_error(&error))?;
    let mut text = Vec::new();
    json::write_array(&mut text, paths.into_iter().map(PathRow::of))
        .map_err(|error| error.to_string())?;
    Ok(text)
}
