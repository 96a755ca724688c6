//! Logging in, reconnecting, and requests that always end.

use std::{error::Error, future::ready, path::Path, sync::Arc, time::Duration};

use async_nats::{
    Auth, AuthError, Client, ConnectError, ConnectErrorKind, ConnectOptions, Event, HeaderMap,
    Message, ReconnectToServer, Request, RequestErrorKind, ServerAddr, ServerError, Subscriber,
    connection::State,
};
use bytes::Bytes;
use nixfleet_proto::{FleetName, KeyError, Signable, Signed, Signer, Text};
use tokio::{
    sync::{broadcast, watch},
    time::timeout,
};

use crate::{BusError, TokenSource, rotation::ServerRotation, subjects, tls::Roots};

/// Where `nixfleet up` listens unless told otherwise.
pub const DEFAULT_SERVER: &str = "nats://127.0.0.1:4222";

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(8);
/// Above the longest stall that the loss of a stream's leader causes.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// A silent connection is given up after three of these.
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// How long to wait before retry number `attempt`: from 0.1 s up to 4 s, less a random share of
/// up to half, so that a fleet does not come back all at once.
pub fn backoff(attempt: u32) -> Duration {
    let ceiling = (0.1 * 1.5_f64.powf(attempt.into())).min(4.0);
    Duration::from_secs_f64(ceiling * (1.0 - fastrand::f64() / 2.0))
}

fn version_numbers(version: &str) -> Vec<u32> {
    version.split(['.', '-']).take(3).map(|number| number.parse().unwrap_or(0)).collect()
}

/// The advisories against this version of nats-server that concern a fleet, with the fix.
pub fn known_flaws(version: &str) -> Option<String> {
    const FLAWS: [([u32; 3], &str); 2] = [
        ([2, 12, 5], "anyone who reaches its WebSocket port can crash it (CVE-2026-27889)"),
        ([2, 12, 6], "a trace header gets past a login's permissions (CVE-2026-33249)"),
    ];
    let open = FLAWS.iter().filter(|(fixed, _)| version_numbers(version)[..] < fixed[..]);
    let open: Vec<_> = open.map(|(_, flaw)| *flaw).collect();
    (!open.is_empty())
        .then(|| format!("in NATS {version}, {}; use 2.12.6 or newer", open.join(", and ")))
}

/// Refuses a server on which the log's expected sequence is not known to be safe.
pub(crate) fn check_version(version: &str) -> Result<(), BusError> {
    if version_numbers(version)[..] >= [2, 12][..] {
        Ok(())
    } else {
        Err(BusError::OldServer(version.into()))
    }
}

/// Where to connect, and as whom.
#[derive(Debug, Clone)]
pub struct Login {
    servers: Vec<ServerAddr>,
    /// Whether to try them in this order, and not at random.
    is_ordered: bool,
    fleet: FleetName,
    identity: Arc<dyn Signer>,
    roots: Roots,
    pub(crate) token: Option<TokenSource>,
}

impl Login {
    /// `server` is one URL, or several with commas between them.
    pub fn new(
        server: &str,
        fleet: FleetName,
        identity: impl Signer + 'static,
    ) -> Result<Self, BusError> {
        let parse = |given: &str| {
            let refuse = |detail| BusError::Address { given: given.to_owned(), detail };
            let address: ServerAddr = given.parse().map_err(|error| refuse(Text::new(error)))?;
            match address.clone().into_inner().host_str() {
                Some(host) if !host.is_empty() => Ok(address),
                _ => Err(refuse("it names no host".into())),
            }
        };
        let servers = server.split(',').map(str::trim).map(parse).collect::<Result<_, _>>()?;
        let (identity, roots) = (Arc::new(identity), Roots::System);
        Ok(Self { servers, is_ordered: false, fleet, identity, roots, token: None })
    }

