//! The findings that hold now, since when, and what changed.

use std::{cmp::Reverse, collections::BTreeMap};

use super::{Condition, Finding, host::HostCondition};
use crate::{decision::bond::Verdict, model::time::Nanos};

#[derive(Clone, Debug, PartialEq)]
pub struct Active {
    pub finding: Finding,
    pub since: Nanos,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FindingChange {
    Raised(Finding),
    Cleared(Finding),
}

#[derive(Default)]
pub struct Findings {
    active: Vec<Active>,
}

fn identity(finding: &Finding) -> (&'static str, String) {
    (finding.condition.code(), finding.subject.clone())
}

impl Findings {
    /// The gravest first.
    pub fn active(&self) -> &[Active] {
        &self.active
    }

    /// Takes in all that hold at `now`. The changes leave out a verdict, which has its own, and
    /// the mere lack of other findings.
    pub fn update(&mut self, mut current: Vec<Finding>, now: Nanos) -> Vec<FindingChange> {
        let mut earlier: BTreeMap<_, Active> =
            self.active.drain(..).map(|active| (identity(&active.finding), active)).collect();
        let mut raised = Vec::new();
        // A failing member's own finding says more than the verdict that sums it up, so it comes first.
        let is_summary =
            |finding: &Finding| finding.condition.code() == Verdict::MemberFailing.name();
        current.sort_by_key(|finding| (Reverse(finding.status()), is_summary(finding)));
        let mut seen = std::collections::BTreeSet::new();
        for finding in current.into_iter().filter(|finding| seen.insert(identity(finding))) {
            let since = earlier.remove(&identity(&finding)).map(|active| active.since);
            raised.extend(since.is_none().then(|| FindingChange::Raised(finding.clone())));
            self.active.push(Active { finding, since: since.unwrap_or(now) });
        }
        let cleared = earlier.into_values().map(|active| FindingChange::Cleared(active.finding));
        let is_news = |change: &FindingChange| {
            let (FindingChange::Raised(finding) | FindingChange::Cleared(finding)) = change;
            !matches!(
                finding.condition,
                Condition::Verdict(_) | Condition::Host(HostCondition::Listening { .. })
            )
        };
        cleared.chain(raised).filter(is_news).collect()
    }
}
