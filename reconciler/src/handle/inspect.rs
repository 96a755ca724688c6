//! What the console reads beyond the queries of the commands.

use nixfleet_manifests::ReleaseFiles;
use nixfleet_planner::State;
use nixfleet_proto::{
    Digest, Text,
    view::{Event, QueryError},
};

use super::Handle;
use crate::{EventFilter, Metrics};

fn failed(error: impl std::fmt::Display) -> QueryError {
    QueryError::Failed(Text::new(error))
}

impl Handle {
    /// Reads a snapshot of the state. The fold goes on meanwhile.
    pub async fn read<T: Send + 'static>(
        &self,
        look: impl FnOnce(&State) -> Result<T, QueryError> + Send + 'static,
    ) -> Result<T, QueryError> {
        let shared = self.0.clone();
        tokio::task::spawn_blocking(move || look(&shared.state())).await.map_err(failed)?
    }

    pub async fn events(&self, filter: EventFilter) -> Result<Vec<Event>, QueryError> {
        let shared = self.0.clone();
        let search = move || shared.index().query(|tables| tables.search(&filter));
        tokio::task::spawn_blocking(search).await.map_err(failed)?
    }

    /// The files of a release that the log names, as they were signed.
    pub async fn release_files(&self, digest: Digest) -> Result<ReleaseFiles, QueryError> {
        let gone = format!("the bus no longer holds the release {digest}");
        let bundle = self.0.bus.release(digest).await.map_err(failed)?;
        let bundle = bundle.ok_or(QueryError::NotFound(gone.into()))?;
        let open = move || match Digest::of(&bundle) == digest {
            true => ReleaseFiles::from_bundle(&bundle).map_err(failed),
            false => Err(failed(format!("what the bus holds as the release {digest} is not that"))),
        };
        tokio::task::spawn_blocking(open).await.map_err(failed)?
    }

    /// A value on the bus, where the next leader finds it. The planner never reads one.
    pub async fn bookmark(&self, name: &str) -> Result<Option<Vec<u8>>, QueryError> {
        self.0.bus.bookmark(name).await.map_err(failed)
    }

    pub async fn store_bookmark(&self, name: &str, value: Vec<u8>) -> Result<(), QueryError> {
        self.0.bus.store_bookmark(name, value).await.map_err(failed)
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }
}
