//! From the text of a fleet file to a verified proof, through the public API alone.

mod errors;
mod plans;
mod reboots;
mod releases;
mod trust;
mod waves;

use std::sync::Arc;

use ed25519_dalek::SigningKey;
use nixfleet_manifests::{
    Algorithm, Diagnostics, Fleet, Format, PublicKey, Trust, VerifiedRelease, sign_fleet,
    verify_proof,
};
use nixfleet_proto::{
    plan::ChannelPlan,
    seal::{Leaf, Proof},
    time::Timestamp,
};

const CHANNELS: &str = "
[channels.stable]
rolloutPolicy = 'main'
freshnessWindow = 1440
";

fn now() -> Timestamp {
    "2027-01-04T12:00:00Z".parse().unwrap()
}

/// A fleet of the channel `stable`. A host is `name` or `name:tag,tag`. `rest` may go on with the
/// channel's keys, and the policy `main` is added if it defines none.
fn fleet(hosts: &[&str], rest: &str) -> String {
    let host = |host: &&str| {
        let (name, tags) = host.split_once(':').unwrap_or((host, ""));
        let tags: Vec<_> = tags.split_terminator(',').collect();
        format!("[hosts.'{name}']\nchannel = 'stable'\nclosureHash = 'v1'\ntags = {tags:?}\n")
    };
    let policy =
        if rest.contains("[rolloutPolicies.main]") { "" } else { "[rolloutPolicies.main]" };
    format!("{}{CHANNELS}{rest}\n{policy}", hosts.iter().map(host).collect::<String>())
}

fn parse(text: &str) -> Result<Fleet, Diagnostics> {
    Fleet::parse(text.as_bytes(), Format::Detect, now())
}

fn warnings(text: &str) -> Vec<String> {
    parse(text).unwrap().warnings().iter().map(ToString::to_string).collect()
}

#[track_caller]
fn assert_each_holds(found: &[String], parts: &[&str]) {
    let holds = found.iter().zip(parts).all(|(text, part)| text.contains(part));
    assert!(holds && found.len() == parts.len(), "expected {parts:#?}, but found {found:#?}");
}

fn key(seed: u8) -> SigningKey {
    SigningKey::from_bytes(&[seed; 32])
}

fn public(seed: u8) -> PublicKey {
    PublicKey::from_bytes(Algorithm::Ed25519, key(seed).verifying_key().as_bytes()).unwrap()
}

fn trust() -> Trust {
    Trust::of(public(1))
}

fn signed_as(text: &str, name: &str, at: Timestamp) -> VerifiedRelease {
    let files = sign_fleet(text, &name.parse().unwrap(), at, &key(1)).unwrap().files().clone();
    VerifiedRelease::verify(files, &trust(), at).unwrap()
}

fn signed(text: &str) -> VerifiedRelease {
    signed_as(text, "v1", now())
}

fn plan(text: &str) -> Arc<ChannelPlan> {
    signed(text).release().channels["stable"].plan.clone()
}

fn proof(release: &VerifiedRelease, host: &str) -> Proof {
    release.proof(&"stable".parse().unwrap(), &host.parse().unwrap()).unwrap()
}

fn leaf(release: &VerifiedRelease, host: &str) -> Leaf {
    verify_proof(&proof(release, host), &trust(), now()).unwrap().leaf().clone()
}
