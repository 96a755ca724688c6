//! How soon a host switches, in a fleet of 100.

use std::time::Duration;

use nixfleet_agent::OperationKind;

use crate::{
    rig::{Rig, Shape},
    show_median,
};

const ONE_WAVE: &str = "{ selector = { all = true } }";

pub async fn measure() {
    let shape =
        Shape { hosts: 100, budget: "maxInFlightPct = 10", waves: ONE_WAVE, debounce: "10ms" };
    let (mut rig, mut times) = (Rig::start(shape).await, Vec::new());
    for _ in 0..21 {
        rig.sign_next().await;
        // Pause, so that each release reaches an idle reconciler.
        tokio::time::sleep(Duration::from_millis(200)).await;
        let published = rig.publish().await;
        times.push(rig.wait().await[0].1 - published);
    }
    show_median("start of `nixfleet publish` to the first switch, 100 hosts", times);
    rig.stop().await;

    let shape = Shape { hosts: 100, budget: "maxInFlight = 1", waves: ONE_WAVE, debounce: "10ms" };
    let mut rig = Rig::start(shape).await;
    rig.sign_next().await;
    rig.publish().await;
    let task_times = rig.wait().await;
    let handovers = task_times.windows(2).filter(|pair| pair[0].0 == OperationKind::Commit);
    let times = handovers.map(|pair| pair[1].1 - pair[0].1).collect();
    show_median("one host's commit to the next one's switch, --debounce 10ms", times);
    rig.stop().await;
}
