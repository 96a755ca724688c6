//! How a host asks to be let in.

use std::{fmt, sync::Arc};

use async_nats::HeaderMap;
use nixfleet_proto::{
    HostName, Signed, Text, Version,
    access::{Application, Enrolment, EnrolmentRequest, Progress, Token},
};

use crate::{
    BusError, Login,
    connection::{Connection, OnLoss},
    operator::Envelope,
    subjects::{Topic, host_token},
};

/// Reads a host's token each time that it is needed, so it can come and go while an agent runs.
#[derive(Clone)]
pub struct TokenSource(pub Arc<dyn Fn() -> Result<Token, Text> + Send + Sync>);

impl fmt::Debug for TokenSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TokenSource")
    }
}

/// Tells why a host was turned away, and has it enrol if it can.
pub(crate) async fn follow_up(login: &Login, host: &HostName, refusal: BusError) -> BusError {
    let progress = match (&refusal, &login.token) {
        (BusError::UnknownKey { .. }, Some(source)) => apply(login, host, source).await,
        (BusError::Denied { .. }, _) => {
            request(login, host, EnrolmentRequest::Check(login.identity().public())).await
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
    request(&login.as_other(token), host, EnrolmentRequest::Apply(enrolment)).await
}

async fn request(
    login: &Login,
    host: &HostName,
    request: EnrolmentRequest,
) -> Result<Progress, BusError> {
    let connection = Connection::open(login, "nixfleet-agent: enrolment", OnLoss::End).await?;
    let subject = Topic::Enrol.subject(login.fleet(), &host_token(host));
    let reply = connection.request("enrol", subject, HeaderMap::new(), Envelope::encode(request));
    Envelope::decode("the answer to the enrolment", &reply.await?.payload)
}