    /// Insists on TLS, under the authorities in a PEM file and no others. `None` changes nothing.
    pub fn with_ca(self, file: Option<&Path>) -> Result<Self, BusError> {
        let Some(file) = file else { return Ok(self) };
        Ok(Self { roots: Roots::file(file)?, ..self })
    }

    pub(crate) fn pinned_to(self, certificate: &Path) -> Result<Self, BusError> {
        Ok(Self { roots: Roots::pinned(certificate)?, ..self })
    }

    /// Has a host that the bus does not know ask to enrol.
    pub fn with_token(self, token: Option<TokenSource>) -> Self {
        Self { token, ..self }
    }

    pub(crate) fn as_other(&self, identity: impl Signer + 'static) -> Self {
        Self { identity: Arc::new(identity), ..self.clone() }
    }

    /// The same login, which tries the servers from the one whose turn it is.
    pub(crate) fn in_turn(&self, rotation: &ServerRotation) -> Self {
        Self {
            servers: rotation.next(self.servers.clone(), None),
            is_ordered: true,
            ..self.clone()
        }
    }

    /// The same login with its servers shuffled, so that the hosts of a lost server spread out.
    pub(crate) fn shuffled(mut self) -> Self {
        fastrand::shuffle(&mut self.servers);
        self
    }

    pub fn sign<T: Signable>(&self, message: T) -> Result<Signed<T>, BusError> {
        Signed::by(message, self.identity()).map_err(|error| BusError::Signing(Text::new(error)))
    }

    pub fn fleet(&self) -> &FleetName {
        &self.fleet
    }

    pub fn identity(&self) -> &dyn Signer {
        &*self.identity
    }

    pub(crate) fn has_choice(&self) -> bool {
        self.servers.len() > 1
    }

    /// Without any password that a URL may hold.
    fn server(&self) -> String {
        let show = |server: &ServerAddr| format!("{}:{}", server.host(), server.port());
        self.servers.iter().map(show).collect::<Vec<_>>().join(", ")
    }

    fn options(&self, wanted: impl Fn() -> bool + Send + Sync + 'static) -> ConnectOptions {
        let identity = self.identity.clone();
        let options = ConnectOptions::with_auth_callback(move |nonce| {
            if !wanted() {
                return ready(Err(AuthError::new("the login is withheld")));
            }
            ready(identity.sign_login_nonce(&nonce).map_err(AuthError::new).map(|signature| {
                let mut auth = Auth::new();
                auth.nkey = Some(subjects::nkey(&identity.public()));
                auth.signature = Some(signature.0.to_vec());
                auth
            }))
        });
        self.roots
            .apply(if self.is_ordered { options.retain_servers_order() } else { options })
            .connection_timeout(HANDSHAKE_TIMEOUT)
            .ping_interval(PING_INTERVAL)
            .request_timeout(None)
    }

    fn explain(&self, error: &ConnectError) -> BusError {
        let (server, cause) = (self.server(), error.source().unwrap_or(error));
        let strange = KeyError::StrangeNonce.to_string();
        match error.kind() {
            ConnectErrorKind::AuthorizationViolation => {
                BusError::UnknownKey { server, fingerprint: self.identity.public().fingerprint() }
            }
            ConnectErrorKind::Authentication if cause.to_string().contains(&strange) => {
                BusError::StrangeLogin { server }
            }
            ConnectErrorKind::Authentication => BusError::Signing(Text::new(cause)),
            _ if is_tls_refusal(error) => {
                // The library's advice is for programmers.
                let cause = cause.to_string();
                let detail = cause.split("; tls_server_name()").next().unwrap_or_default().into();
                BusError::Tls { server, detail }
            }
            _ => BusError::Unreachable { server, detail: Text::new(cause) },
        }
    }
}

/// Tells a handshake that was refused from one that merely broke off, which may work next time.
fn is_tls_refusal(error: &ConnectError) -> bool {
    match error.source().and_then(|cause| cause.downcast_ref::<std::io::Error>()) {
        Some(cause) => cause.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()),
        None => error.kind() == ConnectErrorKind::Tls,
    }
}

