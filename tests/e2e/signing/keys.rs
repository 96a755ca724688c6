//! Every kind of release key, and signing through a command.

use nixfleet_ci_signer::{ReleaseKey, write_release};
use nixfleet_manifests::sign_fleet;
use nixfleet_proto::time::{Timestamp, after};

use super::{pin, read, release, small_fleet, verify};
use crate::harness::Sandbox;

const P256: &str = "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256";

/// Pins the key in `key` as OpenSSL reads it: the raw key is the end of its DER form.
fn pin_with_openssl(sandbox: &Sandbox, algorithm: &str) {
    let size = if algorithm == "ed25519" { 32 } else { 64 };
    let raw = format!("openssl pkey -in key -pubout -outform DER | tail -c {size} | base64");
    pin(sandbox, algorithm, &sandbox.shell(&raw).ok().stdout);
}

#[test]
fn keys_from_ssh_keygen_and_openssl_sign_from_a_file_or_a_variable() {
    let sandbox = small_fleet();
    let kinds = [
        ("ed25519", "ssh-keygen -q -t ed25519 -N '' -f key".to_owned()),
        ("ecdsa-p256", "ssh-keygen -q -t ecdsa -b 256 -N '' -f key".to_owned()),
        ("ed25519", "openssl genpkey -algorithm ed25519 -out key".to_owned()),
        ("ecdsa-p256", format!("{P256} -out key")),
        ("ecdsa-p256", format!("{P256} -outform DER -out key")),
        ("ecdsa-p256", "openssl ecparam -name prime256v1 -genkey -out key".to_owned()),
    ];
    for (algorithm, make) in kinds {
        sandbox.shell(&format!("rm -f key key.pub; {make}")).ok();
        match make.starts_with("ssh") {
            true => pin(&sandbox, algorithm, &read(&sandbox, "key.pub")),
            false => pin_with_openssl(&sandbox, algorithm),
        }
        verify(&sandbox).exits(1);
        release(&sandbox, &["--key", "key"]).ok();
        verify(&sandbox).ok();
        let from_variable =
            "NIXFLEET_RELEASE_KEY=$(base64 key) nixfleet release --out out --ref v2";
        sandbox.shell(from_variable).ok();
        verify(&sandbox).ok().prints("stable@v2");
    }
}

#[test]
fn openssl_verifies_what_is_signed() {
    let sandbox = small_fleet();
    sandbox.shell("openssl genpkey -algorithm ed25519 -out key").ok();
    release(&sandbox, &["--key", "key"]).ok().warns("trust.json does not accept this key");
    let each = "for file in out/*.json out/rollouts/*.json; do
        openssl pkeyutl -verify -rawin -inkey key -in $file -sigfile $file.sig; done";
    assert_eq!(sandbox.shell(each).ok().stdout.matches("Verified Successfully").count(), 4);
}

#[test]
fn a_key_that_cannot_sign_is_refused_with_its_cause_and_never_shown() {
    let sandbox = small_fleet();
    let cases = [
        ("ssh-keygen -q -t ed25519 -N secret -a 1 -f key", "has a passphrase"),
        (
            "openssl genpkey -algorithm ed25519 -aes256 -pass pass:secret -out key",
            "has a passphrase",
        ),
        ("ssh-keygen -q -t ecdsa -b 384 -N '' -f key", "ed25519 or P-256"),
        ("openssl ecparam -name secp256k1 -genkey -out key", "ed25519 or P-256"),
        ("ssh-keygen -y -f keys/release > key", "a public key"),
    ];
    for (make, cause) in cases {
        sandbox.shell(&format!("rm -f key key.pub; {make}")).ok();
        release(&sandbox, &["--key", "key"]).exits(1).warns(cause);
    }
    let secret = read(&sandbox, "keys/release");
    for flag in ["--key", "--key-env"] {
        let refused = release(&sandbox, &[&format!("{flag}={secret}")]).exits(1);
        assert!(!refused.stderr.contains(secret.lines().nth(1).unwrap()));
    }
    release(&sandbox, &[]).exits(2).warns("give the release key");
    sandbox.key("other");
    release(&sandbox, &["--key", "keys/other", "--trust", "trust.json"])
        .exits(1)
        .warns("not accept");
    assert!(!sandbox.path("out").exists());
}

#[test]
fn no_other_program_sees_the_key_in_its_environment() {
    let sandbox = small_fleet();
    for name in ["NIXFLEET_RELEASE_KEY", "MY_KEY"] {
        sandbox.set_env(name, read(&sandbox, "keys/release"));
    }
    release(&sandbox, &["--key-env", "MY_KEY", "--push-cmd", "env > seen"]).ok();
    let seen = read(&sandbox, "seen");
    assert!(seen.contains("NIXFLEET_PATH=/nix/store/v1\n") && !seen.contains("PRIVATE"), "{seen}");
}

#[test]
fn a_sign_command_may_give_a_raw_or_a_der_signature() {
    let sandbox = small_fleet();
    let ways = [
        ("ed25519", "openssl genpkey -algorithm ed25519", "pkeyutl -sign -rawin -inkey key", "-in"),
        ("ecdsa-p256", P256, "dgst -sha256 -sign key", ""),
    ];
    for (algorithm, make, sign, input) in ways {
        sandbox.shell(&format!("{make} -out key")).ok();
        pin_with_openssl(&sandbox, algorithm);
        let line = format!(
            r#"echo noise; openssl {sign} -out "$NIXFLEET_OUTPUT" {input} "$NIXFLEET_INPUT""#
        );
        let signed = release(&sandbox, &["--sign-cmd", &line, "--json"]).json();
        assert_eq!(signed["rollouts"][0]["id"], "stable@v1");
        verify(&sandbox).ok();
        assert_eq!(super::snapshot(&sandbox)["meta"]["signatureAlgorithm"], algorithm);
    }
}

#[test]
fn a_command_that_fails_or_signs_wrongly_leaves_the_last_release_as_it_was() {
    let sandbox = small_fleet();
    release(&sandbox, &["--key", "keys/release"]).ok();
    let before = sandbox.shell("cat out/*.* out/rollouts/* | cksum; ls -A . out").ok().stdout;
    let cases = [
        ("exit 3", "--sign-cmd failed (exit status: 3)"),
        ("true", "wrote 0 bytes"),
        (r#"printf %064d 0 > "$NIXFLEET_OUTPUT""#, "does not verify, so nothing was written"),
    ];
    for (line, cause) in cases {
        release(&sandbox, &["--sign-cmd", line]).exits(1).warns(cause);
        assert_eq!(sandbox.shell("cat out/*.* out/rollouts/* | cksum; ls -A . out").stdout, before);
    }
}

#[test]
fn verify_refuses_a_release_that_is_stale_or_was_changed() {
    let sandbox = small_fleet();
    let key = ReleaseKey::from_file(&sandbox.path("keys/release")).unwrap();
    let (text, then) = (read(&sandbox, "fleet.toml"), after(Timestamp::now(), -86401));
    let old = sign_fleet(&text, &"v1".parse().unwrap(), then, &key).unwrap();
    write_release(old.files(), &sandbox.path("out")).unwrap();
    verify(&sandbox).exits(1).warns("stable@v1 is stale");

    release(&sandbox, &["--key", "keys/release"]).ok();
    let manifest = "out/rollouts/stable@v1.json";
    sandbox.write(manifest, read(&sandbox, manifest).replace(r#"Closure":"v1"#, r#"Closure":"v2"#));
    verify(&sandbox).exits(1).warns("rollouts/stable@v1.json is not trusted");
}
