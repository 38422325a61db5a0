//! Every tuning value of the judge, with its unit and its derivation. docs/judge.md has the model.

use crate::model::time::{Nanos, SECOND};

// ---- When a link is blamed

/// The evidence that blames a link, as the natural logarithm of a likelihood ratio. A CUSUM test
/// with this threshold gives a false alarm at most once in e¹⁸, or 66 million, rounds with a loss.
/// A higher value would take over 15 s to reach with four ARP probes a second.
pub const PROOF: f64 = 18.0;

/// The odds of loss, as multiples of the siblings' odds, that each test is tuned to: clearly worse,
/// much worse, and dead. The first test gathers evidence from a ratio of about 1.8 upwards.
pub const ODDS_RATIOS: [f64; 3] = [3.0, 30.0, 1000.0];

/// The least share of lost probes that matters. It lies well under the 5% that must be found.
pub const LEAST_LOSS: f64 = 0.015;

/// Probes lost in a row that make a link dead and not lossy, or show that a peer has stopped. A link
/// that loses 70% has such a run once in 1,250 tries.
pub const DEAD_PROBES: u32 = 20;

/// Rounds that a run of losses must span to mean anything. A pause of the host or the peer can
/// take the end of one round and the start of the next.
pub const LEAST_ROUNDS: u32 = 3;

/// Rounds with a loss that make a link lossy. One short outage of a link has fewer. Loss that is
/// common to all members is reported after twice as many, so that a lossy link is named first.
pub const LOSSY_ROUNDS: u32 = 8;

/// Probes lost in a row after which a member counts as silent. With 30% loss, chance
/// gives such a run once in 170,000 tries.
pub const SILENT_PROBES: u32 = 10;

// ---- Time

/// How long the far end may take to use a member that has just become usable here. LACP waits
/// 2 s before it aggregates a port.
pub const GRACE: Nanos = 2 * SECOND;

/// How long a dead link must pass its probes before it is trusted again, the first time.
pub const HOLD: Nanos = 2 * SECOND;

/// The hold doubles with each relapse, up to this time. A fault after this time is no relapse.
pub const LONGEST_HOLD: Nanos = 64 * SECOND;

/// The longest round trip. Until this time has passed, a late reply takes its loss back.
pub const LONGEST_TIMEOUT: Nanos = 2 * SECOND;

/// A full queue refuses some probes. A port that has refused all traffic for this long is stuck.
pub const STUCK: Nanos = 2 * SECOND;

/// How often a silent peer is tried while other peers answer.
pub const RETRY: Nanos = 20 * SECOND;

/// Probes over which a loss rate is measured. They give a rate of 5% to about one point, and a
/// link that loses `LEAST_LOSS` passes them all once in 1,900 tries.
pub const MEASURED_PROBES: u32 = 500;

// ---- Which probes are sent

/// The flows whose return path is remembered, for each member and peer. A link is the return path
/// of about as many flows in all, so this must be well over `DEAD_PROBES`.
pub const KNOWN_FLOWS: usize = 64;

/// One small probe in this many uses a new flow. New flows find return paths, and known flows
/// test them.
pub const NEW_FLOW_EVERY: u32 = 2;

/// The same while a suspect is tested: just enough new flows to replace those that are lost.
pub const NEW_FLOW_EVERY_IN_TEST: u32 = 8;

/// One extra probe in this many leaves by the suspect, and as many are to return by it. The
/// evidence for each probe is −x ln x for a share x, which is greatest at 1/e.
pub const SUSPECT_EVERY: u32 = 3;

/// Each member sends a probe of full size in one round of this many. Those probes then have twice
/// the octets of the small probes.
pub const LARGE_EVERY: u32 = 10;

/// The extra probes of a round that tests whether a link is dead. Two such rounds put
/// `DEAD_PROBES` on the suspect.
pub const BURST_ROUND: u32 = 36;

/// The same for probes of full size. At 1,500 octets and one round a second this is 72 kbit/s,
/// half of what a Nexus lets through its CPU.
pub const LARGE_BURST_ROUND: u32 = 6;

/// The size of the budget, in probes for each member. With two members it settles a member that
/// is dead in both directions from the start, which is the most expensive case.
pub const BURST_PER_MEMBER: u32 = 128;

/// While all members lose alike, evidence up to this value plus ln(members) is put down to chance,
/// and gets no extra probes. By chance, some case exceeds that about a tenth of the time.
pub const CHANCE: f64 = 4.0;

/// A member that fails in this many VLANs, and passes in none, is dead as a whole.
pub const DEAD_VLANS: usize = 3;

/// The other peers and VLANs get one round in this many while a suspect's peer is tested.
pub const OTHERS_EVERY: u32 = 8;
