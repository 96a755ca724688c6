//! Gives the machine its inputs, and carries out its effects. Nothing is decided here.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use nixfleet_bus::{
    BusError,
    control::{ControlClient, Notice, Notices, Publication},
    server::{LocalServer, StorageFault},
};
use nixfleet_proto::{Text, access::Logins, log::ReadPositions, time::Timestamp};
use nixfleet_reconciler_machine::{
    Effect, Failure, FailureKind, Inbox, ReceivedReport, Request, World,
};
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{sleep_until, timeout},
};

use crate::{
    Error, Handle, Input, Machine, Offer, endpoints::PUBLICATIONS_AT_ONCE, lease::Lease,
    log::LogFollower,
};

/// These bound an entry. What is left goes into the next, which follows at once.
const REPORTS_PER_TICK: usize = 8192;
const COMMANDS_PER_TICK: usize = 256;
const LAST_SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(3);
const AFTER_TIMEOUT: &str = "if a server's disk has been full, make room and restart that server";

pub struct Reconciler {
    pub(crate) machine: Machine,
    pub(crate) bus: ControlClient,
    pub(crate) log: LogFollower,
    pub(crate) lease: Lease,
    pub(crate) logins: mpsc::Sender<Box<Logins>>,
    pub(crate) server: Option<Arc<LocalServer>>,
    pub(crate) notices: Option<Notices>,
    pub(crate) offers: mpsc::Receiver<Offer>,
    pub(crate) inputs: mpsc::Receiver<Input>,
    pub(crate) tasks: JoinSet<()>,
    pub(crate) wake_at: Option<Duration>,
    /// Whether the last tick got through.
    pub(crate) last_tick: Option<bool>,
}

impl Reconciler {
    pub fn handle(&self) -> Handle {
        Handle(self.log.shared.clone())
    }

    /// Ticks until `stop`, or until something is wrong that waiting cannot mend.
    ///
    /// Planning holds the thread, so run this with `block_on` and not as a task.
    pub async fn run(mut self, mut stop: impl Future<Output = ()> + Unpin) -> Result<(), Error> {
        loop {
            tokio::select! {
                result = self.step() => result?,
                () = &mut stop => break,
            }
        }
        if self.lease.term().is_some() {
            let _ = timeout(
                LAST_SNAPSHOT_TIMEOUT,
                self.log.finish_compacting(self.machine.replica(), self.machine.now()),
            )
            .await;
        }
        Ok(())
    }

    pub(crate) async fn step(&mut self) -> Result<(), Error> {
        // A tick should know all that has come, but a steady stream must not keep it from running.
        for _ in 0..self.inputs.len() {
            let Ok(input) = self.inputs.try_recv() else { break };
            self.feed(input).await?;
        }
        while let Some(notice) = self.notices.as_mut().and_then(Notices::waiting) {
            self.feed(self.translate(notice)).await?;
        }
        let (term, has_room) =
            (self.lease.term(), self.machine.waiting_offers() < PUBLICATIONS_AT_ONCE);
        let wake_at = self.lease.started + self.wake_at.unwrap_or_default();
        let is_due = self.wake_at.is_some_and(|at| at <= self.lease.started.elapsed());
        let notices = self.notices.as_mut().expect("a start opens them before it ticks");
        let input = tokio::select! {
            biased;
            Some(offer) = self.offers.recv(), if has_room => Input::Offer(offer),
            () = std::future::ready(()), if is_due => Input::Wake,
            () = self.lease.until(|lease| lease.term() != term) => Input::Wake,
            Some(input) = self.inputs.recv() => input,
            notice = notices.next() => self.translate(notice),
            () = sleep_until(wake_at), if self.wake_at.is_some() => Input::Wake,
            Some(Err(panic)) = self.tasks.join_next() => std::panic::resume_unwind(panic.into_panic()),
        };

        self.feed(input).await
    }

    fn translate(&self, notice: Notice) -> Input {
        match notice {
            Notice::Stored => Input::Stored,
            Notice::Heartbeats { at, heard } => Input::Heartbeats(at, heard),
            Notice::Listening { since } => {
                tracing::info!("listening to the bus");
                Input::Listening(since)
            }
            Notice::Deaf { since, cause } => {
                tracing::warn!("nothing is decided until the bus is heard again: {cause}");
                Input::Deaf(since, self.classify(&cause.into()))
            }
        }
    }

    /// Gives the machine an input, and then the answers to its effects until it has none.
    pub(crate) async fn feed(&mut self, input: Input) -> Result<(), Error> {
        let mut inputs = VecDeque::from([input]);
        while let Some(input) = inputs.pop_front() {
            let world = World {
                wall: Timestamp::now(),
                uptime: self.lease.started.elapsed(),
                term: self.lease.term(),
                is_unrivalled: self.lease.is_unrivalled(),
            };
            let output = self.machine.step(world, input);
            self.wake_at = output.wake_at;
            let health = self.machine.health();
            let before = self.log.shared.health.send_replace(health.clone());
            if let (None, Some(alert)) =
                (before.wrong_clock, health.wrong_clock.map(|it| it.alert()))
            {
                tracing::warn!("{}: {}", alert.kind, alert.message);
            }
            for effect in output.effects {
                inputs.extend(self.carry_out(effect).await?);
            }
        }
        Ok(())
    }

