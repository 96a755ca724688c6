//! What this process has counted since it started. What the state shows is not counted here.

use std::time::Duration;

use nixfleet_planner::{State, View};
use nixfleet_proto::{
    ChannelName, RolloutState,
    log::{Decision, Entry, Fact, Rejection, SourceProblem},
};
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, core::Collector,
};

const OUTCOMES: [RolloutState; 5] = {
    use RolloutState::*;
    [Terminal, Cancelled, Reverted, Failed, Superseded]
};
const TICK_SECONDS: [f64; 10] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1., 2.5, 10., 60.];
const ROLLOUT_SECONDS: [f64; 10] =
    [10., 60., 300., 900., 1800., 3600., 10_800., 28_800., 86_400., 604_800.];

pub struct Metrics {
    ticks: Histogram,
    failed_ticks: IntCounter,
    rejections: IntCounterVec,
    outcomes: IntCounterVec,
    durations: HistogramVec,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self::define().expect("the names and buckets are valid")
    }

    fn define() -> prometheus::Result<Self> {
        let ticks = HistogramOpts::new("tick_duration_seconds", "How long ticks took.");
        let rejections = Opts::new("rejections_total", "What was refused, as the log records it.");
        let outcomes = Opts::new("rollouts_total", "Rollouts that ended.");
        let durations =
            HistogramOpts::new("rollout_duration_seconds", "From a rollout's opening to its end.");
        let metrics = Self {
            ticks: Histogram::with_opts(ticks.buckets(TICK_SECONDS.into()))?,
            failed_ticks: IntCounter::new("tick_failures_total", "Ticks that were tried again.")?,
            rejections: IntCounterVec::new(rejections, &["kind"])?,
            outcomes: IntCounterVec::new(outcomes, &["channel", "outcome"])?,
            durations: HistogramVec::new(durations.buckets(ROLLOUT_SECONDS.into()), &["outcome"])?,
        };
        // A series must be seen at zero for its first step to show as an increase.
        for kind in ["release", "report", "command", "enrolment"] {
            metrics.rejections.with_label_values(&[kind]);
        }
        for outcome in OUTCOMES {
            metrics.durations.with_label_values(&[outcome.to_string()]);
        }
        Ok(metrics)
    }

    /// The metrics, with a series for each outcome of each of `channels`.
    pub fn collectors<'a>(
        &self,
        channels: impl Iterator<Item = &'a ChannelName>,
    ) -> Vec<Box<dyn Collector>> {
        for channel in channels {
            for outcome in OUTCOMES {
                self.outcomes.with_label_values(&[channel.as_str(), &outcome.to_string()]);
            }
        }
        vec![
            Box::new(self.ticks.clone()),
            Box::new(self.failed_ticks.clone()),
            Box::new(self.rejections.clone()),
            Box::new(self.outcomes.clone()),
            Box::new(self.durations.clone()),
        ]
    }

    pub(crate) fn count_tick(&self, took: Duration, got_through: bool) {
        self.ticks.observe(took.as_secs_f64());
        self.failed_ticks.inc_by(u64::from(!got_through));
    }

    /// `state` is the one before the entry, in which a rollout that ends is still the latest.
    pub(crate) fn count_entry(&self, state: &State, entry: &Entry) {
        for fact in &entry.facts {
            let kind = match fact {
                Fact::Source(Some(SourceProblem::Rejected(_))) => "release",
                Fact::Rejected(Rejection::Report { .. }) => "report",
                Fact::Rejected(Rejection::Command { .. }) => "command",
                Fact::Rejected(Rejection::Enrolment { .. }) => "enrolment",
                _ => continue,
            };
            self.rejections.with_label_values(&[kind]).inc();
        }
        for decision in &entry.decisions {
            let (attempt, outcome) = match decision {
                Decision::State { rollout, from, to, .. } if from.is_live() && !to.is_live() => {
                    let known = View::new(state, entry.at).resolve(&rollout.id.to_string());
                    let known = known.ok().and_then(|resolved| resolved.rollout);
                    let opened = known.filter(|known| known.attempt == rollout.number);
                    let took = entry.at.duration_since(opened.map_or(entry.at, |r| r.opened_at));
                    self.durations.with_label_values(&[to.to_string()]).observe(took.as_secs_f64());
                    (rollout, *to)
                }
                Decision::Drop { rollout, .. } => (rollout, RolloutState::Superseded),
                _ => continue,
            };
            let labels = [attempt.id.channel.as_str(), &outcome.to_string()];
            self.outcomes.with_label_values(&labels).inc();
        }
    }
}
