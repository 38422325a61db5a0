//! Which of the neighbour's links is which port, going by where their labels come back.

use std::collections::BTreeMap;

use super::target::RouterLink;
use crate::model::interface::IfIndex;

/// Returns in a row by one port that make a match certain. A label that does not choose a member
/// seldom has so many.
const CERTAIN: u32 = 16;

#[derive(Clone, Copy)]
struct Returns {
    port: IfIndex,
    in_a_row: u32,
}

/// A link that is withdrawn stays, because its port matters most just then.
#[derive(Default)]
pub struct LabelLinks(BTreeMap<RouterLink, Returns>);

impl LabelLinks {
    pub fn note(&mut self, link: RouterLink, port: IfIndex) {
        let earlier = self.0.get(&link).filter(|returns| returns.port == port);
        let in_a_row = earlier.map_or(1, |returns| returns.in_a_row.saturating_add(1));
        self.0.insert(link, Returns { port, in_a_row });
    }

    /// Drops a link whose port is no member. Drops a withdrawn link that was never certain, or whose
    /// port now belongs to another link.
    pub fn prune(
        &mut self,
        is_advertised: impl Fn(&RouterLink) -> bool,
        is_member: impl Fn(IfIndex) -> bool,
    ) {
        let advertised = self.0.iter().filter(|(link, _)| is_advertised(link));
        let taken = Vec::from_iter(advertised.map(|(_, returns)| returns.port));
        self.0.retain(|link, &mut Returns { port, in_a_row }| {
            is_member(port)
                && (is_advertised(link) || (in_a_row >= CERTAIN && !taken.contains(&port)))
        });
    }

    pub fn link_of(&self, port: IfIndex) -> Option<RouterLink> {
        let mut links = self.0.iter().filter(|(_, returns)| returns.port == port);
        let (&link, returns) = links.next()?;
        (returns.in_a_row >= CERTAIN && links.next().is_none()).then_some(link)
    }
}