/// Whether a connection is up, and how many times it has come up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub up: bool,
    pub generation: u64,
}

/// What becomes of a connection that is lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnLoss {
    /// It comes back by itself, with its subscriptions.
    Reconnect,
    /// It stays down, and its owner opens another.
    End,
}

/// A connection that is logged in.
#[derive(Debug, Clone)]
pub(crate) struct Connection {
    pub client: Client,
    pub fleet: FleetName,
    pub link: watch::Receiver<Link>,
    /// The server's complaints. It names a forbidden subject here, and never answers the request.
    complaints: broadcast::Sender<String>,
}

impl Connection {
    /// Tries each server once.
    pub async fn open(login: &Login, name: &str, on_loss: OnLoss) -> Result<Self, BusError> {
        let (link_sender, mut link) = watch::channel(Link::default());
        let complaints = broadcast::Sender::new(8);
        let (first, complain) = (link.clone(), complaints.clone());
        // The library cannot be told never to reconnect. So it gets one round, in which the login
        // is withheld.
        let (rounds, revived) = (login.servers.len(), link.clone());
        let (rotation, known) = (ServerRotation::default(), link.clone());
        let options = login
            .options(move || on_loss == OnLoss::Reconnect || revived.borrow().generation == 0)
            .max_reconnects((on_loss == OnLoss::End).then_some(rounds))
            .name(name)
            .reconnect_delay_callback(move |attempt| match first.borrow().generation {
                0 => Duration::ZERO,
                _ => backoff(attempt.try_into().unwrap_or(u32::MAX)),
            })
            .reconnect_to_server_callback(move |pool, _| {
                let is_again = on_loss == OnLoss::Reconnect && known.borrow().generation > 0;
                let current = pool.iter().find(|server| server.did_connect).map(|it| &it.addr);
                let servers = pool.iter().map(|server| server.addr.clone()).collect();
                let addr =
                    is_again.then(|| rotation.next(servers, current).into_iter().next()).flatten();
                ready(addr.map(|addr| ReconnectToServer { addr, delay: None }))
            })
            .event_callback(move |event| {
                match event {
                    Event::Connected => link_sender.send_modify(|link| {
                        *link = Link { up: true, generation: link.generation + 1 };
                    }),
                    Event::Disconnected => link_sender.send_modify(|link| link.up = false),
                    Event::ServerError(ServerError::Other(text)) => drop(complain.send(text)),
                    _ => {}
                }
                ready(())
            });
        let connect = async {
            let client = options.connect(&login.servers).await.map_err(|e| login.explain(&e))?;
            link.wait_for(|link| link.generation > 0).await.map_err(|_| BusError::Disconnected)?;
            Ok(client)
        };
        // The library's own limit leaves out the name lookup.
        let limit = HANDSHAKE_TIMEOUT * (login.servers.len() as u32 + 1);
        let silent =
            || BusError::Unreachable { server: login.server(), detail: "timed out".into() };
        let client = timeout(limit, connect).await.unwrap_or_else(|_| Err(silent()))?;
        let connection = Self { client, fleet: login.fleet.clone(), link, complaints };
        connection.check_server()?;
        Ok(connection)
    }

    pub fn check_server(&self) -> Result<(), BusError> {
        check_version(&self.client.server_info().version)
    }

    /// Ends once the first connection has.
    pub async fn lost(&self) {
        let _ = self.link.clone().wait_for(|link| !link.up || link.generation > 1).await;
    }

    pub async fn subscribe(&self, subject: String) -> Result<Subscriber, BusError> {
        self.attempt("subscribe", &subject.clone(), async {
            self.client.subscribe(subject).await.map_err(|_| BusError::Disconnected)
        })
        .await
    }

