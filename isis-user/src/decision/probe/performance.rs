//! A member's delay and loss as they are advertised: averaged, and seldom changed (RFC 8570
//! sections 5 to 7).

use super::judge::Sample;
use crate::model::{
    config::ProbeConfig,
    probe::{Direction, Health, Performance, ProbeState},
    time::{self, Nanos},
};

/// What sub-TLVs 33 to 36 can hold.
const LONGEST_DELAY_US: f64 = 16_777_215.0;
const HIGHEST_LOSS_PERCENT: f64 = 50.331642;
/// A change is worth an LSP if it is over this share of the old value, and over these.
const SIGNIFICANT: f64 = 0.1;
const SIGNIFICANT_DELAY_US: f64 = 10.0;
const SIGNIFICANT_LOSS_PERCENT: f64 = 0.25;
/// A member that is found lossy ends its measurement early, once it has this many samples.
const EARLY_SAMPLES: u32 = 100;

#[derive(Default)]
struct Window {
    since: Option<Nanos>,
    samples: u32,
    lost: u32,
    timed: u32,
    total: Nanos,
    least: Option<Nanos>,
    most: Nanos,
    last: Option<Nanos>,
    /// Of the differences between one round trip and the next.
    variation: Nanos,
}

impl Window {
    /// Each way is taken to have half the delay. So it is with loss, unless that is known to be outward.
    fn one_way(&self, health: Health) -> Option<Performance> {
        let half = |nanos: Nanos, count: u32| {
            (nanos as f64 / 2e3 / f64::from(count.max(1))).round().clamp(1.0, LONGEST_DELAY_US)
                as u32
        };
        let passed = 1.0 - f64::from(self.lost) / f64::from(self.samples);
        let passed = if is_lossy_outward(health) && health.direction.is_some() {
            passed
        } else {
            passed.sqrt()
        };
        Some(Performance {
            min_delay_us: half(self.least?, 1),
            max_delay_us: half(self.most, 1),
            delay_us: half(self.total, self.timed),
            delay_variation_us: half(self.variation, self.timed - 1),
            loss_percent: ((1.0 - passed) * 100.0).min(HIGHEST_LOSS_PERCENT),
            ..Performance::default()
        })
    }
}

fn is_lossy_outward(health: Health) -> bool {
    health.state == ProbeState::Lossy
        && !health.large_only
        && health.direction != Some(Direction::In)
}

/// An A flag. It is cleared once the value has been under half its threshold for a whole interval.
#[derive(Default)]
struct Anomaly {
    high_at: Option<Nanos>,
}

impl Anomaly {
    fn update(&mut self, share_of_threshold: f64, interval: Nanos, now: Nanos) -> bool {
        if share_of_threshold > if self.high_at.is_some() { 0.5 } else { 1.0 } {
            self.high_at = Some(now);
        }
        self.high_at.take_if(|&mut at| now >= at + interval);
        self.high_at.is_some()
    }
}

#[derive(Default)]
pub struct Averager {
    window: Window,
    failing: usize,
    was_over_loss: bool,
    delay: Anomaly,
    loss: Anomaly,
    advertised_at: Nanos,
    pub advertised: Option<Performance>,
}

impl Averager {
    pub fn add(&mut self, sample: &Sample) {
        let window = &mut self.window;
        window.samples += 1;
        window.lost += u32::from(sample.is_lost);
        if let Some(round_trip) = sample.round_trip {
            window.timed += 1;
            window.total += round_trip;
            window.least = Some(window.least.map_or(round_trip, |least| least.min(round_trip)));
            window.most = window.most.max(round_trip);
            window.variation +=
                window.last.replace(round_trip).map_or(0, |last| last.abs_diff(round_trip));
        }
    }

    /// `failing` counts the bundle's failing members.
    pub fn review(&mut self, config: &ProbeConfig, health: Health, failing: usize, now: Nanos) {
        // Until a sibling's fault was found, some of its losses were counted here.
        let is_tainted =
            failing > std::mem::replace(&mut self.failing, failing) && !is_lossy_outward(health);
        if is_tainted || health.state == ProbeState::Down {
            (self.window, self.was_over_loss) = Default::default();
        }
        let since = *self.window.since.get_or_insert(now);
        let loss_share = |values: &Performance| values.loss_percent / config.anomalous_loss_percent;
        let measured = self.window.one_way(health);
        let is_urgent = is_lossy_outward(health)
            && self.window.samples >= EARLY_SAMPLES
            && self.loss.high_at.is_none()
            && measured.as_ref().is_some_and(|values| loss_share(values) > 1.0);
        if !is_urgent && now < since + time::nanos(config.average_over) {
            return;
        }
        self.window = Window { since: Some(now), ..Window::default() };
        let every = time::nanos(config.advertise_every);
        let Some(mut measured) = measured else {
            // Values that are no longer measured are withdrawn, as slowly as they would change.
            if health.state != ProbeState::Down
                && now >= self.advertised_at + every
                && self.advertised.take().is_some()
            {
                self.advertised_at = now;
            }
            return;
        };

        // Loss that the judge has not put down to this member must last for two measurements.
        let was_over = std::mem::replace(&mut self.was_over_loss, loss_share(&measured) > 1.0);
        let most = if was_over || is_lossy_outward(health) { f64::MAX } else { 1.0 };
        measured.loss_anomalous = self.loss.update(loss_share(&measured).min(most), every, now);
        let delay_share = config
            .anomalous_delay
            .map_or(0.0, |most| f64::from(measured.delay_us) / (most.as_secs_f64() * 1e6));
        measured.delay_anomalous = self.delay.update(delay_share, every, now);
        let is_news = |old: Performance| {
            let has_crossed = (measured.delay_anomalous && !old.delay_anomalous)
                || (measured.loss_anomalous && !old.loss_anomalous);
            has_crossed || (now >= self.advertised_at + every && differs(old, measured))
        };
        if self.advertised.is_none_or(is_news) {
            (self.advertised, self.advertised_at) = (Some(measured), now);
        }
    }
}

