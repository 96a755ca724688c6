//! A subscription to what hosts, applicants or operators send, with a limit for each login.

use async_nats::{Message, Subscriber};
use futures_util::StreamExt;
use nixfleet_proto::access::Sender;
use tokio::{sync::broadcast, time::Instant};

use super::{
    ControlClient,
    floods::sender_of,
    rate_limiter::{RateCheck, RateLimiter},
};
use crate::{
    BusError,
    connection::Connection,
    subjects::{Topic, last_intent},
};

pub(super) struct LimitedSubscription {
    topic: Topic,
    messages: Subscriber,
    rate_limiter: RateLimiter,
    floods: broadcast::Sender<Sender>,
}

impl ControlClient {
    /// Subscribes with a limit of `per_second` messages for each login. For `Topic::Intent`, the
    /// messages are hosts' requests for their last intent.
    pub(super) async fn subscription(
        &self,
        connection: &Connection,
        topic: Topic,
        per_second: usize,
    ) -> Result<LimitedSubscription, BusError> {
        let subject = match topic {
            Topic::Intent => last_intent(&connection.fleet, "*"),
            _ => topic.all(&connection.fleet),
        };
        let (messages, rate_limiter) =
            (connection.subscribe(subject).await?, RateLimiter::new(per_second));
        Ok(LimitedSubscription { topic, messages, rate_limiter, floods: self.floods.clone() })
    }
}

impl LimitedSubscription {
    /// Returns the next message, as `Err` if its sender is over the limit. Safe to cancel.
    pub async fn next(&mut self) -> Result<Message, Message> {
        while let Some(message) = self.messages.next().await {
            match self.rate_limiter.count(&message.subject, message.length, Instant::now()) {
                RateCheck::Within => return Ok(message),
                RateCheck::Over => return Err(message),
                RateCheck::FarOver => {}
                RateCheck::Flood => {
                    if let Some(sender) = sender_of(self.topic, &message.subject) {
                        // If this is lost, a flooder is reported again in a second.
                        let _ = self.floods.send(sender);
                    }
                }
            }
        }
        std::future::pending().await
    }
}
