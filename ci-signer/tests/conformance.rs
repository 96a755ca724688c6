//! Checks against files that other programs wrote, read from the folder `$CONFORMANCE_DATA`:
//!
//! - `jcs/`: the RFC 8785 test data of cyberphone/json-canonicalization;
//! - `signed-releases/` and `resolved-fleets/`: outputs of arcanesys/nixfleet.

use std::{
    collections::BTreeSet,
    env, fs,
    path::{Path, PathBuf},
};

use nixfleet_ci_signer::{Programs, ReleaseKey, load_fleet, load_trust, read_release};
use nixfleet_manifests::{
    Fleet, Format, ReleaseError, ReleaseFiles, Stamp, Trust, VerifiedRelease, canonicalize,
};
use nixfleet_proto::time::Timestamp;
use serde_json::Value;

fn entries(folder: &str) -> Vec<PathBuf> {
    let data = env::var_os("CONFORMANCE_DATA").expect("set CONFORMANCE_DATA to the data folder");
    let found = fs::read_dir(Path::new(&data).join(folder)).unwrap().map(|e| e.unwrap().path());
    let found: Vec<_> = found.filter(|path| !path.ends_with("LICENSE")).collect();
    assert!(found.len() >= 2, "{folder} lacks its files");
    found
}

/// Loads each signed release, with its trusted keys and the time at which it was signed.
fn releases() -> Vec<(ReleaseFiles, Trust, Timestamp)> {
    let open = |folder: PathBuf| {
        let files = read_release(&folder).unwrap();
        let signed_at = files.claimed_signed_at().unwrap();
        (files, load_trust(&folder.join("trust.json")).unwrap(), signed_at)
    };
    entries("signed-releases").into_iter().map(open).collect()
}

/// The JSON pointer of every leaf value.
fn pointers(value: &Value, here: String) -> Vec<String> {
    let children: Vec<_> = match value {
        Value::Object(table) => table.iter().map(|(key, child)| (key.clone(), child)).collect(),
        Value::Array(list) => list.iter().enumerate().map(|(i, c)| (i.to_string(), c)).collect(),
        _ => Vec::new(),
    };
    if children.is_empty() {
        return vec![here];
    }
    children.into_iter().flat_map(|(key, child)| pointers(child, format!("{here}/{key}"))).collect()
}

fn documents(files: &ReleaseFiles) -> impl Iterator<Item = (&str, Value)> {
    let json = files.iter().filter(|(path, _)| path.ends_with(".json"));
    json.map(|(path, bytes)| (path, serde_json::from_slice(bytes).unwrap()))
}

#[test]
fn canonical_forms_match_byte_for_byte() {
    for input in entries("jcs/input") {
        let output =
            input.parent().unwrap().with_file_name("output").join(input.file_name().unwrap());
        let canonical = canonicalize(&fs::read(&input).unwrap()).unwrap();
        assert_eq!(canonical, fs::read(output).unwrap(), "{}", input.display());
    }
}

#[test]
fn a_signed_release_verifies_with_its_own_keys_alone() {
    let releases = releases();
    for (files, own, now) in &releases {
        for (_, trust, _) in &releases {
            assert_eq!(files.verify(trust, *now).is_ok(), trust == own);
        }
        let hosts: usize =
            files.preview().unwrap().channels.values().map(|c| c.plan.hosts.len()).sum();
        assert_eq!(files.preview().unwrap().hosts.len(), hosts);
        let for_rollout = VerifiedRelease::verify(files.clone(), own, *now);
        assert_eq!(for_rollout.unwrap_err(), ReleaseError::Unsealed);
    }
}

#[test]
fn a_signed_release_with_any_value_changed_is_refused() {
    for (files, trust, now) in releases() {
        for (path, document) in documents(&files) {
            for pointer in pointers(&document, String::new()) {
                let mut changed = document.clone();
                *changed.pointer_mut(&pointer).unwrap() = "changed".into();
                let all = files.iter().map(|(path, bytes)| (path.to_owned(), bytes.to_vec()));
                let changed: ReleaseFiles =
                    all.chain([(path.to_owned(), changed.to_string().into_bytes())]).collect();
                let error = changed.verify(&trust, now).unwrap_err();
                assert!(matches!(error, ReleaseError::Untrusted { .. }), "{pointer}: {error}");
            }
        }
    }
}

#[test]
fn signing_again_keeps_every_field_and_value() {
    for (theirs, _, signed_at) in releases() {
        let snapshot = theirs.get("fleet.resolved.json").unwrap();
        let mut source: Value = serde_json::from_slice(snapshot).unwrap();
        let revoked = documents(&theirs).find(|(path, _)| *path == "revocations.json").unwrap().1;
        source["revocations"] = revoked["revocations"].clone();
        let commit = source["meta"]["ciCommit"].as_str().unwrap();
        let mut stamp = Stamp::new(commit.parse().unwrap(), signed_at);
        stamp.ci_commit = Some(commit.into());
        let fleet = Fleet::parse(source.to_string().as_bytes(), Format::Json, signed_at).unwrap();
        let ours = fleet.sign(&stamp, &ReleaseKey::from_seed(&[1; 32])).unwrap();

        for (path, document) in documents(&theirs) {
            let path = match document["channel"].as_str() {
                Some(channel) => format!("rollouts/{channel}@{commit}.json"),
                None => path.to_owned(),
            };
            let again: Value = serde_json::from_slice(ours.get(&path).unwrap()).unwrap();
            for pointer in pointers(&document, String::new()) {
                let found = again.pointer(&pointer).unwrap_or_else(|| panic!("no {path}{pointer}"));
                if !["/fleetResolvedHash", "/meta/signatureAlgorithm"].contains(&&*pointer) {
                    assert_eq!(Some(found), document.pointer(&pointer), "{path}{pointer}");
                }
            }
        }
    }
}

#[test]
fn a_resolved_fleet_has_every_host_in_one_wave_of_its_own_channel() {
    for path in entries("resolved-fleets") {
        let fleet = load_fleet(&path, &Programs::default()).unwrap().fleet;
        let written: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let hosts = written["hosts"].as_object().unwrap();
        let mut placed = BTreeSet::new();
        for channel in fleet.file().channels.keys() {
            for host in fleet.waves(channel).iter().flat_map(|wave| &wave.hosts) {
                assert_eq!(hosts[host.as_str()]["channel"], channel.as_str());
                assert!(placed.insert(host.clone()), "{}: {host} twice", path.display());
            }
        }
        assert_eq!(placed.len(), hosts.len(), "{}", path.display());
        let warns = path.to_string_lossy().contains("-warns");
        assert!(!warns || !fleet.warnings().is_empty(), "{}", path.display());
    }
}