/// The longest delay is left out: it is one probe's, and never the same twice.
fn differs(old: Performance, new: Performance) -> bool {
    let is_far = |old: f64, new: f64, least: f64| (old - new).abs() > least.max(old * SIGNIFICANT);
    let delays = |values: Performance| {
        [values.delay_us, values.min_delay_us, values.delay_variation_us].map(f64::from)
    };
    (old.delay_anomalous, old.loss_anomalous) != (new.delay_anomalous, new.loss_anomalous)
        || delays(old)
            .into_iter()
            .zip(delays(new))
            .any(|(old, new)| is_far(old, new, SIGNIFICANT_DELAY_US))
        || is_far(old.loss_percent, new.loss_percent, SIGNIFICANT_LOSS_PERCENT)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::time::SECOND;

    const UP: Health =
        Health { state: ProbeState::Up, direction: None, large_only: false, vlan: None };

    #[derive(Default)]
    struct Trial {
        averager: Averager,
        tenths: u64,
    }

    impl Trial {
        /// Ten samples a second, which alternate 10% around `round_trip_us`, and of which one in
        /// `lose_every` is lost. Returns the seconds at which the advertisement changed.
        fn run(
            &mut self,
            seconds: u64,
            round_trip_us: u64,
            lose_every: u64,
            health: Health,
        ) -> Vec<u64> {
            let config = ProbeConfig {
                anomalous_delay: Some(Duration::from_millis(5)),
                ..ProbeConfig::default()
            };
            let mut changes = Vec::new();
            for tenth in self.tenths..self.tenths + seconds * 10 {
                let (before, is_lost) =
                    (self.averager.advertised, tenth % lose_every == lose_every - 1);
                let round_trip =
                    (!is_lost).then_some(round_trip_us * [900, 1100][tenth as usize % 2]);
                self.averager.review(
                    &config,
                    health,
                    health.is_failing().into(),
                    tenth * SECOND / 10,
                );
                self.averager.add(&Sample {
                    member: crate::model::interface::IfIndex(0),
                    is_lost,
                    round_trip,
                });
                changes.extend((self.averager.advertised != before).then_some(tenth / 10));
            }
            self.tenths += seconds * 10;
            changes
        }

        fn advertised(&self) -> Performance {
            self.averager.advertised.unwrap()
        }
    }

    #[test]
    fn delay_is_halved_damped_and_flagged_at_once() {
        let mut trial = Trial::default();
        assert_eq!(trial.run(60, 2000, u64::MAX, UP), [30]);
        let Performance { delay_us, min_delay_us, max_delay_us, delay_variation_us, .. } =
            trial.advertised();
        assert_eq!(
            [delay_us, min_delay_us, max_delay_us, delay_variation_us],
            [1000, 900, 1100, 200]
        );
        assert_eq!(trial.run(120, 3000, u64::MAX, UP), [150]);
        assert_eq!(trial.run(600, 3100, u64::MAX, UP), [0; 0]);
        assert_eq!(trial.run(60, 4000, u64::MAX, UP), [810]);
        assert_eq!(trial.run(60, 12_000, u64::MAX, UP), [870]);
        assert!(trial.advertised().delay_anomalous);
        // Under the threshold, but not under half of it.
        assert_eq!(trial.run(300, 8000, u64::MAX, UP), [990]);
        assert!(trial.advertised().delay_anomalous);
        trial.run(300, 2000, u64::MAX, UP);
        assert!(!trial.advertised().delay_anomalous);
    }

    #[test]
    fn loss_is_shared_between_the_ways_unless_it_is_known_to_be_outward() {
        let mut trial = Trial::default();
        assert_eq!(trial.run(61, 2000, 25, UP), [30, 60]);
        assert!(
            (trial.advertised().loss_percent - 2.02).abs() < 0.01
                && trial.advertised().loss_anomalous
        );

        let mut trial = Trial::default();
        trial.run(30, 2000, u64::MAX, UP);
        let lossy = Health { state: ProbeState::Lossy, direction: Some(Direction::Out), ..UP };
        assert_eq!(trial.run(20, 2000, 25, lossy), [30, 40]);
        assert!(
            (trial.advertised().loss_percent - 4.0).abs() < 0.01
                && trial.advertised().loss_anomalous
        );
    }
}
