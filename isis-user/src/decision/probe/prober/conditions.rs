//! What is the matter with a bundle's probes themselves.

use super::Prober;
use crate::{
    decision::{finding::probe::ProbeCondition, probe::target::Lack},
    model::{
        interface::IfIndex,
        time::{Nanos, SECOND},
        topology::LocalBundle,
    },
};

/// Addresses and neighbours get this long to turn up before their lack is reported.
const PATIENCE: Nanos = 3 * SECOND;
/// How long a misrouted reply, a refusal or an overload is reported for.
const LINGER: Nanos = 10 * SECOND;

fn of_lack(lack: Lack, ports: Vec<String>) -> ProbeCondition {
    match lack {
        Lack::Address => ProbeCondition::ProbesNoAddress {},
        Lack::Peer => ProbeCondition::ProbesNoPeer { peer: None, ports },
        Lack::Mac(peer) => ProbeCondition::ProbesNoPeer { peer: Some(peer), ports },
        Lack::Labels => ProbeCondition::ProbesNoLabels { ports },
    }
}

impl Prober {
    pub fn conditions(&self, bundle: &LocalBundle, now: Nanos) -> Vec<ProbeCondition> {
        use ProbeCondition::*;
        let names = |holds: &dyn Fn(IfIndex) -> bool| {
            let ports = bundle.usable().filter(|port| port.ifindex().is_some_and(holds));
            Some(Vec::from_iter(ports.map(|port| port.name.clone())))
                .filter(|ports| !ports.is_empty())
        };
        if let Some((lack, since)) = self.lack {
            let condition = of_lack(lack, names(&|_| true).unwrap_or_default());
            return Vec::from_iter((now >= since + PATIENCE).then_some(condition));
        }
        let is_recent = |at: Option<Nanos>| at.is_some_and(|at| now < at + LINGER);
        let misrouted =
            names(&|port| self.sessions.get(&port).is_some_and(|its| is_recent(its.misrouted_at)));
        let unprobed = names(&|port| {
            self.has_member(port) && self.paths().iter().all(|path| path.ifindex != port)
        });
        let unprobed =
            unprobed.filter(|_| self.partial_since.is_some_and(|since| now >= since + PATIENCE));
        let blindness = self.judge.blindness();
        let named = |keys: &[IfIndex]| names(&|port| keys.contains(&port));
        let withholds_large = |port: IfIndex| {
            self.sessions.get(&port).is_some_and(|its| is_recent(its.withheld_at))
                && !self.judge.is_stuck(port)
        };
        let conditions = [
            (blindness.is_unanswered && misrouted.is_none()).then_some(ProbesUnanswered {
                method: self.config.method,
                ever_answered: blindness.has_ever_returned,
            }),
            blindness.common_loss.map(|loss| ProbesLossy {
                loss_percent: (loss * 1e3).round() / 10.0,
                ports: named(&blindness.lossiest).unwrap_or_default(),
            }),
            named(&blindness.inconclusive)
                .filter(|_| misrouted.is_none())
                .map(|ports| ProbesInconclusive { ports }),
            self.unresolved
                .filter(|&(_, since)| now >= since + PATIENCE && !blindness.is_unanswered)
                .map(|(peer, _)| PeerUnresolved { peer }),
            names(&|port| blindness.refused.contains(&port) || withholds_large(port))
                .map(|ports| ProbesRefused { ports }),
            named(&blindness.large_unanswered).map(|ports| LargeProbesUnanswered {
                ports,
                mtu: self.paths().iter().map(|path| path.mtu).max().unwrap_or(0),
            }),
            misrouted.map(|ports| ProbesMisrouted { ports }),
            self.target.iter().find_map(|target| Some(of_lack(target.lack?, unprobed.clone()?))),
            is_recent(self.shedding_at).then_some(ProbesOverloaded {}),
            named(&blindness.unused_inlets).map(|ports| ProbesOutwardOnly { ports }),
        ];
        conditions.into_iter().flatten().collect()
    }
}
