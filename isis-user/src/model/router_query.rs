//! Finding a router by whatever was copied from a router's output or typed from memory.

use std::{collections::BTreeSet, str::FromStr, sync::Arc};

use isis_common::ids::{LspId, NodeId, SystemId};

use super::config::{Net, NetError};

/// FRR and others cut a hostname to this length where it stands in an LSP id.
const CUT_LEN: usize = 14;
/// A suggestion must have at least this share of its letters right.
const MIN_LIKENESS: f64 = 0.5;

/// The routers that are known, and their hostnames.
pub type Directory = BTreeSet<(SystemId, Option<Arc<str>>)>;

#[derive(Clone, Debug)]
pub struct RouterQuery {
    pub text: String,
    /// The text as an id or a NET.
    id: Option<SystemId>,
    /// The text without the `.00` or `.00-00` of a node or LSP id.
    stem: String,
    pseudonode: Option<u8>,
}

/// Splits `pe2.00-00` or `pe2.00` into `pe2` and the pseudonode.
fn split_suffix(text: &str) -> Option<(&str, u8)> {
    let (stem, suffix) = text.rsplit_once('.')?;
    let (pseudonode, fragment) = suffix.split_once('-').unwrap_or((suffix, "00"));
    match [pseudonode, fragment]
        .map(|octet| hex::decode(octet).unwrap_or_default())
        .each_ref()
        .map(Vec::as_slice)
    {
        [&[pseudonode], [_]] => Some((stem, pseudonode)),
        _ => None,
    }
}

impl FromStr for RouterQuery {
    type Err = NetError;

    fn from_str(text: &str) -> Result<Self, NetError> {
        let text = text.trim();
        // Routers mark their own LSP with a star, and we put an id after a hostname that is shared.
        let bare = text.trim_end_matches('*').trim_end();
        let bare = bare.rsplit_once(" (").map_or(bare, |(_, id)| id.trim_end_matches(')'));
        let as_node = bare.parse::<NodeId>().ok();
        let (id, pseudonode) =
            match (bare.parse::<SystemId>(), as_node, bare.parse::<Net>(), bare.parse::<LspId>()) {
                (Ok(system), ..) => (Some(system), None),
                (_, Some(node), ..) => (Some(node.system), Some(node.pseudonode)),
                (_, _, Ok(net), _) => (Some(net.system), None),
                (_, _, Err(error @ NetError::NoSelector), _) => return Err(error),
                (.., Ok(LspId { node, .. })) => (Some(node.system), Some(node.pseudonode)),
                _ => (None, split_suffix(bare).map(|(_, pseudonode)| pseudonode)),
            };
        let stem = split_suffix(bare).map_or(bare, |(stem, _)| stem).to_ascii_lowercase();
        Ok(Self { text: text.to_owned(), id, stem, pseudonode })
    }
}

/// The routers that a query stands for.
#[derive(Debug, PartialEq)]
pub struct Selection {
    systems: BTreeSet<SystemId>,
    pseudonode: Option<u8>,
}

impl Selection {
    pub fn systems(&self) -> &BTreeSet<SystemId> {
        &self.systems
    }

    pub fn has_system(&self, system: SystemId) -> bool {
        self.systems.contains(&system)
    }

    pub fn has_node(&self, node: NodeId) -> bool {
        self.has_system(node.system) && self.pseudonode.is_none_or(|it| it == node.pseudonode)
    }
}

/// Which hostnames answer to one way of reading a query, and the pseudonode that it then means.
type Reading<'a> = (&'a dyn Fn(&str) -> bool, Option<u8>);

impl RouterQuery {
    /// The most exact reading that any router answers to: `core1` is `core1.lon` only if no
    /// router is `core1` itself.
    pub fn select(&self, directory: &Directory) -> Selection {
        let (text, stem) = (self.text.to_ascii_lowercase(), self.stem.as_str());
        let is_short = |name: &str, short: &str| {
            name.strip_prefix(short).is_some_and(|rest| rest.starts_with('.'))
        };
        let readings: [Reading<'_>; 5] = [
            (&|name| name == text, None),
            (&|name| is_short(name, &text), None),
            (&|name| name == stem, self.pseudonode),
            (&|name| is_short(name, stem), self.pseudonode),
            (
                &|name| {
                    self.pseudonode.is_some() && stem.len() == CUT_LEN && name.starts_with(stem)
                },
                self.pseudonode,
            ),
        ];
        let named = readings.into_iter().find_map(|(answers, pseudonode)| {
            let systems: BTreeSet<SystemId> = directory
                .iter()
                .filter(|(_, name)| {
                    name.as_ref().is_some_and(|name| answers(&name.to_ascii_lowercase()))
                })
                .map(|&(system, _)| system)
                .collect();
            (!systems.is_empty()).then_some(Selection { systems, pseudonode })
        });
        let mut selection =
            named.unwrap_or(Selection { systems: BTreeSet::new(), pseudonode: self.pseudonode });
        selection.systems.extend(self.id);
        selection
    }

    pub fn is_in(&self, directory: &Directory) -> bool {
        let selection = self.select(directory);
        directory.iter().any(|&(system, _)| selection.has_system(system))
    }

    /// The hostname or id that is most like the query, if any is much like it.
    pub fn nearest(&self, directory: &Directory) -> Option<String> {
        let wanted = self.id.map_or_else(|| self.stem.clone(), |id| id.to_string());
        let likeness = |name: &String| {
            let name = name.to_ascii_lowercase();
            let [short_name, short_wanted] =
                [&name, &wanted].map(|it| it.split('.').next().unwrap_or_default());
            let whole = strsim::normalized_damerau_levenshtein(&name, &wanted);
            let short = strsim::normalized_damerau_levenshtein(short_name, short_wanted);
            // Ids have no short form.
            if self.id.is_some() || name.parse::<SystemId>().is_ok() {
                (whole, whole)
            } else {
                (whole.max(short), whole)
            }
        };
        directory
            .iter()
            .rev()
            .flat_map(|(system, name)| {
                [Some(system.to_string()), name.as_deref().map(str::to_owned)]
            })
            .flatten()
            .map(|name| (likeness(&name), name))
            .filter(|((likeness, _), _)| *likeness >= MIN_LIKENESS)
            .max_by(|(a, _), (b, _)| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal))
            .map(|(_, name)| name)
    }
}
