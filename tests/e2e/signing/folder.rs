//! Writing a release to a folder.

use std::thread;

use nixfleet_ci_signer::{ReleaseKey, read_release, write_release};
use nixfleet_manifests::sign_fleet;
use nixfleet_proto::time::Timestamp;

use super::{read, release, small_fleet, verify};

#[test]
fn a_reader_sees_one_whole_release_at_every_moment() {
    let sandbox = small_fleet();
    let (text, key) = (read(&sandbox, "fleet.toml"), ReleaseKey::from_seed(&[1; 32]));
    let sign = |name: &str| sign_fleet(&text, &name.parse().unwrap(), Timestamp::now(), &key);
    let releases = ["v1", "v2", "v3"].map(|name| sign(name).unwrap().files().clone());
    let out = sandbox.path("out");
    write_release(&releases[0], &out).unwrap();
    thread::scope(|scope| {
        let each = releases.iter().cycle().take(30);
        let writer = scope.spawn(|| each.for_each(|files| write_release(files, &out).unwrap()));
        while !writer.is_finished() {
            assert!(releases.contains(&read_release(&out).unwrap()));
        }
    });
    let listed = sandbox.shell("ls -A . out/rollouts").ok().stdout;
    assert!(listed.contains("@v3") && !listed.contains("@v2") && !listed.contains("staging"));
}

#[test]
fn a_release_replaces_only_the_last_release() {
    let sandbox = small_fleet();
    let both =
        "for ref in v1 v2; do nixfleet release --key keys/release --out $out --ref $ref; done";
    sandbox.shell(&format!("mkdir -m 750 real; ln -s real out; out=out; {both}")).ok();
    assert_eq!(sandbox.shell("readlink out; stat -c %a real").ok().stdout, "real\n750\n");

    sandbox.write("out/.git/HEAD", "mine");
    sandbox.shell(&format!("out=out; {both}; out=.; {both}")).ok();
    verify(&sandbox).ok().prints("stable@v2");
    sandbox.nixfleet(&["verify", ".", "--trust", "trust.json"]).ok().prints("stable@v2");
    assert_eq!(read(&sandbox, "out/.git/HEAD"), "mine");
    assert!(!sandbox.path("out/rollouts/stable@v1.json").exists());
}

#[test]
fn a_file_that_a_release_would_destroy_stops_it() {
    for mine in ["out/rollouts/notes.json", "out/fleet.resolved.json", "out/rollouts"] {
        let sandbox = small_fleet();
        sandbox.write(mine, "mine");
        release(&sandbox, &["--key", "keys/release"]).exits(1).warns("would be lost");
        assert_eq!(read(&sandbox, mine), "mine");
    }
}

#[test]
fn a_pipe_in_place_of_a_file_does_not_hang_a_reader() {
    let sandbox = small_fleet();
    sandbox.shell("mkdir out; mkfifo out/fleet.resolved.json").ok();
    verify(&sandbox).exits(1).warns("not a plain file");
}
