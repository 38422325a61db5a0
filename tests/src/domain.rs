//! Made-up domains, for the page.

use std::collections::BTreeMap;

use crate::frames::{Octets, bandwidth, bundle, descriptor, hostname, labels, link, lsp};

#[derive(Default)]
pub struct Domain {
    names: BTreeMap<u32, String>,
    /// What each router says of each neighbour.
    towards: BTreeMap<(u32, u32), Vec<Octets>>,
    sequence: u32,
}

impl Domain {
    /// `side` by `side` routers from `r1` on, each with a bundle of four to the next one along and
    /// a plain link to the next one down.
    pub fn grid(side: u32) -> Self {
        let mut domain = Self::default();
        for router in 1..=side * side {
            domain.name(router, &format!("r{router}"));
            if router % side != 0 {
                domain.join([router, router + 1], 4, 100.0);
            }
            if router > side {
                domain.join([router, router - side], 0, 100.0);
            }
        }
        domain
    }

    /// Only a router with a name has an LSP.
    pub fn name(&mut self, router: u32, name: &str) {
        self.names.insert(router, name.to_owned());
    }

    /// With no `members`, by a plain link.
    pub fn join(&mut self, [a, b]: [u32; 2], members: u32, gigabits: f32) {
        self.advertise([a, b], members, gigabits);
        self.advertise([b, a], members, gigabits);
    }

    /// At one end only. The members towards router 7 are numbered from 701.
    pub fn advertise(&mut self, [router, neighbor]: [u32; 2], members: u32, gigabits: f32) {
        let link_ids = Vec::from_iter((1..=members).map(|member| 100 * neighbor + member));
        let sids = Vec::from_iter(link_ids.iter().map(|id| 24_000 + id % 100_000));
        let mut tlvs = vec![link(neighbor, &[bandwidth(gigabits * members.max(1) as f32)])];
        if members > 0 {
            tlvs.push(bundle(
                neighbor,
                &[descriptor(&link_ids, &[bandwidth(gigabits), labels(0, &sids)])],
            ));
        }
        self.towards.insert((router, neighbor), tlvs);
    }

    /// At one end only.
    pub fn withdraw(&mut self, [router, neighbor]: [u32; 2]) {
        self.towards.remove(&(router, neighbor));
    }

    /// A new version of each LSP.
    pub fn flood(&mut self) -> Vec<Octets> {
        self.sequence += 1;
        let frame = |(&router, name): (&u32, &String)| {
            let links =
                self.towards.range((router, 0)..(router + 1, 0)).map(|(_, tlvs)| tlvs.concat());
            lsp(router, self.sequence, &Vec::from_iter(links)).with(&[hostname(name)]).frame()
        };
        self.names.iter().map(frame).collect()
    }
}
