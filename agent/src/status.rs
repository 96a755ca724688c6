//! What the agent is doing, read from its state folder with no bus.

use std::{fmt, path::Path};

use jiff::Timestamp;
use nixfleet_agent_machine::State;
use nixfleet_proto::{
    Closure, FleetName, HostName, SshKey, Text, Version,
    report::{Fault, Health, ProbeResult, Report, Stage, Work},
    runs::TaskId,
    time::Span,
};
use serde::Serialize;

use crate::{Error, StateLock, Store, backend::uptime, host::is_held, lock, store::Record};

/// Its JSON is that of `nixfleet-agent status --json`.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    version: Version<1>,
    fleet: Option<FleetName>,
    host: Option<HostName>,
    /// `agent`, `watchdog` or `stopped`: who works in the state folder.
    process: String,
    connected: bool,
    bus_problem: Option<Text>,
    /// The fingerprint of the host's key.
    fingerprint: Option<String>,
    /// Whether it has asked to enrol, and waits for `nixfleet host approve`.
    pending_approval: bool,
    unsent_reports: usize,
    held: bool,
    /// When the host's condition last changed. The fields below date from that time.
    reported_at: Option<Timestamp>,
    running: Option<Closure>,
    /// Why the agent cannot tell what the host runs.
    observation_error: Option<Text>,
    kept: Vec<Closure>,
    rollout: Option<String>,
    work: Option<Work>,
    health: Health,
    probes: Vec<ProbeResult>,
    /// The tasks of runs and jobs that are running.
    tasks: Vec<TaskId>,
}

impl Status {
    pub fn read(dir: &Path) -> Result<Self, Error> {
        let store = Store::open_existing(dir)?;
        let state: State = store.read(Record::State)?.unwrap_or_default();
        let report: Option<Report> = store.read(Record::Report)?;
        let process = StateLock::holder(dir).map_or("stopped".to_owned(), |(role, _)| role);
        let has_agent = process == lock::AGENT;
        let bus_problem = store.read::<Option<Text>>(Record::Bus)?.flatten().filter(|_| has_agent);
        let login: Option<(SshKey, bool)> = store.read(Record::Login)?;
        let report = report.as_ref();
        let tasks = report.iter().flat_map(|it| &it.worker).flat_map(|worker| &worker.tasks);
        let tasks = tasks.filter(|task| has_agent && task.result.is_none()).map(|task| task.id);
        Ok(Self {
            tasks: tasks.collect(),
            version: Version,
            fleet: report.map(|report| report.fleet.clone()),
            host: report.map(|report| report.host.clone()),
            process,
            connected: has_agent && bus_problem.is_none(),
            fingerprint: login.map(|(key, _)| key.fingerprint()),
            pending_approval: bus_problem.is_some() && login.is_some_and(|(_, pending)| pending),
            bus_problem,
            unsent_reports: store.unsent()?.len(),
            held: is_held(dir),
            reported_at: report.map(|report| report.at),
            running: report.and_then(|report| report.running.clone()),
            observation_error: report.and_then(|report| report.observation_error.clone()),
            kept: report.map(|report| report.kept.clone()).unwrap_or_default(),
            rollout: state.rollout().map(ToString::to_string),
            // Only a live agent's deadlines are sure to be of this boot.
            work: if has_agent {
                state.work(uptime())
            } else {
                report.and_then(|it| it.work.clone())
            },
            health: report.map_or(Health::Unknown, |report| report.health.clone()),
            probes: report.map(|report| report.probes.clone()).unwrap_or_default(),
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |label: &str, value: &dyn fmt::Display| writeln!(f, "{label:<9}{value}");
        if let (Some(host), Some(fleet)) = (&self.host, &self.fleet) {
            row("host", &format!("{host} (fleet {fleet})"))?;
        }
        let agent = match (self.process.as_str(), &self.bus_problem) {
            (lock::AGENT, None) => "running, and connected to the bus".to_owned(),
            (lock::AGENT, Some(problem)) => format!("running; {problem}"),
            (lock::WATCHDOG, _) => "not running; the watchdog is taking the host back".to_owned(),
            _ => "not running; below is what it saw last".to_owned(),
        };
        row("agent", &agent)?;
        if let Some(fingerprint) = &self.fingerprint {
            row("key", fingerprint)?;
        }
        if self.unsent_reports > 0 {
            row("unsent", &format!("{} of its reports", self.unsent_reports))?;
        }
        if self.held {
            row("held", &"the file `hold` in the state folder keeps it out of rollouts")?;
        }
        row("runs", &self.running.as_ref().map_or("nothing known", Closure::as_str))?;
        if let Some(error) = &self.observation_error {
            row("error", &format!("it cannot tell what the host runs now: {error}"))?;
        }
        if let Some(rollout) = &self.rollout {
            row("rollout", rollout)?;
        }
        let mut work = describe_work(self.work.as_ref());
        if let Some(Work { stage: Stage::Soaking { remaining_seconds: left @ 1.. }, .. }) =
            self.work
        {
            work += &format!(", {} to go", Span(left.into()));
        }
        row("stage", &work)?;
        row("health", &describe_health(&self.health))?;
        for ProbeResult { name, enforced, failure } in &self.probes {
            let mode = if *enforced { "" } else { " (observed only)" };
            let result = failure.as_ref().map_or("passes".into(), |why| format!("fails: {why}"));
            row("probe", &format!("{name}{mode} {result}"))?;
        }
        for TaskId { run, attempt } in &self.tasks {
            row("action", &format!("running for {run} (attempt {attempt})"))?;
        }
        self.kept.iter().try_for_each(|closure| row("kept", closure))
    }
}

pub(crate) fn describe_work(work: Option<&Work>) -> String {
    let Some(work) = work else { return "no order so far".to_owned() };
    let why = |fault: &Option<Fault>| fault.as_ref().map_or("as ordered".into(), Fault::to_string);
    let stage = match &work.stage {
        Stage::Refused(reason) => format!("refused an order: {reason}"),
        Stage::Declined(decline) => format!("put an order off: {decline}"),
        Stage::Accepted => "accepted an order; downloading".to_owned(),
        Stage::Switching => "switching".to_owned(),
        Stage::Rebooting => "rebooting".to_owned(),
        Stage::Deferred(reason) => format!("waiting for a reboot: {reason}"),
        Stage::Soaking { .. } => "soaking".to_owned(),
        Stage::Converged => "converged".to_owned(),
        Stage::Failed(fault) => format!("failed: {fault}"),
        Stage::Reverting(fault) => format!("reverting: {}", why(fault)),
        Stage::RevertDeferred(fault) => format!("waiting for a reboot to revert: {}", why(fault)),
        Stage::Reverted(fault) => format!("reverted: {}", why(fault)),
        Stage::RevertFailed { fault, detail } => {
            format!("could not revert ({}): {detail}", why(fault))
        }
    };
    work.warning.as_ref().map_or(stage.clone(), |warning| format!("{stage} (warning: {warning})"))
}

pub(crate) fn describe_health(health: &Health) -> String {
    match health {
        Health::Unknown => "unknown".to_owned(),
        Health::Passing => "passing".to_owned(),
        Health::Failing(fault) => format!("failing: {fault}"),
        Health::Failed(fault) => format!("failed: {fault}"),
    }
}
