//! What verifies, and what does not.

use std::collections::BTreeMap;

use nixfleet_manifests::{
    ProofError, ReleaseError, ReleaseFiles, SignatureError, Signer, Trust, VerifiedRelease,
    canonicalize, verify_proof, verify_seal,
};
use nixfleet_proto::{Digest, Identity, Signature, fleet::Role, seal::SignedSeal, time::after};
use serde_json::{Value, json, value::RawValue};

use crate::{fleet, key, leaf, now, proof, public, signed, signed_as, trust};

const MANIFEST: &str = "rollouts/stable@v1.json";
const SEAL: &str = "rollouts/stable@v1.seal.json";

fn two_channels() -> String {
    let rest = "[hosts.e]\nchannel = 'edge'\nclosureHash = 'v1'
        [channels.edge]\nrolloutPolicy = 'main'\nfreshnessWindow = 120
        [[revocations]]\nhostname = 'c'";
    fleet(&["a", "b", "c"], rest)
}

type ByPath = BTreeMap<String, Vec<u8>>;

/// A release's files, to be tampered with.
struct Files(ByPath);

impl Files {
    fn of(release: &VerifiedRelease) -> Self {
        Self(release.files().iter().map(|(path, bytes)| (path.into(), bytes.into())).collect())
    }

    /// Changes a file and signs it anew, as a faulty or newer signer would.
    fn rewrite(&mut self, path: &str, change: impl FnOnce(&mut Value)) -> Digest {
        let mut document = serde_json::from_slice(&self.0[path]).unwrap();
        change(&mut document);
        let bytes = canonicalize(document.to_string().as_bytes()).unwrap();
        self.0.insert(format!("{path}.sig"), key(1).sign(&bytes).unwrap().0.into());
        self.0.insert(path.into(), bytes.clone());
        Digest::of(bytes)
    }

    fn verify(self) -> Result<VerifiedRelease, ReleaseError> {
        VerifiedRelease::verify(self.0.into_iter().collect(), &trust(), after(now(), 60))
    }
}

fn raw(json: String) -> Box<RawValue> {
    RawValue::from_string(json).unwrap()
}

#[test]
fn a_release_gives_its_roster_and_a_proof_for_each_host() {
    let verified = signed(&two_channels());
    let release = verified.release();
    assert_eq!(
        release.hosts.values().map(|h| h.revoked).collect::<Vec<_>>(),
        [false, false, true, false]
    );
    assert_eq!(release.channels["edge"].fresh_until, after(now(), 7200));
    for host in ["a", "b", "c"] {
        assert_eq!(leaf(&verified, host).hostname.as_str(), host);
    }
    assert!(verified.proof(&"stable".parse().unwrap(), &"e".parse().unwrap()).is_none());
}

#[test]
fn a_proof_with_any_part_changed_is_refused() {
    let release = signed(&two_channels());
    let refusal = |change: &dyn Fn(&mut nixfleet_proto::seal::Proof)| {
        let mut proof = proof(&release, "a");
        change(&mut proof);
        verify_proof(&proof, &trust(), now()).unwrap_err()
    };
    let edit = |json: &RawValue, from, to| raw(json.get().replace(from, to));
    assert_eq!(refusal(&|p| p.leaf = edit(&p.leaf, "\"v1\"", "\"v2\"")), ProofError::NotInSeal);
    assert_eq!(
        refusal(&|p| p.leaf = edit(&p.leaf, "Index\":0", "Index\":1")),
        ProofError::NotInSeal
    );
    assert_eq!(refusal(&|p| p.leaf = proof(&release, "b").leaf), ProofError::NotInSeal);
    assert_eq!(refusal(&|p| p.index = 4), ProofError::NotInSeal);
    assert_eq!(refusal(&|p| p.path.clear()), ProofError::NotInSeal);
    let untrusted = ProofError::Signature(SignatureError::Untrusted);
    assert_eq!(refusal(&|p| p.seal.body = edit(&p.seal.body, "1440", "9999")), untrusted);
    let doubled = refusal(&|p| p.leaf = edit(&p.leaf, "{", "{\"targetClosure\":\"evil\","));
    assert!(doubled.to_string().contains("duplicate key"), "{doubled}");
    assert_eq!(verify_proof(&proof(&release, "a"), &Trust::of(public(2)), now()), Err(untrusted));
}

