//! The trust file, and rotating keys with it.

use nixfleet_manifests::{Trust, sign_fleet, verify_proof};
use nixfleet_proto::{Identity, time::after};
use serde_json::{Value, json};

use crate::{fleet, key, now, proof, public, trust};

fn parse(slot: &Value) -> Result<Trust, String> {
    let file = json!({ "schemaVersion": 1, "ciReleaseKey": slot });
    Trust::parse(file.to_string().as_bytes()).map_err(|error| error.to_string())
}

/// Whether a reconciler and an agent take what `seed` signed, `later` seconds on. They must agree.
fn accepted(slot: &Value, seed: u8, later: i64) -> bool {
    let release =
        sign_fleet(&fleet(&["a"], ""), &"v1".parse().unwrap(), now(), &key(seed)).unwrap();
    let (trust, then) = (parse(slot).unwrap(), after(now(), later));
    let by_agent = verify_proof(&proof(&release, "a"), &trust, then).is_ok();
    assert_eq!(release.files().verify(&trust, then).is_ok(), by_agent);
    by_agent
}

#[test]
fn a_successor_is_valid_until_retire_at_and_a_previous_key_until_it_is_removed() {
    let retire_at = after(now(), 100);
    let slot = json!({ "current": public(1), "previous": public(2), "successor": public(3), "retireAt": retire_at });
    assert_eq!([1, 2, 3, 4].map(|seed| accepted(&slot, seed, 99)), [true, true, true, false]);
    assert_eq!([1, 2, 3, 4].map(|seed| accepted(&slot, seed, 100)), [true, true, false, false]);
}

#[test]
fn nothing_signed_before_reject_before_is_accepted() {
    let slot =
        |seconds: i64| json!({ "current": public(1), "rejectBefore": after(now(), seconds) });
    assert!(accepted(&slot(0), 1, 5));
    assert!(!accepted(&slot(1), 1, 5));
}

#[test]
fn a_key_reads_the_same_as_an_openssh_line_or_with_stray_space() {
    let base64 = json!(public(1))["public"].as_str().unwrap().to_owned();
    let line = Identity::from_seed(&[1; 32]).public();
    for written in [format!("{base64}\r\n"), base64.replace('=', ""), format!(" {line} ci@a b\n")] {
        let slot =
            json!({ "current": { "algorithm": "ed25519", "public": written }, "previous": null });
        assert_eq!(parse(&slot), Ok(trust()));
    }
    let windows = format!("\u{feff}{}", trust().to_json().replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Trust::parse(&utf16), Ok(trust()));
}

#[test]
fn a_trust_file_with_misspelled_incomplete_or_invalid_keys_is_refused() {
    let base64 = &json!(public(1))["public"];
    let identity_point = "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
    let cases = [
        (json!({ "current": public(1), "rejectbefore": now() }), "did you mean `rejectBefore`?"),
        (json!({ "current": public(1), "successor": public(2) }), "go together"),
        (json!({ "current": public(1), "previous": public(2), "retireAt": now() }), "go together"),
        (json!({ "previous": public(1) }), "`current` is missing"),
        (
            json!({ "current": { "algorithm": "ecdsa-p256", "public": base64 } }),
            "not an ecdsa-p256",
        ),
        (
            json!({ "current": { "algorithm": "ed25519", "public": identity_point } }),
            "not an ed25519",
        ),
        (json!({ "current": { "algorithm": "rsa", "public": base64 } }), "not one of ed25519"),
    ];
    for (slot, cause) in cases {
        let error = parse(&slot).unwrap_err();
        assert!(error.contains(cause) && !error.contains(" | "), "{error}");
    }
    let with = |member: &str| Trust::parse(trust().to_json().replacen('{', member, 1).as_bytes());
    assert!(with(r#"{"rejectBefore": "2027-01-01T00:00:00Z","#).is_err());
    assert_eq!(with(r#"{"serial": 7, "cacheKeys": [],"#).unwrap().serial(), 7);
}
