//! The agent's loop: wait for something, step the machine, start what it asks for.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use jiff::Timestamp;
use nixfleet_agent_machine::{Effect, Exposure, Input, Operation, OperationKind, Outcome};
use nixfleet_bus::{BusError, HostClient, HostEvent, Login, backoff};
use nixfleet_proto::{
    HostName, Text,
    report::{Report, Stage},
    runs::{DeclineReason, Ending, Profile},
};
use tokio::{
    sync::{mpsc, watch},
    task::{AbortHandle, JoinSet},
    time::sleep,
};
use tracing::{debug, info, warn};

use crate::{
    Backend, Error, Observation, Store, Supervisor, TrustSource,
    backend::uptime,
    observation,
    persistent::PersistentMachine,
    probe,
    runs::{
        Programs,
        drain::{self, Load, Shutdown},
    },
    store::Record,
};

const REMEMBERED_NAMES: usize = 8;
/// The longest pause between attempts to confirm a switch, as the time to confirm is short.
const CONFIRM_RETRY: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Options {
    pub login: Login,
    pub host: HostName,
    pub trust: TrustSource,
    /// The heartbeat interval, which is also how often the agent observes an idle host.
    pub heartbeat: Duration,
    pub supervisor: Supervisor,
}

struct Agent<B> {
    persistent: PersistentMachine,
    backend: Arc<B>,
    client: HostClient,
    login: Login,
    /// Distinguishes this process from another agent with the same key.
    instance: u64,
    trust: TrustSource,
    supervisor: Supervisor,
    tasks: JoinSet<Input>,
    programs: Programs,
    draining: bool,
    fetch: Option<AbortHandle>,
    /// The report being sent. The future returns the report's sequence and the result.
    sending: Option<BoxFuture<'static, (u64, Result<(), BusError>)>>,
    failed_sends: u32,
    /// Whether the next report must go over a connection of its own.
    confirming: bool,
    connected: bool,
    /// The name that the agent was started with.
    host: HostName,
    /// The last problems that were logged.
    known_as: Option<HostName>,
    bus_problem: Option<Text>,
}

/// Runs the agent of one host. It fails only in starting, and is safe to drop at any point.
pub async fn run<B: Backend>(
    options: Options,
    store: Store,
    backend: B,
) -> Result<Infallible, Error> {
    let (load, winds) = (watch::Sender::default(), mpsc::unbounded_channel().1);
    serve(options, Profile::default(), store, backend, load, winds).await
}

/// Like [`run`], but the first message on `stops` drains the agent: it takes no new work, and
/// returns once its tasks have ended. A second message stops those tasks.
pub async fn run_until<B: Backend>(
    options: Options,
    profile: Profile,
    store: Store,
    backend: B,
    stops: mpsc::Receiver<()>,
) -> Result<(), Error> {
    let ((shutdown, winds), (load, loads)) =
        (mpsc::unbounded_channel(), watch::channel(Load::default()));
    tokio::select! {
        Err(error) = serve(options, profile, store, backend, load, winds) => Err(error),
        () = drain::supervise(stops, shutdown, loads) => Ok(()),
    }
}

async fn serve<B: Backend>(
    options: Options,
    profile: Profile,
    mut store: Store,
    backend: B,
    load: watch::Sender<Load>,
    mut winds: mpsc::UnboundedReceiver<Shutdown>,
) -> Result<Infallible, Error> {
    let Options { login, host, mut trust, heartbeat, supervisor } = options;
    let keys = trust.start(&mut store)?;
    let unseen =
        Observation { boot: Text::default(), running: None, held: false, reboot_pending: None };
    let mut persistent =
        PersistentMachine::open(login.fleet().clone(), host.clone(), keys, store, unseen)?;
    persistent.machine.set_key(login.identity().public());
    persistent.machine.set_profile(profile);
    let (client, mut events) = HostClient::start(login.clone(), host.clone());
    let mut agent = Agent {
        persistent,
        backend: Arc::new(backend),
        programs: Programs::new(host.clone(), client.clone()),
        host,
        draining: false,
        client,
        login,
        instance: fastrand::u64(..1 << 53),
        trust,
        supervisor,
        tasks: JoinSet::new(),
        fetch: None,
        sending: None,
        failed_sends: 0,
        confirming: false,
        connected: false,
        known_as: None,
        bus_problem: None,
    };
    agent.note_login(false);
    agent.note_bus(Some("not connected yet".into()));
    agent.observe().await;
    agent.step(Input::Wake);

    // The jitter spreads a fleet that connected all at once.
    let next_beat = || uptime() + heartbeat.mul_f64(0.9 + fastrand::f64() / 10.0);
    let mut beat_at = next_beat();
    loop {
        supervisor.ping();
        agent.send_next();
        load.send_replace(agent.load());
        let deadline = agent.persistent.wake_at.map_or(beat_at, |wake_at| wake_at.min(beat_at));
        let pause = deadline.saturating_sub(uptime());
        tokio::select! {
            event = events.next() => agent.handle_bus_event(event).await,
            Some(shutdown) = winds.recv() => agent.shut_down(shutdown),
            Some(ended) = agent.tasks.join_next() => match ended {
                Ok(input) => agent.handle_input(input).await,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => {}
            },
            (sequence, result) = or_never(&mut agent.sending) => agent.sent(sequence, result).await,
            () = sleep(supervisor.ping_every().map_or(pause, |period| period.min(pause))) => {
                if uptime() >= beat_at {
                    beat_at = next_beat();
                    agent.beat().await;
                } else if uptime() >= deadline {
                    agent.handle_input(Input::Wake).await;
                }
            }
        }
    }
}

