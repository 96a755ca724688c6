//! Starts a reconciler, and waits between its ticks.

use std::{
    collections::{BTreeMap, VecDeque},
    convert::Infallible,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use nixfleet_bus::{
    BusError, Login, backoff,
    control::{ControlClient, Notice, Notices},
    server::{AccountsFile, LocalServer},
};
use nixfleet_planner::Listener;
use nixfleet_proto::{
    Digest, FleetName, HostName, SshKey,
    plan::Release,
    time::{Timestamp, seconds_between},
};
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::{
    Error, Handle, Source,
    access::{self, Guard},
    ledger::{Ledger, Retention},
    requests::{PUBLICATIONS_AT_ONCE, serve},
    role::Role,
    schedule::Schedule,
    supply::{self, Offer, Origin, Poller, Verifier},
    tick::Next,
};

/// How long the first start waits for its source, so that operators can log in when it returns.
const FIRST_FETCH: Duration = Duration::from_secs(15);
/// With no word of heartbeats for longer, this process stood still, and an outage will be told.
const HEARING_SECONDS: i64 = 10;

#[derive(Debug, Clone)]
pub struct Config {
    pub login: Login,
    /// For the streams that a start creates. Without it, a cluster keeps three.
    pub replicas: Option<usize>,
    pub retention: Retention,
    /// Read again for each release.
    pub trust: PathBuf,
    /// For caches only. One reconciler may use it at a time.
    pub dir: PathBuf,
    /// Kept current, for a bus that the user runs.
    pub accounts_file: Option<AccountsFile>,
    pub source: Option<Source>,
    /// A release to start from, if the log has none.
    pub bootstrap: Option<PathBuf>,
    pub tick: Duration,
    pub debounce: Duration,
    pub offline_after: Duration,
    pub poll: Duration,
    pub source_timeout: Duration,
}

pub struct Reconciler {
    pub(crate) bus: ControlClient,
    pub(crate) fleet: FleetName,
    pub(crate) key: SshKey,
    pub(crate) ledger: Ledger,
    pub(crate) role: Role,

    pub(crate) listener: Listener,
    /// Every heartbeat up to then is in the listener. `None` while the bus is not heard.
    pub(crate) heard_until: Option<Timestamp>,
    /// No host goes offline before then. Finding that out takes a look at every host.
    next_overdue: Option<Timestamp>,
    pub(crate) rejected_hosts: BTreeMap<HostName, std::time::Instant>,

    /// Each stays until the log holds what came of it.
    pub(crate) offers: VecDeque<Offer>,
    pub(crate) last_refused: Option<Digest>,
    pub(crate) newest_refused: Option<Arc<Release>>,
    pub(crate) server: Option<Arc<LocalServer>>,
    pub(crate) accounts_file: Option<AccountsFile>,
    /// The release, and the revisions of the logins and the mutes, that the bus has.
    pub(crate) accounts_from: Option<(Digest, u64, u64)>,
    pub(crate) guard: Guard,

    schedule: Schedule,
    failures: u32,
    notices: Option<Notices>,
    incoming: mpsc::Receiver<Offer>,
    tasks: JoinSet<()>,
}

impl Reconciler {
    /// Finds what would stop a start before anything is started for it.
    pub fn check(trust: &std::path::Path) -> Result<(), Error> {
        Verifier::new(trust.to_owned()).map(drop)
    }

    /// Folds the log and ticks once. The accounts of `server` follow the releases from then on.
    pub async fn start(config: Config, server: Option<Arc<LocalServer>>) -> Result<Self, Error> {
        let verifier = Verifier::new(config.trust.clone())?;
        let (fleet, key) = (config.login.fleet().clone(), config.login.identity().public());
        let bus = persist(async || {
            Ok(ControlClient::connect(config.login.clone(), config.replicas).await?)
        })
        .await?;
        let mut ledger = Ledger::new(
            bus.clone(),
            fleet.clone(),
            config.dir.join("read-model.sqlite"),
            config.retention,
        );
        persist(async || ledger.catch_up().await).await?;

        let shared = Arc::downgrade(&ledger.shared);
        let is_able =
            move || shared.upgrade().is_some_and(|it| it.listening.load(Ordering::Relaxed));
        let lease = persist(async || Ok(bus.lease(is_able.clone()).await?)).await?;
        ledger.shared.lease.get_or_init(|| lease.clone());

        let (offer, incoming) = mpsc::channel(1);
        let seconds = config.offline_after.as_secs_f64().ceil() as u32;
        let role = Role::new(lease.clone(), &ledger.shared.state());
        let mut this = Self {
            bus,
            fleet,
            key,
            ledger,
            role,
            listener: Listener::new(seconds),
            heard_until: None,
            next_overdue: None,
            rejected_hosts: BTreeMap::new(),
            offers: VecDeque::new(),
            last_refused: None,
            newest_refused: None,
            server,
            accounts_from: None,
            accounts_file: config.accounts_file.clone(),
            guard: Guard::new(seconds),
            schedule: Schedule::new(config.tick, config.debounce, Instant::now()),
            failures: 0,
            notices: None,
            incoming,
            tasks: JoinSet::new(),
        };
        let desk = persist(async || Ok(this.bus.desk().await?)).await?;
        this.tasks.spawn(serve(desk, lease, this.handle(), verifier.clone(), offer.clone()));
        let gate = persist(async || Ok(this.bus.gate().await?)).await?;
        this.tasks.spawn(access::receive(gate, this.handle(), this.guard.applications.clone()));
        let output = persist(async || Ok(this.bus.output().await?)).await?;
        this.tasks.spawn(crate::runs::listen(output, this.handle()));
        this.tasks.spawn(this.guard.mutes.watch(this.bus.clone(), this.handle()));
        this.start_supply(&config, verifier, offer).await?;
        // Hosts must be able to log in before their silence counts.
        this.update_accounts().await;
        this.notices = Some(persist(async || Ok(this.bus.notices().await?)).await?);
        while !this.step().await? {}
        Ok(this)
    }

    async fn start_supply(
        &mut self,
        config: &Config,
        verifier: Verifier,
        offers: mpsc::Sender<Offer>,
    ) -> Result<(), Error> {
        let first = self.ledger.shared.state().release().is_none();
        if let Some(path) = config.bootstrap.as_ref().filter(|_| first) {
            self.offers.push_back(supply::bootstrap(path, &verifier, &self.fleet)?);
        }
        if let Some(source) = config.source.clone() {
            let poller = Poller::new(source, verifier, &config.dir, config.source_timeout);
            self.tasks.spawn(poller.run(config.poll, self.handle(), offers));
            if first && self.offers.is_empty() {
                self.offers.extend(timeout(FIRST_FETCH, self.incoming.recv()).await.ok().flatten());
            }
        } else if first && self.offers.is_empty() && self.server.is_some() {
            tracing::warn!(
                "nobody can log in until there is a release: give --source or --bootstrap"
            );
        }
        Ok(())
    }

    pub fn handle(&self) -> Handle {
        Handle(self.ledger.shared.clone())
    }

    /// Ticks until something is wrong that waiting cannot mend. It may be dropped at any time.
    ///
    /// Planning holds the thread, so run this with `block_on` and not as a task.
    pub async fn run(mut self) -> Result<Infallible, Error> {
        loop {
            self.step().await?;
        }
    }

    /// Waits for the next tick, and says whether it got through.
    async fn step(&mut self) -> Result<bool, Error> {
        self.wait().await;
        let began = Instant::now();
        self.schedule.begin_tick(began);
        let outcome = self.tick().await;
        self.ledger.shared.meters.count_tick(began.elapsed(), outcome.is_ok());
        self.ledger.repair_read_model();
        match outcome {
            Ok(Next::AtOnce) => self.schedule.again(Instant::now(), Duration::ZERO),
            Ok(Next::By(deadline)) => self.wake_by(deadline),
            Err(error) if error.is_transient() => {
                // One lost race is normal in a takeover, and no trouble of the bus.
                let is_race = matches!(error, Error::Bus(BusError::Conflict));
                if !is_race || self.failures > 0 {
                    tracing::warn!("the tick is tried again: {error}");
                }
                if !is_race {
                    self.note_trouble(&error);
                }
                self.schedule.again(Instant::now(), backoff(self.failures));
                self.failures = self.failures.saturating_add(1);
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
        self.failures = 0;
        self.end_trouble();
        if let Some(pause) = self.ledger.next_repair() {
            self.schedule.deadline(Instant::now(), pause);
        }
        self.next_overdue = self.listener.deadline(&self.ledger.shared.state());
        Ok(true)
    }

    fn wake_by(&mut self, deadline: Option<Timestamp>) {
        if let Some(deadline) = deadline {
            let remaining = deadline.duration_since(Timestamp::now()).try_into();
            self.schedule.deadline(Instant::now(), remaining.unwrap_or_default());
        }
    }

    /// Returns when a tick is due and the bus is heard. To plan while deaf would blame hosts for
    /// a silence that is not theirs.
    async fn wait(&mut self) {
        let shared = self.ledger.shared.clone();
        loop {
            while let Some(notice) = self.notices.as_mut().and_then(Notices::waiting) {
                self.note(notice);
            }
            let recent = |until| seconds_between(until, Timestamp::now()) < HEARING_SECONDS;
            let hearing = self.heard_until.is_some_and(recent);
            let (due, term) = (self.schedule.due(), self.role.term);
            let has_room = self.offers.len() < PUBLICATIONS_AT_ONCE && self.role.takes_releases();
            let notices = self.notices.as_mut().expect("a start opens them before it ticks");
            tokio::select! {
                biased;
                Some(offer) = self.incoming.recv(), if has_room => self.take(offer),
                () = shared.damaged.notified() => self.schedule.event(),
                () = shared.knocked.notified() => self.schedule.event(),
                () = std::future::ready(()), if hearing && due <= Instant::now() => return,
                () = self.role.lease.until(|lease| lease.term() != term), if hearing => return,
                notice = notices.next() => self.note(notice),
                () = sleep_until(due), if hearing => {}
                Some(Err(panic)) = self.tasks.join_next() => std::panic::resume_unwind(panic.into_panic()),
            }
        }
    }

    fn take(&mut self, offer: Offer) {
        if matches!(offer.origin, Origin::Source) {
            // Only the newest word of the source counts, and mostly it is nothing new.
            self.offers.retain(|waiting| !matches!(waiting.origin, Origin::Source));
            let state = self.ledger.shared.state();
            let offered = offer.release.as_ref().ok().map(|verified| verified.release().digest);
            let in_force = state.release().map(|release| release.digest);
            if offered.is_some() && offered == in_force && state.source_problem().is_none() {
                return;
            }
        }
        self.offers.push_back(offer);
        self.schedule.event();
    }

    fn note(&mut self, notice: Notice) {
        let shared = self.ledger.shared.clone();
        match notice {
            Notice::Stored => self.schedule.event(),
            Notice::Listening { since } => {
                tracing::info!("listening to the bus");
                self.listener.connected(since);
                self.role.listening_since.get_or_insert_with(std::time::Instant::now);
                self.heard_until = Some(since);
                self.schedule.event();
            }
            Notice::Deaf { since, cause } => {
                tracing::warn!("nothing is decided until the bus is heard again: {cause}");
                self.listener.disconnected(since);
                self.note_trouble(&cause.into());
                self.heard_until = None;
            }
            Notice::Heartbeats { at, heard } => {
                let state = shared.state();
                for (host, heartbeat) in heard {
                    self.listener.heartbeat(&host, &heartbeat, at);
                    let lags = state.intent_lags(&host, &heartbeat);
                    let is_odd = self.guard.sentry.heartbeat(&host, &heartbeat, at);
                    let is_owed = self.guard.misses_report(&state, &host, &heartbeat, at);
                    self.ledger.unreported.extend(is_owed.then(|| host.clone()));
                    let lags = lags || is_owed;
                    if lags || is_odd || self.listener.has_news(&state, &host) {
                        self.schedule.event();
                    }
                    if heartbeat.intent.is_none_or(|seen| state.witness(&host, seen, at).is_none())
                    {
                        self.role.hear(&host);
                    }
                    self.ledger.unsent.extend(lags.then_some(host));
                }
                self.heard_until = Some(at);
                let passed = |deadline: Option<Timestamp>| deadline.is_some_and(|time| time <= at);
                if passed(self.next_overdue) {
                    self.next_overdue = self.listener.deadline(&state);
                }
                if passed(self.next_overdue) {
                    self.schedule.event();
                }
            }
        }
        shared.listening.store(self.heard_until.is_some(), Ordering::Relaxed);
    }
}

/// Tries until it works, or fails for good.
async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    let mut failures = 0_u32;
    loop {
        match attempt().await {
            Err(error) if error.is_transient() => tracing::warn!("{error}; trying again"),
            result => return result,
        }
        sleep(backoff(failures)).await;
        failures = failures.saturating_add(1);
    }
}
