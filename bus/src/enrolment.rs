//! How a host asks to be let in, and how a reconciler hears that.

use std::{fmt, sync::Arc};

use async_nats::{Client, HeaderMap, Subject, Subscriber};
use futures_util::StreamExt;
use nixfleet_proto::{
    HostName, Signed, SshKey, Text, Version,
    access::{Application, Enrolment, Progress, Token},
};
use serde::{Deserialize, Serialize};

use crate::{
    BusError, Login,
    connection::{Connection, OnLoss},
    operator::Envelope,
    subjects::{Topic, host_of, host_token},
};

/// Reads a host's token each time that it is needed, so it can come and go while an agent runs.
#[derive(Clone)]
pub struct TokenSource(pub Arc<dyn Fn() -> Result<Token, Text> + Send + Sync>);

impl fmt::Debug for TokenSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TokenSource")
    }
}

/// What an applicant's login sends. Nothing in it is verified.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Knock {
    Apply(Signed<Enrolment>),
    /// Asks how far this key has come.
    Check(SshKey),
}

/// Tells why a host was turned away, and has it enrol if it can.
pub(crate) async fn follow_up(login: &Login, host: &HostName, refusal: BusError) -> BusError {
    let progress = match (&refusal, &login.token) {
        (BusError::UnknownKey { .. }, Some(source)) => apply(login, host, source).await,
        (BusError::Denied { .. }, _) => {
            knock(login, host, Knock::Check(login.identity().public())).await
        }
        _ => return refusal,
    };
    let (host, fingerprint) = (host.clone(), login.identity().public().fingerprint());
    match progress {
        Ok(Progress::PendingApproval) => BusError::PendingApproval { host, fingerprint },
        Ok(Progress::Refused(reason)) => BusError::Enrolment { fingerprint, reason },
        Ok(_) => BusError::Enrolling,
        Err(BusError::Denied { .. }) if matches!(refusal, BusError::Denied { .. }) => refusal,
        Err(BusError::Denied { .. }) => BusError::Enrolment {
            fingerprint,
            reason: "the token is for another host or fleet".into(),
        },
        Err(BusError::UnknownKey { .. }) if login.token.is_some() => BusError::Enrolment {
            fingerprint,
            reason: "the token is used, expired or replaced; make a new one".into(),
        },
        Err(error) => error,
    }
}

async fn apply(login: &Login, host: &HostName, source: &TokenSource) -> Result<Progress, BusError> {
    let token = match (source.0)() {
        Ok(token) => token.identity(),
        Err(reason) => return Ok(Progress::Refused(reason)),
    };
    let application = Application {
        version: Version,
        fleet: login.fleet().clone(),
        host: host.clone(),
        key: login.identity().public(),
        token: token.public(),
    };
    let enrolment = Signed::new(Enrolment { application: login.sign(application)? }, &token);
    knock(&login.as_other(token), host, Knock::Apply(enrolment)).await
}

async fn knock(login: &Login, host: &HostName, knock: Knock) -> Result<Progress, BusError> {
    let connection = Connection::open(login, "nixfleet-agent: enrolment", OnLoss::End).await?;
    let subject = Topic::Enrol.subject(login.fleet(), &host_token(host));
    let reply = connection.request("enrol", subject, HeaderMap::new(), Envelope::encode(knock));
    Envelope::decode("the answer to the enrolment", &reply.await?.payload)
}

/// Where applicants arrive. Strangers send to it, so it has a connection of its own to lose.
pub struct Gate {
    connection: Connection,
    knocks: Subscriber,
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

impl Gate {
    /// Every reconciler of the fleet hears every knock.
    pub async fn open(login: &Login) -> Result<Self, BusError> {
        let name = "nixfleet reconciler: enrolment";
        let connection = Connection::open(login, name, OnLoss::Reconnect).await?;
        let knocks = connection.subscribe(Topic::Enrol.all(login.fleet())).await?;
        Ok(Self { connection, knocks })
    }

    pub async fn next(&mut self) -> (Knock, Visitor) {
        while let Some(message) = self.knocks.next().await {
            let (Some(host), Some(inbox)) = (host_of(&message.subject), message.reply) else {
                continue;
            };
            let visitor = Visitor { host, client: self.connection.client.clone(), inbox };
            match Envelope::decode("the enrolment", &message.payload) {
                Ok(knock) => return (knock, visitor),
                Err(error) => visitor.answer(Progress::Refused(Text::new(error))).await,
            }
        }
        std::future::pending().await
    }
}
