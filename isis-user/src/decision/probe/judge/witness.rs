//! Which siblings can show that a member's losses are its own.
//!
//! Only those whose probes cross the same router, and come back the same way. The routers of an
//! MC-LAG fail apart. And one that hashes on addresses alone sends all of a member's probes back by
//! one other, whose fault would look like this one's.

use isis_common::ids::SystemId;

use super::member::Member;

/// A way back that has had no arrival for this many rounds of an inquiry may be dead.
const QUIET_ROUNDS: u32 = 3;

/// The two halves of an MC-LAG look like one router unless hellos or LLDP tell them apart.
pub fn may_be_one_router(a: Option<SystemId>, b: Option<SystemId>) -> bool {
    a.zip(b).is_none_or(|(a, b)| a == b)
}

/// For a member that has had no return in this round. The router may rehash before the next.
pub fn gather_companions(members: &mut [Member], index: usize) {
    let member = &members[index];
    let is_companion = |other: &&Member| {
        other.key != member.key
            && !member.companions.contains(&other.key)
            && other.ways_back.iter().any(|way| member.ways_back.contains(way))
    };
    let found = Vec::from_iter(members.iter().filter(is_companion).map(|its| its.key));
    members[index].companions.extend(found);
}

/// `may_share_one_way` says that the routers may send all of a member's probes back by one sibling.
pub fn witnesses(members: &[Member], index: usize, may_share_one_way: bool) -> Vec<usize> {
    let member = &members[index];
    let siblings = |holds: &dyn Fn(&Member) -> bool| {
        Vec::from_iter((0..members.len()).filter(|&other| other != index && holds(&members[other])))
    };
    let companions = siblings(&|other| member.companions.contains(&other.key));
    let at_its_router = siblings(&|other| may_be_one_router(member.router, other.router));
    if !companions.is_empty() {
        companions
    } else if member.ways_back.is_empty() {
        let bringers = siblings(&|other| other.ways_back.contains(&member.key));
        // Siblings that fare as badly may be all that its router has, with one bad way back.
        let mut ailing = at_its_router.clone();
        ailing.retain(|&other| may_share_one_way && is_ailing(members, &members[other]));
        [bringers, ailing].into_iter().find(|its| !its.is_empty()).unwrap_or(at_its_router)
    } else if member.ways_back.iter().any(|&way| way != member.key) {
        Vec::new()
    } else if at_its_router.is_empty() {
        siblings(&|_| true)
    } else {
        at_its_router
    }
}

/// It loses most of its probes, and its way back may be the cause.
fn is_ailing(members: &[Member], member: &Member) -> bool {
    let is_its_way = |way: &&Member| way.key == member.key || member.ways_back.contains(&way.key);
    let is_lively = |way: &Member| way.inlet.is_used && way.inlet.quiet_rounds <= QUIET_ROUNDS;
    let is_explained = member.dead_in.stands()
        || (member.streak.is_proof() && members.iter().filter(is_its_way).any(is_lively));
    member.passing < 0.5 && !is_explained
}

/// Whether it has been the way back of its own probes, and of no present sibling's.
pub fn loops_alone(members: &[Member], index: usize) -> bool {
    let member = &members[index];
    !member.ways_back.is_empty() && members.iter().all(|its| !member.companions.contains(&its.key))
}