#[test]
fn no_other_signed_file_passes_for_a_seal() {
    let mut files = Files::of(&signed(&two_channels()));
    files.rewrite(SEAL, |seal| seal["kind"] = "other".into());
    for path in [MANIFEST, SEAL] {
        let body = raw(String::from_utf8(files.0[path].clone()).unwrap());
        let signature = Signature(files.0[&format!("{path}.sig")][..].try_into().unwrap());
        let error = verify_seal(&SignedSeal { body, signature }, &trust(), now()).unwrap_err();
        assert!(matches!(error, ProofError::Malformed { part: "seal", .. }), "{error}");
    }
}

#[test]
fn a_release_with_any_file_missing_changed_or_from_another_release_is_refused() {
    let release = signed(&two_channels());
    let other = Files::of(&signed_as(&two_channels(), "v1", after(now(), 1)));
    for (path, _) in release.files().iter() {
        let refused = |change: &dyn Fn(&mut ByPath)| {
            let mut files = Files::of(&release);
            change(&mut files.0);
            files.verify().is_err()
        };
        assert!(refused(&|files| drop(files.remove(path))), "{path}");
        assert!(refused(&|files| files.get_mut(path).unwrap()[5] ^= 1), "{path}");
        let with_signature = other.0.iter().filter(|(other, _)| other.starts_with(path));
        let swapped = || with_signature.clone().map(|(path, bytes)| (path.clone(), bytes.clone()));
        assert!(refused(&|files| files.extend(swapped())), "{path}");
    }
}

#[test]
fn a_manifest_under_another_channels_name_is_refused() {
    let mut files = Files::of(&signed(&two_channels()));
    for end in ["json", "json.sig", "seal.json", "seal.json.sig"] {
        let edge = files.0[&format!("rollouts/edge@v1.{end}")].clone();
        files.0.insert(format!("rollouts/stable@v1.{end}"), edge);
    }
    assert!(files.verify().unwrap_err().to_string().contains("under another's name"));
}

#[test]
fn a_faulty_signer_cannot_make_a_reconciler_panic_or_send_proofs_that_fail() {
    let release = signed(&two_channels());
    let faults = [
        ("/hostSet/0/waveIndex", json!(9)),
        ("/hostSet/0/profile", json!(9)),
        ("/hostSet/0/targetClosure", json!("v2")),
        ("/hostSet", json!([])),
        ("/plan/profiles/0", json!([Digest::of("")])),
        ("/plan/waves/0/soakSeconds", json!(1)),
        ("/plan/edges", json!([{ "gates": "a", "gated": "e" }])),
        ("/plan", Value::Null),
        ("/schemaVersion", json!(2)),
    ];
    for (pointer, value) in faults {
        let mut files = Files::of(&release);
        let hash =
            files.rewrite(MANIFEST, |manifest| *manifest.pointer_mut(pointer).unwrap() = value);
        files.rewrite(SEAL, |seal| seal["manifestHash"] = json!(hash));
        assert!(files.verify().is_err(), "{pointer}");
    }
}

#[test]
fn a_leaf_of_a_newer_signer_reaches_its_agent_whole() {
    let release = signed(&fleet(&["a"], ""));
    let mut newer: Value = serde_json::from_str(proof(&release, "a").leaf.get()).unwrap();
    newer["secrets"] = json!(["tls"]);
    let root = Digest::of(format!("\0{newer}"));
    let mut files = Files::of(&release);
    let hash = files.rewrite(MANIFEST, |m| m["plan"]["profiles"][0]["secrets"] = json!(["tls"]));
    files.rewrite(SEAL, |seal| {
        (seal["manifestHash"], seal["merkleRoot"]) = (json!(hash), json!(root))
    });
    let verified = files.verify().unwrap();
    assert_eq!(proof(&verified, "a").leaf.get(), newer.to_string());
    assert_eq!(leaf(&verified, "a"), leaf(&release, "a"));
}

#[test]
fn a_role_of_a_newer_signer_grants_nothing_and_spoils_no_seal() {
    let mut files = Files::of(&signed(&fleet(&["a"], "")));
    let pubkey = Identity::from_seed(&[5; 32]).public();
    files.rewrite(SEAL, |seal| {
        seal["operators"] = json!({
            "ann": { "pubkey": pubkey, "roles": ["approver", "operator"], "team": "web" },
            "bob": { "pubkey": pubkey, "roles": ["approver"] },
        });
    });
    let body = serde_json::from_slice(&files.0[SEAL]).unwrap();
    let signature = key(1).sign(&files.0[SEAL]).unwrap();
    let verified = verify_seal(&SignedSeal { body, signature }, &trust(), now()).unwrap();
    let operators = &verified.seal().operators;
    assert_eq!(operators["ann"].roles, [Role::Operator].into());
    assert!(!operators["bob"].has(Role::Viewer));
}