    pub async fn send(&self, action: &str, subject: String, body: Bytes) -> Result<(), BusError> {
        self.attempt(action, &subject.clone(), async {
            self.client.publish(subject, body).await.map_err(|e| BusError::failed(action, e))
        })
        .await
    }

    pub async fn request(
        &self,
        action: &str,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Message, BusError> {
        self.attempt(action, &subject.clone(), self.exchange(action, subject, headers, body)).await
    }

    /// A request with no limit: for use inside [`Self::attempt_within`].
    pub async fn exchange(
        &self,
        action: &str,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Message, BusError> {
        let request = Request::new().payload(body);
        let request = if headers.is_empty() { request } else { request.headers(headers) };
        self.client.send_request(subject, request).await.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => self.unserved(action),
            _ => BusError::failed(action, error),
        })
    }

    pub fn unserved(&self, action: &str) -> BusError {
        BusError::Unserved { action: action.to_owned(), fleet: self.fleet.clone() }
    }

    pub async fn attempt<T>(
        &self,
        action: &str,
        subject: &str,
        work: impl Future<Output = Result<T, BusError>>,
    ) -> Result<T, BusError> {
        self.attempt_within(REQUEST_TIMEOUT, action, subject, work).await
    }

    /// Runs `work` until it ends, the time is up, the connection drops, or `subject` is refused.
    ///
    /// Nothing starts while the connection is down: the library would send it much later.
    pub async fn attempt_within<T>(
        &self,
        limit: Duration,
        action: &str,
        subject: &str,
        work: impl Future<Output = Result<T, BusError>>,
    ) -> Result<T, BusError> {
        let (mut link, mut complaints) = (self.link.clone(), self.complaints.subscribe());
        let before = *link.borrow();
        if self.client.connection_state() != State::Connected {
            return Err(BusError::Disconnected);
        }
        let dropped = async {
            let _ = link.wait_for(|link| *link != before && before.up).await;
        };
        let refused = async {
            let quoted = format!("\"{subject}\"");
            while !complaints.recv().await.is_ok_and(|text| text.contains(&quoted)) {}
        };
        tokio::select! {
            biased;
            result = timeout(limit, work) => {
                result.unwrap_or_else(|_| Err(BusError::TimedOut { action: action.to_owned() }))
            }
            () = refused => {
                Err(BusError::Denied { action: action.to_owned(), fleet: self.fleet.clone() })
            }
            () = dropped => Err(BusError::Disconnected),
        }
    }
}

pub(crate) fn encode(message: &impl serde::Serialize) -> Bytes {
    serde_json::to_vec(message).expect("a message is plain data").into()
}

#[cfg(test)]
mod tests {
    use nixfleet_proto::Identity;

    use super::*;

    #[test]
    fn servers_before_2_12_are_refused() {
        for good in ["2.12.0", "2.15.1", "2.12.0-RC.1", "3.0.0"] {
            assert_eq!(check_version(good), Ok(()));
        }
        for bad in ["2.9.10", "2.11.9", "1.14.0", "", "new"] {
            assert_eq!(check_version(bad), Err(BusError::OldServer(bad.into())));
        }
    }

    #[test]
    fn retries_are_spread_and_bounded() {
        let waits: Vec<_> = (0..100).map(|_| backoff(u32::MAX)).collect();
        assert!(waits.iter().all(|wait| (2.0..=4.0).contains(&wait.as_secs_f64())));
        assert!(waits.iter().any(|wait| *wait != waits[0]));
    }

    #[test]
    fn an_address_needs_a_host_and_a_known_scheme() {
        let login = |text| Login::new(text, FleetName::default(), Identity::from_seed(&[1; 32]));
        assert_eq!(login("nats://u:secret@a:1, b").unwrap().server(), "a:1, b:4222");
        for bad in ["", "nats://", "http://a", "a:port", "a,,b"] {
            assert!(matches!(login(bad), Err(BusError::Address { .. })), "{bad}");
        }
    }
}
