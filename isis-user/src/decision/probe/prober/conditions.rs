//! What is the matter with a bundle's probes themselves.

use super::Prober;
use crate::{
    decision::{finding::probe::ProbeCondition, probe::target::Lack},
    model::{
        config::ProbeMethod,
        time::{Nanos, SECOND},
        topology::LocalBundle,
    },
};

/// Addresses and neighbours get this long to turn up before their lack is reported.
const PATIENCE: Nanos = 3 * SECOND;
/// How long a misrouted reply, or an overload, is reported for.
const LINGER: Nanos = 10 * SECOND;

impl Prober {
    pub fn conditions(&self, bundle: &LocalBundle, now: Nanos) -> Vec<ProbeCondition> {
        use ProbeCondition::*;
        let names = |holds: &dyn Fn(u32) -> bool| {
            let ports = bundle.usable().filter(|port| port.ifindex().is_some_and(holds));
            Some(Vec::from_iter(ports.map(|port| port.name.clone())))
                .filter(|ports| !ports.is_empty())
        };
        if let Some((lack, since)) = self.lack {
            let condition = match lack {
                Lack::Address => ProbesNoAddress {},
                Lack::Peer => ProbesNoPeer { peer: None },
                Lack::Mac(peer) => ProbesNoPeer { peer: Some(peer) },
                Lack::Labels => ProbesNoLabels { ports: names(&|_| true).unwrap_or_default() },
            };
            return Vec::from_iter((now >= since + PATIENCE).then_some(condition));
        }
        let is_recent = |at: Option<Nanos>| at.is_some_and(|at| now < at + LINGER);
        let misrouted =
            names(&|port| self.sessions.get(&port).is_some_and(|its| is_recent(its.misrouted_at)));
        let unlabelled = names(&|port| {
            self.has_member(port) && self.paths().iter().all(|path| path.ifindex != port)
        });
        let blindness = self.judge.blindness();
        let named = |keys: &[u32]| names(&|port| keys.contains(&port));
        let conditions = [
            (blindness.is_unanswered && misrouted.is_none()).then_some(ProbesUnanswered {
                method: self.config.method,
                ever_answered: blindness.has_ever_returned,
            }),
            blindness
                .common_loss
                .map(|loss| ProbesLossy { loss_percent: (loss * 1e3).round() / 10.0 }),
            named(&blindness.inconclusive)
                .filter(|_| misrouted.is_none())
                .map(|ports| ProbesInconclusive { ports }),
            named(&blindness.refused).map(|ports| ProbesRefused { ports }),
            named(&blindness.large_unanswered).map(|ports| LargeProbesUnanswered {
                ports,
                mtu: self.paths().iter().map(|path| path.mtu).max().unwrap_or(0),
            }),
            misrouted.map(|ports| ProbesMisrouted { ports }),
            unlabelled
                .filter(|_| self.config.method == ProbeMethod::Label)
                .map(|ports| ProbesNoLabels { ports }),
            is_recent(self.shedding_at).then_some(ProbesOverloaded {}),
            named(&blindness.unused_inlets).map(|ports| ProbesOutwardOnly { ports }),
        ];
        conditions.into_iter().flatten().collect()
    }
}