#[test]
fn spacing_and_key_order_are_not_signed() {
    let mut files = Files::of(&signed(&two_channels()));
    for (_, bytes) in files.0.iter_mut().filter(|(path, _)| path.ends_with(".json")) {
        *bytes = format!("{:#}\r\n", serde_json::from_slice::<Value>(bytes).unwrap()).into();
    }
    assert_eq!(leaf(&files.verify().unwrap(), "a").hostname.as_str(), "a");
}

#[test]
fn a_release_may_be_at_most_a_minute_in_the_future() {
    let files = signed(&two_channels()).files().clone();
    assert!(files.verify(&trust(), after(now(), -60)).is_ok());
    let error = files.verify(&trust(), after(now(), -61));
    assert_eq!(error, Err(ReleaseError::FromTheFuture { signed_at: now() }));
}

#[test]
fn reading_a_release_ignores_files_left_by_an_earlier_one() {
    let newer = signed_as(&two_channels(), "v2", after(now(), 1));
    let mut both = Files::of(&signed(&two_channels())).0;
    both.extend(Files::of(&newer).0);
    let listing = both.keys().filter_map(|path| Some(path.strip_prefix("rollouts/")?.to_owned()));
    let read = ReleaseFiles::read(listing, |path, _| Ok(both.get(path).cloned())).unwrap();
    assert_eq!(&read, newer.files());
    assert_eq!(ReleaseFiles::read([], |_, _| Ok(None)), Err(ReleaseError::Absent));
}

#[test]
fn a_bundle_reopens_by_its_digest_alone() {
    let release = signed(&two_channels());
    let (bundle, digest) = (release.files().to_bundle(), release.files().digest());
    assert_eq!(Digest::of(&bundle), digest);
    let reopen =
        |bundle: &[u8]| VerifiedRelease::reopen(ReleaseFiles::from_bundle(bundle)?, digest);
    assert_eq!(reopen(&bundle).unwrap().release(), release.release());
    assert_eq!(leaf(&reopen(&bundle).unwrap(), "b"), leaf(&release, "b"));
    for length in (0..bundle.len()).step_by(7) {
        assert!(reopen(&bundle[..length]).is_err());
    }
    let other = signed_as(&two_channels(), "v2", now()).files().to_bundle();
    assert!(matches!(reopen(&other), Err(ReleaseError::WrongDigest { .. })));
    assert!(reopen(b"nixfleet-bundle 2\n").unwrap_err().to_string().contains("upgrade nixfleet"));
    assert!(ReleaseFiles::from_bundle(b"nixfleet-bundle 1\n1 rollouts/../../x\na").is_err());
}

/// A log names releases for years. `v1.bundle` is one as format 1 was first written; never make it again.
#[test]
fn a_stored_release_of_format_1_keeps_its_meaning() {
    let files = ReleaseFiles::from_bundle(include_bytes!("v1.bundle")).unwrap();
    let release = VerifiedRelease::verify(files, &trust(), now()).unwrap();
    let plan = &release.release().channels["stable"].plan;
    assert_eq!(plan.hosts.iter().map(|host| host.wave).collect::<Vec<_>>(), [1, 0]);
    assert_eq!((plan.waves[0].soak_seconds, plan.waves[0].min_healthy), (300, 1));
    assert!(plan.waves[1].approval);
    assert_eq!((plan.edges[0].gates.as_str(), plan.budgets[0].cap()), ("b", 1));
    assert_eq!(plan.budgets[0].selector.to_string(), "tags=db");
    assert_eq!(plan.schedules[0].0[0][0].start.to_string(), "22:00");
    assert_eq!(leaf(&release, "b").probes[0].name, "p");

    // Signing the same fleet again must renew its rollout, and not open another.
    let snapshot = str::from_utf8(release.files().get("fleet.resolved.json").unwrap()).unwrap();
    let snapshot = snapshot.replace("\"reconcileIntervalMinutes\":30,", "");
    assert_eq!(crate::plan(&snapshot), *plan);
}
