//! Finding the router that was typed.

use std::collections::BTreeSet;

use isis_common::ids::NodeId;

use crate::model::{
    lsdb::{Lsdb, Router},
    router_query::{Directory, RouterQuery},
};

/// Those that the text names as it would after `--router`, or else those whose names hold it.
pub fn find(lsdb: &Lsdb, text: &str) -> BTreeSet<NodeId> {
    if let Ok(node) = text.parse() {
        return [node].into();
    }
    let named = |router: Router| (router.system, lsdb.hostname(router));
    let mut directory: Directory =
        lsdb.lsps().map(|held| named(Router::of(&held.lsp.key))).collect();
    directory.extend(text.parse().ok().map(|system| (system, None)));
    let selection = text.parse::<RouterQuery>().ok().map(|query| query.select(&directory));
    let part = text.to_lowercase();
    let exact = directory
        .iter()
        .filter(|(system, _)| selection.as_ref().is_some_and(|it| it.has_system(*system)));
    let partial = directory.iter().filter(|(system, hostname)| {
        system.to_string().contains(&part)
            || hostname.as_ref().is_some_and(|it| it.to_lowercase().contains(&part))
    });
    let found = BTreeSet::from_iter(exact.map(|(system, _)| system.node()));
    if found.is_empty() { partial.map(|(system, _)| system.node()).collect() } else { found }
}
