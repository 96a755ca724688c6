//! Looks at the bus, and tampers with it, under the reconcilers' key.

use std::{fs, os::unix::fs::PermissionsExt};

use base64::{Engine, engine::general_purpose::STANDARD};
use nixfleet_bus::{
    BusError, Login,
    control::{ControlClient, Log},
};
use nixfleet_proto::{FleetName, Identity, log::Entry};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::harness::{Fleet, wait_for};

const SEED: [u8; 32] = [7; 32];

pub struct Inspector {
    url: String,
    runtime: Runtime,
}

impl Inspector {
    /// Where the reconcilers' key is, and where `up` looks for it.
    pub const KEY: &str = "server/reconciler.key";

    /// Writes the reconcilers' key and returns its public half. Call it before the first start.
    pub fn install_key(fleet: &Fleet) -> String {
        let identity = Identity::from_seed(&SEED);
        let path = fleet.write(Self::KEY, identity.to_openssh());
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).unwrap();
        identity.public().to_string()
    }

    pub fn new(url: String) -> Self {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        Self { url, runtime: runtime.worker_threads(1).enable_all().build().unwrap() }
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Retries `attempt` while it fails with a transient error.
    #[track_caller]
    pub fn retry<T>(&self, mut attempt: impl AsyncFnMut() -> Result<T, BusError>) -> T {
        wait_for("the bus", || match self.block_on(attempt()) {
            Err(error) if error.is_transient() => None,
            result => Some(result.unwrap()),
        })
    }

    pub fn control(&self) -> ControlClient {
        let login = Login::new(&self.url, FleetName::default(), Identity::from_seed(&SEED));
        let login = login.unwrap();
        self.retry(async || ControlClient::connect(login.clone(), None).await)
    }

    /// The entries that `log` has not yet read.
    pub fn read_on(&self, log: &mut Log) -> Vec<Entry> {
        let batches = std::iter::repeat_with(|| self.retry(async || log.read().await));
        let entries = batches.take_while(|batch| !batch.is_empty()).flatten();
        entries.map(|bytes| serde_json::from_slice(&bytes).unwrap()).collect()
    }

    /// All that is left of the log.
    pub fn entries(&self) -> Vec<Entry> {
        let control = self.control();
        self.read_on(&mut self.retry(async || control.history().await).1)
    }

    #[track_caller]
    pub fn request(&self, subject: &str, body: Vec<u8>) -> Value {
        let pair = nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, SEED).unwrap();
        let ask = async || {
            let options = async_nats::ConnectOptions::with_nkey(pair.seed().unwrap());
            let client = options.connect(self.url.split(',').collect::<Vec<_>>()).await.ok()?;
            let reply = client.request(subject.to_owned(), body.clone().into()).await.ok()?;
            serde_json::from_slice::<Value>(&reply.payload).ok()
        };
        let answer = || self.block_on(ask()).filter(|answer| answer["error"].is_null());
        wait_for(&format!("an answer to {subject}"), answer)
    }

    /// What JetStream says of a stream, such as `log`.
    pub fn stream(&self, name: &str) -> Value {
        let subject = format!("$JS.API.STREAM.INFO.nixfleet-{name}-default");
        self.request(&subject, json!({ "subjects_filter": ">" }).to_string().into())
    }

    pub fn purge(&self, name: &str) {
        self.request(&format!("$JS.API.STREAM.PURGE.nixfleet-{name}-default"), Vec::new());
    }

    pub fn streams(&self) -> Vec<String> {
        let mut names = self.request("$JS.API.STREAM.NAMES", Vec::new());
        serde_json::from_value::<Option<_>>(names["streams"].take()).unwrap().unwrap_or_default()
    }

    /// The subjects of the objects of a kind, such as `snapshot`, oldest first.
    pub fn objects(&self, kind: &str) -> Vec<String> {
        let stream = self.stream("objects");
        let all = stream["state"]["subjects"].as_object().into_iter().flatten();
        let of_kind = |subject: &String| subject.contains(&format!(".{kind}~"));
        let mut subjects: Vec<_> =
            all.map(|(subject, _)| subject.clone()).filter(of_kind).collect();
        subjects.sort();
        subjects
    }

    /// Has `store` keep bytes under new names, until the bus has no room for a report.
    pub fn fill(&self, store: impl AsyncFn(String, Vec<u8>) -> Result<(), BusError>) {
        let mut numbers = 0..5000;
        for bytes in [1 << 16, 1 << 8] {
            let store = |number: u32| self.block_on(store(number.to_string(), vec![0; bytes]));
            let error = numbers.by_ref().map(store).find_map(Result::err);
            assert!(matches!(error, Some(BusError::Full(_))), "{error:?}");
        }
    }

    /// Flips one bit in the middle of an object.
    pub fn damage(&self, subject: &str) {
        let get = json!({ "last_by_subj": subject }).to_string().into();
        let reply = self.request("$JS.API.STREAM.MSG.GET.nixfleet-objects-default", get);
        let mut bytes = STANDARD.decode(reply["message"]["data"].as_str().unwrap()).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        self.request(subject, bytes);
    }
}
