//! An agent's side of the bus.

use std::time::Duration;

use async_nats::{HeaderMap, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use nixfleet_proto::{
    HostName, Signed,
    intent::Intent,
    report::{Heartbeat, Report},
    runs::Chunk,
};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{
    BusError, Login,
    accounts::host_of_account,
    adaptive_timeout::AdaptiveTimeout,
    backoff,
    connection::{Connection, OnLoss, encode},
    enrolment,
    rotation::ServerRotation,
    subjects::{OWN_ACCOUNT, Topic, host_token, last_intent, roll_call},
};

const GET_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a host stays on a server that cannot reach the streams, and as much again at random.
const STAY: Duration = Duration::from_secs(3);

/// Something that an agent must know of.
#[derive(Debug)]
pub enum HostEvent {
    /// The connection is up. The host's last intent, if it has one, follows.
    Connected,
    /// The connection was lost, or could not be made. It is tried again.
    Disconnected(BusError),
    /// The connection was refused, as the bus has the key under this name.
    /// [`HostClient::rename`] takes that name on.
    KnownAs(HostName),
    /// Nothing in it is verified. It may be one that came before, or older than one.
    Intent(Box<Intent>),
    /// An intent that does not parse, and why.
    UnreadableIntent(String),
    /// A reconciler has begun to listen, and asks for a heartbeat now.
    RollCall,
}

/// The events of a [`HostClient`]. Dropping this ends its connection.
#[derive(Debug)]
pub struct HostEvents {
    receiver: mpsc::Receiver<HostEvent>,
    _task: JoinSet<()>,
}

impl HostEvents {
    /// Safe to cancel.
    pub async fn next(&mut self) -> HostEvent {
        self.receiver.recv().await.expect("the connection's task lives as long as its events")
    }
}

/// Speaks for one host. Each call makes one try.
#[derive(Debug, Clone)]
pub struct HostClient {
    login: Login,
    host: watch::Sender<HostName>,
    connection: watch::Receiver<Option<Connection>>,
    /// Whether the last write went unanswered, while there are other servers to try.
    is_cut_off: watch::Sender<bool>,
    adaptive_timeout: AdaptiveTimeout,
    /// For the connections that carry one report.
    rotation: ServerRotation,
}

impl HostClient {
    /// Connects in the background, for as long as that takes, and again after each loss.
    pub fn start(login: Login, host: HostName) -> (Self, HostEvents) {
        let (current, connection) = watch::channel(None);
        let (events, receiver) = mpsc::channel(16);
        let host = watch::Sender::new(host);
        let (is_cut_off, adaptive_timeout) =
            (watch::Sender::new(false), AdaptiveTimeout::default());
        let client = Self {
            rotation: ServerRotation::default(),
            login: login.shuffled(),
            host,
            connection,
            is_cut_off,
            adaptive_timeout,
        };
        let connection_loop =
            ConnectionLoop { rotation: ServerRotation::default(), client: client.clone(), events };
        let _task = JoinSet::from_iter([connection_loop.run(current)]);
        (client, HostEvents { receiver, _task })
    }

    pub fn host(&self) -> HostName {
        self.host.borrow().clone()
    }

    /// Speaks for another name from the next connection on.
    pub fn rename(&self, host: HostName) {
        self.host.send_replace(host);
    }

    /// Returns once the bus holds the report.
    pub async fn store_report(&self, report: &Signed<Report>) -> Result<(), BusError> {
        self.judge_server(self.store_over(&self.connected()?, report).await)
    }

    /// The same over a new connection, as an old one can survive a firewall that blocks new ones.
    pub async fn store_report_anew(&self, report: &Signed<Report>) -> Result<(), BusError> {
        self.store_over(&self.open(&self.rotation).await?, report).await
    }

    /// With one server, nothing tells whether it arrived.
    pub async fn heartbeat(&self, heartbeat: &Heartbeat) -> Result<(), BusError> {
        let (action, subject) = ("send a heartbeat", self.own(Topic::Heartbeat));
        let (connection, body) = (self.connected()?, encode(heartbeat));
        if !self.login.has_choice() {
            return connection.send(action, subject, body).await;
        }
        self.judge_server(connection.store(action, subject, HeaderMap::new(), body).await.map(drop))
    }

    /// Nothing tells whether it arrived.
    pub async fn send_output(&self, chunk: &Chunk) -> Result<(), BusError> {
        self.connected()?.send("send output", self.own(Topic::Output), encode(chunk)).await
    }

    /// A server that is cut off from its cluster keeps its clients, and answers their pings.
    fn judge_server(&self, result: Result<(), BusError>) -> Result<(), BusError> {
        match &result {
            Ok(()) => drop(self.is_cut_off.send_replace(false)),
            Err(BusError::TimedOut { .. } | BusError::Unserved { .. }) => {
                self.is_cut_off.send_replace(self.login.has_choice());
            }
            Err(_) => {}
        }
        result
    }

    async fn has_been_cut_off(&self) {
        let mut is_cut_off = self.is_cut_off.subscribe();
        loop {
            let _ = is_cut_off.wait_for(|is| *is).await;
            sleep(STAY.mul_f64(1.0 + fastrand::f64())).await;
            if self.is_cut_off.send_replace(false) {
                return;
            }
        }
    }

    async fn store_over(&self, over: &Connection, report: &Signed<Report>) -> Result<(), BusError> {
        let (action, body) = (format!("report as {}", self.host()), encode(report));
        BusError::check_size("report", body.len(), Report::MAX_BYTES)?;
        let (limit, began) = (self.adaptive_timeout.limit(), Instant::now());
        let subject = self.own(Topic::Report);
        let result = over.store_within(limit, &action, subject, HeaderMap::new(), body).await;
        self.adaptive_timeout.learn(began.elapsed());
        result.map(drop)
    }

    async fn open(&self, rotation: &ServerRotation) -> Result<Connection, BusError> {
        Connection::open(
            &self.login.in_turn(rotation),
            &format!("nixfleet-agent {}", self.host()),
            OnLoss::End,
        )
        .await
    }

    fn connected(&self) -> Result<Connection, BusError> {
        self.connection.borrow().clone().ok_or(BusError::Disconnected)
    }

    fn own(&self, topic: Topic) -> String {
        topic.subject(self.login.fleet(), &host_token(&self.host()))
    }
}

struct ConnectionLoop {
    client: HostClient,
    events: mpsc::Sender<HostEvent>,
    rotation: ServerRotation,
}

/// One connection, from its login to its loss.
struct Session {
    connection: Connection,
    intents: Subscriber,
    roll_calls: Subscriber,
}

impl ConnectionLoop {
    /// Makes each connection afresh, where the library could revive the old one, so that every
    /// failure has a reason to show and every login is checked alike.
    async fn run(self, current: watch::Sender<Option<Connection>>) {
        let mut failures = 0;
        loop {
            let error = match self.connect().await {
                Ok((session, last)) => {
                    failures = 0;
                    self.client.is_cut_off.send_replace(false);
                    current.send_replace(Some(session.connection.clone()));
                    self.tell(HostEvent::Connected).await;
                    if let Some(intent) = last {
                        self.tell(parse(&intent)).await;
                    }
                    self.listen(session).await;
                    current.send_replace(None);
                    BusError::Disconnected
                }
                Err(error) => {
                    enrolment::follow_up(&self.client.login, &self.client.host(), error).await
                }
            };
            let is_denied = matches!(error, BusError::Denied { .. });
            self.tell(HostEvent::Disconnected(error)).await;
            if is_denied && let Some(name) = self.name_of_key().await {
                self.tell(HostEvent::KnownAs(name)).await;
            }
            sleep(backoff(failures)).await;
            failures = failures.saturating_add(1);
        }
    }

    /// `None` if the bus does not say, or names no other host of this fleet.
    async fn name_of_key(&self) -> Option<HostName> {
        let connection = self.client.open(&self.rotation).await.ok()?;
        let (subject, headers) = (OWN_ACCOUNT.to_owned(), HeaderMap::new());
        let reply = connection.request("ask for its name", subject, headers, Bytes::new()).await;
        let info: serde_json::Value = serde_json::from_slice(&reply.ok()?.payload).ok()?;
        let name = host_of_account(&connection.fleet, info["data"]["account"].as_str()?)?;
        (name != self.client.host()).then_some(name)
    }

    async fn connect(&self) -> Result<(Session, Option<Bytes>), BusError> {
        let (login, host) = (&self.client.login, &self.client.host());
        let connection = self.client.open(&self.rotation).await?;
        // Subscribing comes first, so that no intent falls between the two.
        let intents = connection.subscribe(self.client.own(Topic::Notify)).await?;
        let roll_calls = connection.subscribe(roll_call(login.fleet())).await?;
        let (action, subject) =
            (format!("act as the host {host}"), last_intent(login.fleet(), &host_token(host)));
        let get = connection.exchange(&action, subject.clone(), HeaderMap::new(), Bytes::new());
        let last = match connection.attempt_within(GET_TIMEOUT, &action, &subject, get).await {
            Ok(reply) => reply.status.is_none().then_some(reply.payload),
            // The first heartbeat shows what is missing, and the reconciler sends it again.
            Err(BusError::Unserved { .. } | BusError::TimedOut { .. }) => None,
            Err(error) => return Err(error),
        };
        Ok((Session { connection, intents, roll_calls }, last))
    }

    async fn listen(&self, mut session: Session) {
        let mut cut_off = std::pin::pin!(self.client.has_been_cut_off());
        loop {
            let event = tokio::select! {
                Some(message) = session.intents.next() => parse(&message.payload),
                Some(_) = session.roll_calls.next() => HostEvent::RollCall,
                () = session.connection.lost() => return,
                () = &mut cut_off => return,
            };
            self.tell(event).await;
        }
    }

    async fn tell(&self, event: HostEvent) {
        // With the receiver gone, this task is being aborted.
        let _ = self.events.send(event).await;
    }
}

fn parse(bytes: &[u8]) -> HostEvent {
    match serde_json::from_slice(bytes) {
        Ok(intent) => HostEvent::Intent(intent),
        Err(error) => HostEvent::UnreadableIntent(nixfleet_proto::Text::new(error).to_string()),
    }
}
