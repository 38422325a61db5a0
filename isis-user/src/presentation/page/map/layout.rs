//! Where each node goes. One that has been placed stays there, whatever happens around it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Mutex, PoisonError},
};

use fjadra::{Collide, Link, Node, SimulationBuilder};
use isis_common::{ids::NodeId, layout::lsp::DatabaseId};

use super::scope::Scope;

pub type Point = [f64; 2];
type Places = BTreeMap<NodeId, Point>;
/// A database, the node at the centre, and the number of the arrangement.
type Key = (DatabaseId, Option<NodeId>, u8);

const MOST_LAYOUTS: usize = 32;
/// Nodes that have gone keep their places, up to this many in all.
const MOST_PLACES: usize = 600;
const SHORTEST_HOP: f64 = 104.0;
const NODE_RADIUS: f64 = 42.0;
const LABEL_RADIUS: f64 = 12.0;
/// Names are wider than they are tall, and so are screens.
const WIDENING: f64 = 1.65;
const SKETCH_STEPS: usize = 24;
const TICKS: usize = 80;

/// The most recently drawn first.
#[derive(Default)]
pub struct Layouts(Mutex<VecDeque<(Key, Places)>>);

impl Layouts {
    /// A point for each of the scope's nodes.
    pub(super) fn place(&self, database: DatabaseId, arrangement: u8, scope: &Scope) -> Vec<Point> {
        let key = (database, scope.center, arrangement);
        let mut layouts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let earlier = layouts
            .iter()
            .position(|(layout_key, _)| *layout_key == key)
            .and_then(|at| layouts.remove(at));
        let mut places = earlier.map(|(_, places)| places).unwrap_or_default();
        if places.len() > MOST_PLACES {
            places.retain(|node, _| scope.nodes.contains(node));
        }
        if scope.nodes.iter().any(|node| !places.contains_key(node)) {
            let fixed = Vec::from_iter(scope.nodes.iter().map(|node| places.get(node).copied()));
            places.extend(scope.nodes.iter().copied().zip(arrange(
                &fixed,
                &scope.pairs,
                arrangement,
            )));
        }
        let points = scope
            .nodes
            .iter()
            .map(|node| places[node])
            .map(|[x, y]| [(x * WIDENING).round(), y.round()]);
        let points = points.collect();
        layouts.push_front((key, places));
        layouts.truncate(MOST_LAYOUTS);
        points
    }
}

/// The hops between every two nodes. Those that nothing joins count as a few apart.
fn hops(count: usize, pairs: &[[usize; 2]]) -> Vec<Vec<f64>> {
    let mut neighbors = vec![Vec::new(); count];
    for &[a, b] in pairs {
        neighbors[a].push(b);
        neighbors[b].push(a);
    }
    let from = |start: usize| {
        let (mut hops, mut queue) = (vec![None; count], VecDeque::from([(start, 0.0)]));
        while let Some((node, distance)) = queue.pop_front() {
            if hops[node].is_none() {
                hops[node] = Some(distance);
                queue.extend(neighbors[node].iter().map(|&next| (next, distance + 1.0)));
            }
        }
        hops.into_iter().map(|hops| hops.unwrap_or((count as f64).sqrt())).collect()
    };
    (0..count).map(from).collect()
}

/// A first guess in hops, untangled and with its long side level: classical scaling, whose two
/// axes are found by power iteration.
fn sketch(hops: &[Vec<f64>], seed: u8) -> impl Iterator<Item = Point> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let scatter = move |node: usize, axis: usize| {
        ((node * node + 7 * axis) as f64 * (2.4 + f64::from(seed))).sin()
    };
    let mut axes = vec![vec![1.0; hops.len()]];
    for number in 0..2 {
        let mut axis = Vec::from_iter((0..hops.len()).map(|node| scatter(node, number)));
        for step in 0..=SKETCH_STEPS {
            for earlier in &axes {
                let share = dot(&axis, earlier) / dot(earlier, earlier).max(f64::EPSILON);
                axis.iter_mut().zip(earlier).for_each(|(value, earlier)| *value -= share * earlier);
            }
            let length = dot(&axis, &axis).sqrt().max(f64::EPSILON);
            let pull = |to: &Vec<f64>| {
                to.iter().zip(&axis).map(|(hops, value)| hops * hops * value).sum::<f64>()
            };
            axis = match step {
                SKETCH_STEPS => axis.iter().map(|value| value / length.sqrt()).collect(),
                _ => hops.iter().map(|to| -pull(to) / 2.0 / length).collect(),
            };
        }
        axes.push(axis);
    }
    // Nodes that are alike must not start on one spot.
    (0..hops.len())
        .map(move |node| [1, 2].map(|axis| axes[axis][node] + scatter(node, axis + 1) / 4.0))
}