async fn or_never<T>(future: &mut Option<BoxFuture<'static, T>>) -> T {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}

impl<B: Backend> Agent<B> {
    async fn handle_bus_event(&mut self, event: HostEvent) {
        match event {
            HostEvent::Connected => {
                info!("connected to the bus");
                (self.connected, self.failed_sends, self.sending) = (true, 0, None);
                self.note_name();
                self.note_bus(None);
                self.step(Input::Connected);
                self.heartbeat();
            }
            HostEvent::Disconnected(error) => {
                self.connected = false;
                self.warn_of_bus(&error);
            }
            HostEvent::KnownAs(name) => self.follow_rename(name),
            HostEvent::Intent(intent) => {
                self.observe().await;
                self.reload_trust();
                self.step(Input::Intent(intent));
            }
            HostEvent::UnreadableIntent(why) => {
                warn!("cannot read an intent from the bus: {why}");
            }
            HostEvent::RollCall => self.heartbeat(),
        }
    }

    fn names(&self) -> Vec<HostName> {
        self.persistent.store.read(Record::Names).ok().flatten().unwrap_or_default()
    }

    fn note_name(&mut self) {
        let (mut names, name) = (self.names(), self.client.host());
        if !names.contains(&name) {
            names.insert(0, name);
            names.truncate(REMEMBERED_NAMES);
            // The next save reports a failing disk.
            let _ = self.persistent.store.put(Record::Names, &names);
        }
    }

    /// Only a host that was let in under its `--host` before has been renamed. Any other was given
    /// the key of another host by mistake, and must not become that host.
    fn follow_rename(&mut self, name: HostName) {
        if name == self.host || self.names().contains(&self.host) {
            info!("a release has renamed this host to {name}");
            self.client.rename(name.clone());
            self.persistent.machine.set_name(name);
        } else if self.known_as.replace(name.clone()).as_ref() != Some(&name) {
            warn!("the fleet has this key as the host {name}; check `--host` and `--identity`");
        }
    }

    fn shut_down(&mut self, shutdown: Shutdown) {
        self.draining = true;
        self.step(Input::Drain);
        if shutdown == Shutdown::StopTasks {
            self.programs.stop_all();
        }
    }

    fn load(&self) -> Load {
        Load {
            tasks: self.persistent.machine.running_tasks(),
            draining: self.draining,
            connected: self.connected,
            changing: self.persistent.machine.is_changing(),
            has_unsent: !self.persistent.outbox.0.is_empty(),
        }
    }

    async fn beat(&mut self) {
        self.heartbeat();
        self.reload_trust();
        self.persistent.store.renew_reserve();
        self.observe().await;
        self.step(Input::Wake);
    }

    async fn handle_input(&mut self, input: Input) {
        let stage = self.persistent.machine.state().work(uptime()).map(|work| work.stage);
        let finished = matches!(input, Input::Finished(..));
        if finished && matches!(stage, Some(Stage::Switching | Stage::Reverting(_))) {
            let observe =
                observation::after_operation(&*self.backend, self.persistent.observation.clone());
            self.persistent.observation = self.supervisor.during(observe).await;
            self.persistent
                .observation_error
                .take_if(|_| self.persistent.observation.running.is_some());
        } else if finished
            || matches!(stage, Some(Stage::Soaking { remaining_seconds: 0 } | Stage::Rebooting))
        {
            // Observe again before a switch, commit or reboot, as the owner may have stepped in.
            self.observe().await;
        }
        self.step(input);
    }

    async fn observe(&mut self) {
        let seen = self.supervisor.during(self.backend.observe()).await;
        let problem = seen.map(|observation| self.persistent.observation = observation).err();
        if let Some(new) = problem.as_ref().filter(|_| problem != self.persistent.observation_error)
        {
            warn!("cannot tell what the host runs, so it takes no orders: {new}");
        }
        self.persistent.observation_error = problem;
    }

    fn reload_trust(&mut self) {
        if let Some(trust) = self.trust.reload(&mut self.persistent.store) {
            self.persistent.machine.set_trust(trust);
        }
    }

    fn heartbeat(&mut self) {
        let (client, mut beat) =
            (self.client.clone(), self.persistent.machine.heartbeat(Timestamp::now()));
        beat.instance = Some(self.instance);
        self.tasks.spawn(async move {
            // Ignore errors: a lost connection arrives as a separate event.
            let _ = client.heartbeat(&beat).await;
            Input::Wake
        });
    }

    fn step(&mut self, input: Input) {
        for effect in self.persistent.step(input) {
            let backend = self.backend.clone();
            match effect {
                Effect::Keep(closures) => backend.keep(&closures),
                Effect::Run(operation) => self.start(operation),
                Effect::Probe(id, probe) => drop(
                    self.tasks
                        .spawn(async move { Input::Probed(id, probe::run(&probe).await.err()) }),
                ),
                Effect::CheckUnits { id, closure, max } => drop(self.tasks.spawn(async move {
                    Input::Probed(id, backend.check_units(&closure, max).await.err())
                })),
                Effect::Reconnect => {
                    self.persistent.outbox.keep_newest(1);
                    (self.confirming, self.failed_sends, self.sending) = (true, 0, None);
                }
                // A task that is not on disk could be run again after a crash.
                Effect::Launch(launch) if self.persistent.unsaved.is_some() => {
                    let busy = DeclineReason::Busy("its agent cannot save its state".into());
                    let result = Box::new(Ending::Declined(busy).into());
                    self.tasks.spawn(async move { Input::TaskEnded(launch.id, result) });
                }
                Effect::Launch(launch) => drop(self.tasks.spawn(self.programs.launch(*launch))),
                Effect::StopTask(id) => self.programs.stop(id),
                Effect::Report(_) => {}
            }
        }
        let exposure = self.persistent.machine.state().exposure(&self.persistent.observation.boot);
        if self.confirming && !matches!(exposure, Exposure::Confirming { .. }) {
            (self.confirming, self.failed_sends, self.sending) = (false, 0, None);
        }
    }

    fn start(&mut self, operation: Operation) {
        // A change that is not on disk could not be undone after a crash. Going back is safe.
        let unsaved =
            self.persistent.unsaved.as_ref().filter(|_| !operation.restores).map(Text::new);
        let (backend, kind) = (self.backend.clone(), operation.kind);
        let handle = self.tasks.spawn(async move {
            let outcome = match unsaved {
                Some(problem) if kind != OperationKind::Reboot => Outcome::Busy(problem),
                Some(problem) => Outcome::failed(problem),
                None => backend.run(&operation).await,
            };
            Input::Finished(operation.id, outcome)
        });
        if kind == OperationKind::Fetch
            && let Some(replaced) = self.fetch.replace(handle)
        {
            replaced.abort();
        }
    }

    fn send_next(&mut self) {
        let may_send = self.sending.is_none() && (self.connected || self.confirming);
        let Some(report) = self.persistent.outbox.0.first().filter(|_| may_send) else { return };
        // The report may predate a rename, or come from the watchdog, which knows of none.
        let report = Report { host: self.client.host(), ..report.clone() };
        let (sequence, report) = (report.sequence, self.login.sign(report));
        let (client, anew, failures) = (self.client.clone(), self.confirming, self.failed_sends);
        let send = async move {
            let result = match report {
                Ok(report) if anew => client.store_report_anew(&report).await,
                Ok(report) => client.store_report(&report).await,
                Err(error) => Err(error),
            };
            // Back off after the attempt, so that the next attempt picks a current report.
            if result.is_err() {
                let pause = backoff(failures);
                sleep(if anew { pause.min(CONFIRM_RETRY) } else { pause }).await;
            }
            (sequence, result)
        };
        self.sending = Some(send.boxed());
    }

    async fn sent(&mut self, sequence: u64, result: Result<(), BusError>) {
        self.sending = None;
        match result {
            Ok(()) => {
                debug!("the bus has stored report {sequence}");
                self.failed_sends = 0;
                if self.connected {
                    self.note_bus(None);
                }
                self.persistent.stored(sequence);
                self.handle_input(Input::Stored(sequence)).await;
            }
            Err(error) => {
                self.failed_sends = self.failed_sends.saturating_add(1);
                self.warn_of_bus(&error);
                if matches!(error, BusError::TooLarge { .. }) {
                    self.persistent.stored(sequence);
                }
                // A heartbeat shows whether the server is cut off, and must be left, or just slow.
                if matches!(error, BusError::TimedOut { .. }) {
                    self.heartbeat();
                }
            }
        }
    }

    fn warn_of_bus(&mut self, error: &BusError) {
        if self.note_bus(Some(Text::new(error))) {
            self.note_login(matches!(error, BusError::PendingApproval { .. }));
            warn!("{error}");
        }
    }

    fn note_login(&mut self, pending: bool) {
        let _ =
            self.persistent.store.put(Record::Login, &(self.login.identity().public(), pending));
    }

    /// Records the current problem with the bus, and returns whether it has changed.
    fn note_bus(&mut self, problem: Option<Text>) -> bool {
        let news = problem != self.bus_problem;
        if news {
            // Only `status` reads this, and the next save reports a failing disk.
            let _ = self.persistent.store.put(Record::Bus, &problem);
            self.bus_problem = problem;
        }
        news
    }
}
