//! What passes between the machine and its driver. `P` is the driver's handle for a publisher.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use nixfleet_manifests::VerifiedRelease;
use nixfleet_proto::{
    HostName, Signed, SshKey, Text,
    access::{Enrolment, Logins, Sender},
    command::Answer,
    intent::{Intent, Position},
    log::{Entry, ReadPositions},
    report::{Heartbeat, Report},
    time::Timestamp,
};

use crate::{Failure, LogEnd, Offer, Term};

#[derive(Debug, Clone)]
pub struct Settings {
    /// What the log calls this reconciler when it takes over.
    pub name: Text,
    /// The longest time between two ticks.
    pub tick: Duration,
    pub debounce: Duration,
    pub offline_after_seconds: u32,
    /// [`is_signed_by`](crate::is_signed_by). The simulator replaces it in most runs, for speed.
    pub verify_report: fn(&Signed<Report>, &SshKey) -> bool,
}

/// The clocks and the election, as the driver sees them.
#[derive(Debug, Clone, Copy)]
pub struct World {
    /// The wall clock, which may jump.
    pub wall: Timestamp,
    /// A monotonic clock.
    pub uptime: Duration,
    /// Set while this reconciler leads.
    pub term: Option<Term>,
    /// Whether it leads, or knows of no other reconciler that does.
    pub is_unrivalled: bool,
}

pub enum Input<P> {
    /// The log is folded for the first time.
    Start,
    /// Time has passed, or the term has changed. Only this begins a tick, so give it last.
    Wake,
    /// There may be a report, a command or a rival's entry to read.
    Stored,
    /// Heartbeats are heard from this time on.
    Listening(Timestamp),
    /// Heartbeats have not been heard since this time.
    Deaf(Timestamp, Failure),
    /// The newest heartbeat of each host that sent one up to this time. It must come every few
    /// seconds even if it is empty, as the machine does not tick otherwise.
    Heartbeats(Timestamp, Vec<(HostName, Heartbeat)>),
    Offer(Offer<P>),
    /// An enrolment that came on this host's subject. It is not verified.
    Enrolment(HostName, Signed<Enrolment>),
    /// A login sends faster than the bus can bear.
    Flood(Sender),
    /// The bus has the logins of the last [`Effect::SetLogins`].
    LoginsApplied,
    LoginsFailed(Text),
    /// Why the bus takes no new connections, or `None` if it takes them.
    BusLimit(Option<Text>),
    /// Something else has replaced the bus's logins.
    LoginsOverwritten,

    Done,
    Read(Inbox),
    /// The position of each host's intent on the bus, for the hosts that were not known before.
    LookedUp(BTreeMap<HostName, Option<Position>>),
    Failed(Failure),
}

/// What the streams have gained. Nothing in it is verified.
#[derive(Default)]
pub struct Inbox {
    pub reports: Vec<ReceivedReport>,
    /// Empty unless all reports are read, as a command is answered by a plan that needs them all.
    pub commands: Vec<Vec<u8>>,
    /// Where the next read goes on.
    pub positions: ReadPositions,
    pub has_all_reports: bool,
    pub has_all_commands: bool,
}

#[derive(Clone)]
pub struct ReceivedReport {
    /// The host whose login stored it.
    pub sender: HostName,
    pub bytes: usize,
    pub report: Result<Signed<Report>, Text>,
}

impl ReceivedReport {
    pub fn parse(sender: HostName, bytes: &[u8]) -> Self {
        let report = serde_json::from_slice(bytes).map_err(|error| unreadable(&error));
        Self { sender, bytes: bytes.len(), report }
    }
}

pub(crate) fn unreadable(error: &serde_json::Error) -> Text {
    Text::new(format_args!("it cannot be read: {:.300}", error.to_string()))
}

pub struct Output<P> {
    pub effects: Vec<Effect<P>>,
    /// The uptime of the next deadline. It replaces any earlier answer.
    pub wake_at: Option<Duration>,
}

pub enum Effect<P> {
    Request(Request),
    /// Let these keys log in, and no others. Ticks go on meanwhile. Answer it with
    /// [`Input::LoginsApplied`] or [`Input::LoginsFailed`].
    SetLogins(Box<Logins>),
    Answer(P, Answer),
    /// Read the release source now.
    Fetch,
    /// Another reconciler may have stored intents, so look each up again before a write.
    ForgetIntents,
    Leading,
    StandingBy,
    Banned(Sender),
    TickEnded {
        took: Duration,
        succeeded: bool,
    },
}

/// Work on the bus that a tick waits for. It is answered by [`Input::Done`] unless it says otherwise.
pub enum Request {
    /// Fold what the log holds beyond the state.
    CatchUp,
    /// Show that reports and commands can be stored, after a compaction if `makes_room`.
    Probe { makes_room: bool },
    /// Read the streams after these positions. Answered by [`Input::Read`].
    Read(ReadPositions),
    /// Store the release, append the entry unless the log has grown, and fold it.
    Append(Box<Entry>, Option<Arc<VerifiedRelease>>),
    /// Store how far the log reaches, outside the log.
    StoreEnd(LogEnd),
    /// Answered by [`Input::LookedUp`].
    LookUpIntents(Vec<HostName>),
    /// Store each, unless its host's intent has changed since it was looked up.
    StoreIntents(Vec<Intent>),
    /// Start a snapshot if one is due. A standby only follows the leader's cuts.
    Compact { leads: bool },
}