/// Springs between all nodes pull each two to the distance of their hops.
fn arrange(fixed: &[Option<Point>], pairs: &[[usize; 2]], seed: u8) -> Vec<Point> {
    let (count, hops) = (fixed.len(), hops(fixed.len(), pairs));
    // Where many nodes are few hops apart, a hop must be long to leave them room.
    let mean_hops = hops.iter().flatten().sum::<f64>() / (count * count) as f64;
    let hop = SHORTEST_HOP.max(1.6 * NODE_RADIUS * (count as f64).sqrt() / mean_hops.max(1.0));
    let nodes = |points: Vec<Point>| {
        fixed.iter().zip(points).map(|(fixed, [x, y])| match *fixed {
            Some([x, y]) => Node::default().fixed_position(x, y),
            None => Node::default().position(x, y),
        })
    };
    let springs = Vec::from_iter((0..count).flat_map(|a| (0..a).map(move |b| (a, b))));
    let lengths = Vec::from_iter(springs.iter().map(|&(a, b)| hops[a][b]));
    let stiffness = Vec::from_iter(lengths.iter().map(|hops| hops.powi(-2)));
    let springs = Link::new(springs)
        .distance(move |_: &_, spring: usize| lengths[spring] * hop)
        .strength(move |_: &_, spring: usize| stiffness[spring]);
    let start = nodes(sketch(&hops, seed).map(|point| point.map(|hops| hops * hop)).collect());
    let mut simulation =
        SimulationBuilder::new().with_alpha_decay(0.05).build(start).add_force("hops", springs);
    simulation.tick(TICKS);

    // Then the nodes get out of the way of the links' middles, and last of each other.
    let mut points = Vec::from_iter(simulation.positions());
    for pairs in [if pairs.len() < 2 * count { pairs } else { &[] }, &[]] {
        let middles = pairs
            .iter()
            .map(|&[a, b]| [0, 1].map(|axis| points[a][axis].midpoint(points[b][axis])));
        let obstacles = middles.map(|[x, y]| Node::default().fixed_position(x, y));
        let room = Collide::new()
            .radius(move |node| if node < count { NODE_RADIUS } else { LABEL_RADIUS });
        let all = nodes(points.clone()).chain(obstacles);
        let mut simulation =
            SimulationBuilder::new().with_velocity_decay(0.4).build(all).add_force("room", room);
        simulation.tick(TICKS / 2);
        points = simulation.positions().take(count).collect();
    }
    points
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scope(count: usize, pairs: impl Iterator<Item = [usize; 2]>) -> Scope {
        let node = |number: usize| bytemuck::cast([0, 0, 0, 0, 0, number as u8, 0]);
        Scope { center: None, nodes: (0..count).map(node).collect(), pairs: pairs.collect() }
    }

    #[test]
    fn nodes_keep_their_places_and_their_distance() {
        let (layouts, database) = (Layouts::default(), DatabaseId::standard(2));
        let star = |count| scope(count, (1..count).map(|leaf| [0, leaf]));
        let before = layouts.place(database, 0, &star(20));
        layouts.place(database, 0, &scope(5, [].into_iter()));
        let after = layouts.place(database, 0, &star(23));
        assert_eq!(after[..20], before);
        for (index, [x, y]) in after.iter().enumerate() {
            let is_clear = |[u, v]: &Point| ((x - u) / WIDENING).hypot(y - v) > NODE_RADIUS;
            assert!(after[..index].iter().all(is_clear), "{after:?}");
        }
        assert_eq!(layouts.place(database, 1, &star(1)).len(), 1);
    }
}