    async fn carry_out(&mut self, effect: Effect<Publication>) -> Result<Option<Input>, Error> {
        match effect {
            Effect::Request(request) => {
                return self.request(request).await.or_else(|it| self.fail(it)).map(Some);
            }
            Effect::SetLogins(logins) => drop(self.logins.send(logins).await),
            Effect::Answer(publication, answer) => {
                let shared = self.log.shared.clone();
                tokio::spawn(async move { publication.answer(shared.after_reload(answer).await) });
            }
            Effect::Fetch => self.log.shared.fetch.notify_one(),
            Effect::ForgetIntents => self.bus.forget_intents(),
            Effect::Leading => tracing::info!("leading"),
            Effect::StandingBy => {
                tracing::info!("standing by: the lease has run out, or another reconciler leads")
            }
            Effect::Banned(sender) => {
                tracing::warn!("{sender} floods the bus, and loses its login for a while")
            }
            Effect::TickEnded { took, succeeded } => {
                self.log.shared.metrics.count_tick(took, succeeded);
                self.last_tick = Some(succeeded);
            }
        }
        Ok(None)
    }

    async fn request(&mut self, request: Request) -> Result<Input, Error> {
        match request {
            Request::CatchUp => self.log.catch_up(&mut self.machine).await?,
            Request::Probe { makes_room } => {
                if makes_room {
                    self.log.make_room(self.machine.replica(), self.machine.now()).await?;
                }
                self.bus.probe().await?;
            }
            Request::Read(after) => return Ok(Input::Read(self.read(after).await?)),
            Request::Append(entry, release) => {
                self.log.append(&mut self.machine, &entry, release).await?
            }
            Request::LookUpIntents(hosts) => {
                return Ok(Input::LookedUp(self.bus.look_up_intents(&hosts).await?));
            }
            Request::StoreEnd(end) => self.log.store_end(end).await?,
            Request::StoreIntents(intents) => self.bus.store_intents(intents).await?,
            Request::Compact { leads } => {
                self.log.compact(self.machine.replica(), self.machine.now(), leads).await?
            }
        }
        Ok(Input::Done)
    }

    async fn read(&self, after: ReadPositions) -> Result<Inbox, BusError> {
        let reports = self.bus.reports(after.reports, REPORTS_PER_TICK).await?;
        let limit = if reports.drained { COMMANDS_PER_TICK } else { 0 };
        let commands = self.bus.commands(after.commands, limit).await?;
        let parse = |(host, bytes): (_, Vec<u8>)| ReceivedReport::parse(host, &bytes);
        Ok(Inbox {
            positions: ReadPositions { reports: reports.position, commands: commands.position },
            reports: reports.messages.into_iter().map(parse).collect(),
            commands: commands.messages,
            has_all_reports: reports.drained,
            has_all_commands: commands.drained,
        })
    }

    /// An error that waiting cannot mend stops the reconciler.
    fn fail(&self, error: Error) -> Result<Input, Error> {
        if !error.is_transient() {
            return Err(error.with_way_out());
        }
        let failure = self.classify(&error);
        if failure.kind != FailureKind::Conflict || self.last_tick == Some(false) {
            tracing::warn!("the tick is tried again: {error}");
        }
        Ok(Input::Failed(failure))
    }

    fn classify(&self, error: &Error) -> Failure {
        let fault = self.server.as_ref().and_then(|server| server.storage_fault());
        let limit = self.server.as_ref().and_then(|server| server.connection_limit());
        let (kind, cause) = match error {
Error::Bus(BusError::Conflict) => (FailureKind::Conflict, Text::new(error)),
_ if fault == Some(StorageFault::Full) => (FailureKind::Full, "the disk of `--dir` is full; free some of it".into()),
_ if fault.is_some() || limit.is_some() => (FailureKind::Other, match fault {
    Some(StorageFault::Other(said)) => format!("the bus cannot write to `--dir` ({said}); it is restarted once that takes writes").into(),
    _ => format!("the bus takes no new connections: {}", limit.unwrap_or_default()).into(),
}),
Error::Bus(BusError::Full(_)) => (FailureKind::Full, Text::new(error)),
            Error::Bus(BusError::TimedOut { .. }) => {
                (FailureKind::Other, format!("{error} ({AFTER_TIMEOUT})").into())
            }
            _ => (FailureKind::Other, Text::new(error)),
        };
        Failure { kind, cause }
    }
}
