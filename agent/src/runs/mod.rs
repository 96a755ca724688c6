//! Runs the programs of runs and jobs, and lets the agent finish them before it stops.

pub mod drain;
mod program;
mod transcript;

use std::{collections::BTreeMap, time::Duration};

use nixfleet_agent_machine::{Input, Launch};
use nixfleet_bus::HostClient;
use nixfleet_proto::{
    HostName,
    runs::{Chunk, TaskId},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use tracing::info;

/// How long a result may wait for the task's remaining output to be sent.
const OUTPUT_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Programs {
    host: HostName,
    client: HostClient,
    stops: BTreeMap<TaskId, oneshot::Sender<()>>,
}

impl Programs {
    pub fn new(host: HostName, client: HostClient) -> Self {
        Self { host, client, stops: BTreeMap::new() }
    }

    /// Dropping the future kills the program, with all that it started.
    pub fn launch(&mut self, launch: Launch) -> impl Future<Output = Input> + use<> {
        let (stop, stopped) = oneshot::channel();
        self.stops.retain(|_, stop| !stop.is_closed());
        self.stops.insert(launch.id, stop);
        let (host, client) = (self.host.clone(), self.client.clone());
        async move {
            let Launch { id, action, by, .. } = &launch;
            info!(run = %id.run, attempt = id.attempt, "running {action} for {by}");
            // The channel is bounded in effect, as a task's live output is limited.
            let (said, mut heard) = mpsc::unbounded_channel::<Chunk>();
            let forward = async {
                while let Some(chunk) = heard.recv().await {
                    // A lost chunk is tolerable: the result has the tail and its offset.
                    let _ = client.send_output(&chunk).await;
                }
            };
            let program = program::run(&launch, &host, said, stopped);
            tokio::pin!(forward, program);
            let result = tokio::select! {
                biased;
                result = &mut program => {
                    let _ = timeout(OUTPUT_FLUSH_TIMEOUT, forward).await;
                    result
                }
                () = &mut forward => program.await,
            };
            info!(run = %id.run, attempt = id.attempt, "{action}: {}", result.ending);
            Input::TaskEnded(*id, Box::new(result))
        }
    }

    pub fn stop(&mut self, id: TaskId) {
        if let Some(stop) = self.stops.remove(&id) {
            let _ = stop.send(());
        }
    }

    pub fn stop_all(&mut self) {
        while let Some(id) = self.stops.keys().next().copied() {
            self.stop(id);
        }
    }
}
