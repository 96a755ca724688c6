//! Where hosts that ask to enrol arrive.

use async_nats::{Client, Subject};
use nixfleet_proto::{HostName, Text, access::Progress};
use tokio::task::JoinSet;

use super::{ControlClient, inlet::Inlet};
use crate::{
    BusError, Knock,
    connection::{Connection, OnLoss},
    operator::Envelope,
    subjects::{Topic, host_of},
};

/// Even an agent's first few tries do not come this close.
const KNOCKS_PER_SECOND: usize = 20;

/// Strangers send to it, so it has a connection of its own to lose.
pub struct Gate {
    connection: Connection,
    knocks: Inlet,
    _watch: JoinSet<()>,
}

/// An applicant that waits for its answer.
pub struct Visitor {
    /// The host that its login may ask to be.
    pub host: HostName,
    client: Client,
    inbox: Subject,
}

impl Visitor {
    pub async fn answer(self, progress: Progress) {
        // An applicant that hears nothing asks again.
        let _ = self.client.publish(self.inbox, Envelope::encode(progress)).await;
    }
}

impl ControlClient {
    /// Every reconciler of the fleet hears every knock.
    pub async fn gate(&self) -> Result<Gate, BusError> {
        let name = "nixfleet reconciler: enrolment";
        let connection = Connection::open(&self.login, name, OnLoss::Reconnect).await?;
        let knocks = self.inlet(&connection, Topic::Enrol, KNOCKS_PER_SECOND).await?;
        Ok(Gate { _watch: connection.stay_with_the_log(), connection, knocks })
    }
}

impl Gate {
    pub async fn next(&mut self) -> (Knock, Visitor) {
        loop {
            let (knock, message) = match self.knocks.next().await {
                Ok(message) => (Envelope::decode("the enrolment", &message.payload), message),
                Err(message) => (Err(BusError::TooFast), message),
            };
            let (Some(host), Some(inbox)) = (host_of(&message.subject), message.reply) else {
                continue;
            };
            let visitor = Visitor { host, client: self.connection.client.clone(), inbox };
            match knock {
                Ok(knock) => return (knock, visitor),
                Err(error) => visitor.answer(Progress::Refused(Text::new(error))).await,
            }
        }
    }
}
