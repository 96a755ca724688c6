//! A subscription to what hosts, applicants or operators send, with a limit for each login.

use async_nats::{Message, Subscriber};
use futures_util::StreamExt;
use tokio::{sync::broadcast, time::Instant};

use super::{
    ControlClient, Sender,
    meter::{Meter, Verdict},
};
use crate::{
    BusError,
    connection::Connection,
    subjects::{Topic, last_intent},
};

pub(super) struct Inlet {
    topic: Topic,
    messages: Subscriber,
    meter: Meter,
    floods: broadcast::Sender<Sender>,
}

impl ControlClient {
    /// Each login may send `per_second` messages. Of intents, hosts send only requests.
    pub(super) async fn inlet(
        &self,
        connection: &Connection,
        topic: Topic,
        per_second: usize,
    ) -> Result<Inlet, BusError> {
        let subject = match topic {
            Topic::Intent => last_intent(&connection.fleet, "*"),
            _ => topic.all(&connection.fleet),
        };
        let (messages, meter) = (connection.subscribe(subject).await?, Meter::new(per_second));
        Ok(Inlet { topic, messages, meter, floods: self.floods.clone() })
    }
}

impl Inlet {
    /// The next message; an error holds one that is to be refused. Safe to cancel.
    pub async fn next(&mut self) -> Result<Message, Message> {
        while let Some(message) = self.messages.next().await {
            match self.meter.count(&message.subject, message.length, Instant::now()) {
                Verdict::Within => return Ok(message),
                Verdict::Over => return Err(message),
                Verdict::Loud => {}
                Verdict::Flood => {
                    if let Some(sender) = Sender::of(self.topic, &message.subject) {
                        // It is named again in a second.
                        let _ = self.floods.send(sender);
                    }
                }
            }
        }
        std::future::pending().await
    }
}
