//! What the targets share: a small fleet in mid-rollout, and the seeds that it gives.

use std::{fmt::Debug, fs, path::Path, sync::LazyLock};

use ed25519_dalek::SigningKey;
use nixfleet_manifests::{Algorithm, PublicKey, Trust, VerifiedRelease, sign_fleet};
use nixfleet_planner::{Proofs, Releases, State, View, apply, events, plan};
use nixfleet_proto::{
    ChannelName, Digest, HostName, Identity, Signed, Version,
    intent::Epoch,
    log::{Entry, Fact, Presence},
    report::Report,
    seal::{Proof, SignedSeal},
    time::Timestamp,
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

pub const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);
pub static HOST: LazyLock<Identity> = LazyLock::new(|| Identity::from_seed(&[1; 32]));
pub static ADMIN: LazyLock<Identity> = LazyLock::new(|| Identity::from_seed(&[2; 32]));
pub static CI: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_bytes(&[3; 32]));
pub static TRUST: LazyLock<Trust> = LazyLock::new(|| {
    Trust::of(PublicKey::from_bytes(Algorithm::Ed25519, CI.verifying_key().as_bytes()).unwrap())
});

/// The host `a` has a key, and `b` has none. Both are to run `v1`.
pub static RELEASE: LazyLock<VerifiedRelease> = LazyLock::new(|| {
    let fleet = format!(
        "operators.ops = {{ pubkey = '{}', roles = ['admin'] }}
        hosts.a = {{ channel = 'stable', closureHash = 'v1', pubkey = '{}' }}
        hosts.b = {{ channel = 'stable', closureHash = 'v1' }}
        channels.stable = {{ rolloutPolicy = 'main', freshnessWindow = 1440 }}
        rolloutPolicies.main.onHealthFailure = 'rollback-and-halt'
        healthChecks.web = {{ kind = 'tcp', host = 'localhost', port = 80 }}
        disruptionBudgets = [{{ selector = {{ all = true }}, maxInFlight = 1 }}]",
        ADMIN.public(),
        HOST.public()
    );
    sign_fleet(&fleet, &"v1".parse().unwrap(), NOW, &*CI).unwrap()
});

/// `a` has just been dispatched.
pub static STATE: LazyLock<State> = LazyLock::new(|| {
    let report: Report = serde_json::from_value(report(1, Value::Null)).unwrap();
    let facts = vec![
        Fact::Release(RELEASE.release().digest),
        Fact::Presence { host: report.host.clone(), presence: Presence::Online },
        Fact::Report(Signed::new(report, &HOST)),
    ];
    tick(&State::new(Default::default(), Epoch(1)), facts)
});

pub fn report(sequence: u64, work: Value) -> Value {
    json!({
        "version": 1, "fleet": "default", "host": "a", "sequence": sequence, "at": NOW,
        "boot": "first", "running": "v0", "passed": null, "kept": ["v0"], "held": false,
        "health": "passing", "probes": [{ "name": "web", "enforced": true, "failure": null }],
        "work": work, "download": null,
    })
}

/// Plans, stores, folds and shows, as a reconciler does. Planning again must give nothing new.
pub fn tick(before: &State, facts: Vec<Fact>) -> State {
    let releases = Releases::from([(RELEASE.release().digest, RELEASE.release().clone())]);
    let decisions = plan(before, &facts, &releases, NOW).unwrap().decisions;
    let (sequence, epoch, read) = (before.sequence() + 1, before.epoch(), before.read());
    let entry = Entry {
        version: Version,
        sequence,
        epoch,
        previous: None,
        at: NOW,
        read,
        facts,
        decisions,
    };
    survives_storage(&entry);
    let mut state = before.clone();
    apply(&mut state, &entry, &releases).unwrap();
    assert_eq!(plan(&state, &[], &releases, NOW).unwrap().decisions, []);
    let view = View::new(&state, NOW);
    let whys = view.hosts().into_iter().map(|host| view.host(&host.name).unwrap().why.reason);
    let alerts = view.alerts().into_iter().map(|alert| alert.message);
    for text in events(&entry, 1).into_iter().map(|event| event.reason).chain(whys).chain(alerts) {
        assert!(!text.to_string().contains(char::is_control), "{text:?}");
    }
    state
}

/// What the log could store and not read back would stop every reconciler.
pub fn survives_storage<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: &T) {
    assert_eq!(serde_json::from_slice::<T>(&serde_json::to_vec(value).unwrap()).unwrap(), *value);
}

pub struct ReleaseProofs;

impl Proofs for ReleaseProofs {
    fn proof(&self, _: Digest, channel: &ChannelName, host: &HostName) -> Option<Proof> {
        RELEASE.proof(channel, host)
    }

    fn seal(&self, _: Digest, channel: &ChannelName) -> Option<SignedSeal> {
        RELEASE.seal(channel)
    }
}

/// Puts seeds where libFuzzer is about to look. Made at each start, they follow the formats.
pub fn sow(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// A message in the form in which it travels. Targets sign its body anew, to get further in.
pub fn unsigned(body: Value) -> String {
    json!({ "body": body, "signature": format!("{}==", "A".repeat(86)) }).to_string()
}
