//! The endpoint that receives hosts' requests to enrol.

use async_nats::{Client, Subject};
use nixfleet_proto::{
    HostName, Text,
    access::{EnrolmentRequest, Progress},
};
use tokio::task::JoinSet;

use super::{ControlClient, subscription::LimitedSubscription};
use crate::{
    BusError,
    connection::{Connection, OnLoss},
    operator::Envelope,
    subjects::{Topic, host_of},
};

/// The limit for each login. It is well above the rate of an agent's fastest retries.
const REQUESTS_PER_SECOND: usize = 20;

/// It has a connection of its own, as untrusted clients send to it and could break that.
pub struct EnrolmentEndpoint {
    connection: Connection,
    requests: LimitedSubscription,
    _watch: JoinSet<()>,
}

/// Sends the answer to an applicant's request.
pub struct Responder {
    /// The host that the applicant's login may enrol as.
    pub host: HostName,
    client: Client,
    inbox: Subject,
}

impl Responder {
    pub async fn answer(self, progress: Progress) {
        // An applicant that hears nothing asks again.
        let _ = self.client.publish(self.inbox, Envelope::encode(progress)).await;
    }
}

impl ControlClient {
    /// Starts to receive enrolment requests. Every reconciler of the fleet gets each one.
    pub async fn enrolment_endpoint(&self) -> Result<EnrolmentEndpoint, BusError> {
        let name = "nixfleet reconciler: enrolment";
        let connection = Connection::open(&self.login, name, OnLoss::Reconnect).await?;
        let requests = self.subscription(&connection, Topic::Enrol, REQUESTS_PER_SECOND).await?;
        Ok(EnrolmentEndpoint { _watch: connection.stay_with_the_log(), connection, requests })
    }
}

impl EnrolmentEndpoint {
    pub async fn next(&mut self) -> (EnrolmentRequest, Responder) {
        loop {
            let (request, message) = match self.requests.next().await {
                Ok(message) => (Envelope::decode("the enrolment", &message.payload), message),
                Err(message) => (Err(BusError::TooFast), message),
            };
            let (Some(host), Some(inbox)) = (host_of(&message.subject), message.reply) else {
                continue;
            };
            let responder = Responder { host, client: self.connection.client.clone(), inbox };
            match request {
                Ok(request) => return (request, responder),
                Err(error) => responder.answer(Progress::Refused(Text::new(error))).await,
            }
        }
    }
}
