//! Small values that the next leader needs, such as the last event that was notified.

use async_nats::HeaderMap;

use super::ControlClient;
use crate::{BusError, subjects::Topic};

impl ControlClient {
    /// The value that was last stored under `name`, which must be one subject token.
    pub async fn bookmark(&self, name: &str) -> Result<Option<Vec<u8>>, BusError> {
        Ok(self.connection.last(Topic::Bookmark, name).await?.map(|record| record.body))
    }

    pub async fn store_bookmark(&self, name: &str, value: Vec<u8>) -> Result<(), BusError> {
        let subject = Topic::Bookmark.subject(&self.connection.fleet, name);
        let action = format!("store the bookmark {name}");
        self.connection.store(&action, subject, HeaderMap::new(), value.into()).await.map(drop)
    }
}
