//! Measures how often a healthy member is blamed. docs/judge.md has the figures of a long run:
//!
//! `ISIS_XDP_ROUNDS=20000 cargo test -p isis-xdp --lib false_blame -- --nocapture`

use super::*;

/// Returns how often a healthy member was newly blamed.
fn false_blames(mut lab: Simulation, rounds: u64) -> u64 {
    let (mut blames, mut was_blamed) = (0, false);
    for _ in 0..rounds {
        lab.step_unchecked();
        let mut healthy = (0..lab.links.len()).filter(|index| !lab.culprits.contains(index));
        let is_blamed = healthy.any(|index| lab.health(index).is_failing());
        blames += u64::from(is_blamed && !was_blamed);
        was_blamed = is_blamed;
    }
    blames
}

#[test]
fn no_healthy_member_is_blamed_at_any_size_or_interval() {
    let rounds: u64 =
        std::env::var("ISIS_XDP_ROUNDS").map_or(300, |rounds| rounds.parse().unwrap());
    let (mut all_blames, mut seed) = (0, 0);
    for size in SIZES {
        // Large bundles take longer to simulate, and make more comparisons in each round.
        let rounds = rounds * 2 / size as u64;
        let (mut blames, mut trials) = (0, 0);
        for interval in [10 * MILLISECOND, INTERVAL, SECOND, 10 * SECOND] {
            for hash in [Hash::Flows, Hash::Addresses, Hash::Pinned] {
                for (common_loss, sibling_loss) in
                    [(0.02, 0.0), (0.1, 0.0), (0.5, 0.0), (0.05, 0.3)]
                {
                    seed += 1;
                    let mut lab = Simulation::without_peers(size, hash, seed, interval);
                    (0..=seed % 3).for_each(|vlan| _ = lab.add_peer(Vlan(vlan as u16), u32::MAX));
                    lab.common_loss = common_loss;
                    if sibling_loss > 0.0 {
                        lab.break_link(0, [sibling_loss; 2]);
                    }
                    let name = format!("{}, {interval} ns, {common_loss}", lab.name);
                    let found = false_blames(lab, rounds);
                    if found > 0 {
                        println!("{found} false blames with {name}");
                    }
                    (blames, trials) = (blames + found, trials + 1);
                }
            }
        }
        println!("{size} members: {blames} false blames in {} rounds", trials * rounds);
        all_blames += blames;
    }
    assert_eq!(all_blames, 0);
}
