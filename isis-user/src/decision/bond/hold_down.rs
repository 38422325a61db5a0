//! Holding back a disagreement until it has lasted: the two ends never see a change at once.

use crate::model::time::Nanos;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HoldDown {
    disagreeing_since: Option<Nanos>,
    is_doubted: bool,
    last_doubted: Nanos,
}

impl HoldDown {
    pub fn next(self, disagrees: bool, is_doubted: bool, now: Nanos) -> Self {
        Self {
            disagreeing_since: disagrees.then(|| self.disagreeing_since.unwrap_or(now)),
            is_doubted,
            last_doubted: if is_doubted { now } else { self.last_doubted },
        }
    }

    pub fn is_settling(self, settle: Nanos, now: Nanos) -> bool {
        let Some(since) = self.disagreeing_since else { return false };
        // Once a doubt ends, the time starts again, since the disagreement may be another by now.
        let since = if self.is_doubted { since } else { since.max(self.last_doubted) };
        now < since + settle
    }
}
