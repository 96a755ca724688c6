//! The bus against a real nats-server, from `NIXFLEET_NATS_SERVER` or `PATH`.

mod clients;
mod confinement;
mod log;
mod server;

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use nixfleet_bus::{
    Accounts, HostClient, HostEvent, HostEvents, Login, OperatorClient,
    control::ControlClient,
    server::{LocalServer, ServerOptions},
};
use nixfleet_proto::{
    Digest, FleetName, Identity, Signed, Version,
    intent::{Epoch, Intent, Position},
    plan::{Operator, Release, Role, RosterHost},
    report::{Health, Report},
    time::Timestamp,
};

const WEB: &str = "web.01.example.com";
const DB: &str = "Db-01";

fn seed(name: &str) -> [u8; 32] {
    *Digest::of(name).as_bytes()
}

fn identity(name: &str) -> Identity {
    Identity::from_seed(&seed(name))
}

/// Two hosts, and an operator named after each role.
fn release() -> Release {
    let host = |name: &str| {
        let (channel, key) = ("stable".parse().unwrap(), Some(identity(name).public()));
        (name.parse().unwrap(), RosterHost { channel, tags: vec![], key, revoked: false })
    };
    let operator = |(name, role): (&str, Role)| {
        (name.parse().unwrap(), Operator::new(identity(name).public(), [role]))
    };
    let roles =
        [("viewer", Role::Viewer), ("publisher", Role::Publisher), ("operator", Role::Operator)];
    Release {
        digest: Digest::of(""),
        fleet: FleetName::default(),
        signed_at: Timestamp::UNIX_EPOCH,
        ci_commit: None,
        hosts: [WEB, DB].map(host).into(),
        operators: roles.map(operator).into(),
        channel_edges: vec![],
        security: Default::default(),
        catalog: Default::default(),
        channels: BTreeMap::new(),
    }
}

fn accounts(release: &Release) -> Accounts {
    Accounts::of(release, identity("reconciler").public())
}

fn options(dir: &tempfile::TempDir) -> ServerOptions {
    ServerOptions {
        program: std::env::var_os("NIXFLEET_NATS_SERVER")
            .map_or("nats-server".into(), PathBuf::from),
        dir: dir.path().join("a \"folder\" $named oddly"),
        listen: ([127, 0, 0, 1], 0).into(),
        tls: None,
    }
}

struct Bus {
    server: LocalServer,
    control: ControlClient,
    dir: tempfile::TempDir,
}

impl Bus {
    async fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        // As in `nixfleet up`, the fleet's accounts come with a reload.
        let first = Accounts::new(FleetName::default(), identity("reconciler").public());
        let server = LocalServer::start(options(&dir), first).await.unwrap();
        let control = ControlClient::connect(login(&server, "reconciler"), 1).await.unwrap();
        server.set_accounts(accounts(&release())).await.unwrap();
        Self { server, control, dir }
    }

    async fn host(&self, name: &str) -> (HostClient, HostEvents) {
        let (client, mut events) =
            HostClient::start(login(&self.server, name), name.parse().unwrap());
        next(&mut events, |event| matches!(event, HostEvent::Connected).then_some(())).await;
        (client, events)
    }

    async fn operator(&self, name: &str) -> OperatorClient {
        OperatorClient::connect(login(&self.server, name)).await.unwrap()
    }

    /// A client that does whatever it is told with that key.
    async fn bare(&self, name: &str) -> async_nats::Client {
        let pair = nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, seed(name)).unwrap();
        let options = async_nats::ConnectOptions::with_nkey(pair.seed().unwrap());
        options.connect(self.server.url()).await.unwrap()
    }

    fn server_pid(&self) -> rustix::process::Pid {
        let text = std::fs::read_to_string(options(&self.dir).dir.join("server.lock")).unwrap();
        rustix::process::Pid::from_raw(text.trim().parse().unwrap()).unwrap()
    }

    async fn stop(self) {
        self.server.stop().await;
    }
}

fn login(server: &LocalServer, name: &str) -> Login {
    Login::new(&server.url(), FleetName::default(), identity(name)).unwrap()
}

async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(90), work).await.expect("it should have happened")
}

/// The first event that `pick` accepts.
async fn next<T>(events: &mut HostEvents, pick: impl Fn(HostEvent) -> Option<T>) -> T {
    soon(async {
        loop {
            if let Some(found) = pick(events.next().await) {
                return found;
            }
        }
    })
    .await
}

async fn next_intent(events: &mut HostEvents) -> Box<Intent> {
    next(events, |event| if let HostEvent::Intent(intent) = event { Some(intent) } else { None })
        .await
}

fn intent(host: &str, sequence: u64) -> Intent {
    Intent {
        version: Version,
        fleet: FleetName::default(),
        host: host.parse().unwrap(),
        position: Position { epoch: Epoch(1), sequence },
        last_report: 0,
        order: None,
        tasks: Default::default(),
        download: None,
    }
}

fn report(host: &str, sequence: u64) -> Signed<Report> {
    let report = Report {
        version: Version,
        fleet: FleetName::default(),
        host: host.parse().unwrap(),
        sequence,
        at: Timestamp::UNIX_EPOCH,
        boot: "boot".into(),
        running: None,
        passed: None,
        kept: vec![],
        held: false,
        health: Health::Unknown,
        probes: vec![],
        work: None,
        download: None,
        failed: vec![],
        floor: None,
        worker: None,
        agent: None,
        reboot_pending: None,
        observation_error: None,
        earlier_work: None,
    };
    Signed::new(report, &identity(host))
}

/// The reports that the bus holds above `after`, by sender and sequence.
async fn stored_reports(bus: &Bus, after: u64) -> Vec<(String, u64)> {
    let batch = bus.control.reports(after, usize::MAX).await.unwrap();
    assert!(batch.drained);
    let parse = |bytes: &[u8]| serde_json::from_slice::<Signed<Report>>(bytes).ok();
    let reports = batch.messages.iter();
    reports.filter_map(|(host, bytes)| Some((host.to_string(), parse(bytes)?.sequence))).collect()
}
