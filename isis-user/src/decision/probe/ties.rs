//! Which of the neighbour's links is which port, going by where their labels come back.

use std::collections::BTreeMap;

use super::target::Link;

use crate::model::interface::IfIndex;

/// Returns in a row, in different flows. A label that pins nothing seldom has so many by one port.
const CERTAIN: u32 = 16;

/// For each link, the port of its last returns and their number. A link that is withdrawn stays,
/// since that is when its port matters most.
#[derive(Default)]
pub struct LabelTies(BTreeMap<Link, (IfIndex, u32)>);

impl LabelTies {
    pub fn note(&mut self, link: Link, port: IfIndex) {
        let (its_port, run) = self.0.entry(link).or_insert((port, 0));
        *run = if *its_port == port { run.saturating_add(1) } else { 1 };
        *its_port = port;
    }

    /// Drops the links that are gone and never were tied, or whose port is now another's or no member.
    pub fn prune(
        &mut self,
        is_advertised: impl Fn(&Link) -> bool,
        is_member: impl Fn(IfIndex) -> bool,
    ) {
        let taken: Vec<IfIndex> =
            self.0.iter().filter(|(link, _)| is_advertised(link)).map(|(_, its)| its.0).collect();
        self.0.retain(|link, &mut (port, run)| {
            is_member(port) && (is_advertised(link) || (run >= CERTAIN && !taken.contains(&port)))
        });
    }

    pub fn link_of(&self, port: IfIndex) -> Option<Link> {
        let mut links = self.0.iter().filter(|(_, its)| its.0 == port);
        let (&link, &(_, run)) = links.next()?;
        (run >= CERTAIN && links.next().is_none()).then_some(link)
    }
}
