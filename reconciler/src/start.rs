//! Starts a reconciler: folds the log, joins the election, and starts the tasks that feed it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use nixfleet_bus::{
    Login, backoff,
    control::ControlClient,
    server::{AccountsFile, LocalServer},
};
use nixfleet_proto::Text;
use nixfleet_reconciler_machine::{Settings, is_signed_by};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    Error, Handle, Input, Machine, Reconciler, Retention, Source,
    accounts::AccountsWriter,
    bus_limit, endpoints,
    lease::Lease,
    log::{LogFollower, empty_replica},
    runs,
    sources::{self, Poller, Verifier},
};

/// How long the first start waits for its source, so that operators can log in when it returns.
const FIRST_FETCH: Duration = Duration::from_secs(15);
/// Queries wait this long for the start to end, so that they find the first release.
const QUERY_HOLD: Duration = Duration::from_secs(2);
/// Enrolments and floods beyond this many are dropped. Both are told again.
const WAITING_INPUTS: usize = 1024;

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

impl Config {
    fn settings(&self) -> Settings {
        let (system, process) = (rustix::system::uname(), std::process::id());
        Settings {
            name: Text::new(format_args!(
                "{} (process {process})",
                system.nodename().to_string_lossy()
            )),
            tick: self.tick,
            debounce: self.debounce,
            offline_after_seconds: self.offline_after.as_secs_f64().ceil() as u32,
            verify_report: is_signed_by,
        }
    }
}

impl Reconciler {
    /// Finds what would stop a start before anything is started for it.
    pub fn check(trust: &Path) -> Result<(), Error> {
        Verifier::new(trust.to_owned()).map(drop)
    }

    /// Folds the log and ticks once. The accounts of `server` follow the releases from then on.
    pub async fn start(config: Config, server: Option<Arc<LocalServer>>) -> Result<Self, Error> {
        let (verifier, fleet) = (Verifier::new(config.trust.clone())?, config.login.fleet());
        let bus =
            retry(async || ControlClient::connect(config.login.clone(), config.replicas).await)
                .await?;
        let mut machine = Machine::new(config.settings(), empty_replica(fleet));
        let mut log = LogFollower::new(bus.clone(), &machine, &config, server.is_some());
        retry(async || log.catch_up(&mut machine).await).await?;
        let handle = Handle(log.shared.clone());

        let shared = Arc::downgrade(&handle.0);
        let is_able = move || shared.upgrade().is_some_and(|it| it.health().is_listening);
        let lease = Lease::join(retry(async || bus.beacons().await).await?, is_able);
        handle.0.lease.get_or_init(|| lease.clone());

        let ((offer, mut offers), (input, inputs)) =
            (mpsc::channel(1), mpsc::channel(WAITING_INPUTS));
        let mut tasks = JoinSet::new();
        let operators = retry(async || bus.operator_endpoint().await).await?;
        let serve = endpoints::serve_operators(
            operators,
            lease.clone(),
            handle.clone(),
            verifier.clone(),
            offer.clone(),
        );
        let (_is_starting, has_started) = oneshot::channel::<()>();
        tasks.spawn(async {
            let _ = timeout(QUERY_HOLD, has_started).await;
            serve.await;
        });
        tasks.spawn(endpoints::serve_applicants(
            retry(async || bus.enrolment_endpoint().await).await?,
            handle.clone(),
            input.clone(),
        ));
        tasks.spawn(runs::listen(retry(async || bus.output().await).await?, handle.clone()));
        let (logins, wanted) = mpsc::channel(1);
        tasks.spawn(AccountsWriter::new(&config, server.clone()).run(
            wanted,
            handle.clone(),
            input.clone(),
        ));
        tasks.spawn(bus_limit::watch(bus.clone(), server.clone(), handle.clone(), input.clone()));
        let watcher = bus.clone();
        tasks.spawn(async move {
            watcher.watch_floods(|sender| drop(input.try_send(Input::Flood(sender)))).await
        });

        let is_first = machine.replica().state().release().is_none();
        let bootstrap = config.bootstrap.as_ref().filter(|_| is_first);
        let mut first =
            bootstrap.map(|path| sources::bootstrap(path, &verifier, fleet)).transpose()?;
        if let Some(source) = config.source.clone() {
            let poller = Poller::new(source, verifier, &config.dir, config.source_timeout);
            tasks.spawn(poller.run(config.poll, handle, offer));
            if is_first && first.is_none() {
                first = timeout(FIRST_FETCH, offers.recv()).await.ok().flatten();
            }
        } else if is_first && first.is_none() && server.is_some() {
            tracing::warn!(
                "nobody can log in until there is a release: give --source or --bootstrap"
            );
        }

        let mut this = Self {
            machine,
            bus,
            log,
            lease,
            logins,
            server,
            notices: None,
            offers,
            inputs,
            tasks,
            wake_at: None,
            last_tick: None,
        };
        for input in [Input::Start].into_iter().chain(first.map(Input::Offer)) {
            this.feed(input).await?;
        }
        // Hosts must be able to log in before their silence counts.
        this.wait_for_logins().await?;
        this.notices = Some(retry(async || this.bus.notices().await).await?);
        while this.last_tick != Some(true) && !this.is_disk_full() {
            this.step().await?;
        }
        this.wait_for_logins().await?;
        Ok(this)
    }

    /// Operators are told so only once the start has ended.
    fn is_disk_full(&self) -> bool {
        self.last_tick.is_some()
            && self.server.as_ref().is_some_and(|it| it.storage_fault().is_some())
    }

    async fn wait_for_logins(&mut self) -> Result<(), Error> {
        while self.machine.health().logins.is_reloading() {
            let input = self.inputs.recv().await.expect("the tasks hold senders");
            self.feed(input).await?;
        }
        Ok(())
    }
}

/// Tries until it works, or fails for good.
async fn retry<T, E: Into<Error>>(
    mut attempt: impl AsyncFnMut() -> Result<T, E>,
) -> Result<T, Error> {
    let mut failures = 0_u32;
    loop {
        match attempt().await.map_err(Into::into) {
            Err(error) if error.is_transient() => tracing::warn!("{error}; trying again"),
            result => return result.map_err(Error::with_way_out),
        }
        sleep(backoff(failures)).await;
        failures = failures.saturating_add(1);
    }
}
