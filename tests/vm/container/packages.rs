//! The server's NixOS module, and the Debian package, under real systemd.

use crate::{
    harness::{Fleet, NIXFLEET},
    image::Kind,
    lab::{HOST, Lab},
};

const WAIT: &str = "rollout wait stable@first --timeout 9m --identity /srv/files/ops";

/// Leaves a release for the guest's own server in `first-release`, and what else that needs.
fn prepare_server(fleet: &Fleet) {
    fleet.release_to("first-release", "first");
    fleet
        .shell(&format!(
            r#"mkdir server-bin guest-files
            strip -o server-bin/nixfleet {NIXFLEET:?}
            cp "$(command -v nats-server)" server-bin
            chmod -R a+rX first-release trust.json
            cp keys/ops guest-files"#
        ))
        .ok();
}

#[test]
#[ignore = "boots a container: make test-container"]
fn the_server_module_runs_confined_with_its_secrets_and_stops_cleanly() {
    let mut lab = Lab::boot(Kind::Container, "agent = false; server = true;", prepare_server);
    lab.guest.wait_until("journalctl --unit nixfleet | grep 'http: http://127.0.0.1:8080'");
    let list = "/nix/store/*-nixfleet/bin/nixfleet rollout list --identity /srv/files/ops";
    lab.guest.wait_until(&format!("{list} | grep stable@first"));
    assert_eq!(lab.guest.run("stat -c '%U %a' /var/lib/nixfleet"), "nixfleet 700");

    lab.guest.run("systemctl stop nixfleet");
    let result = lab.guest.run("echo $(systemctl show nixfleet --property Result,NRestarts)");
    assert_eq!(result, "Result=success NRestarts=0");
}

#[test]
#[ignore = "boots a container: make test-container"]
fn the_debian_package_installs_rolls_out_upgrades_and_leaves() {
    let mut lab = Lab::boot(Kind::Container, "agent = false;", |fleet| {
        prepare_server(fleet);
        let dist = r#"export DPKG_DEB_COMPRESSOR_TYPE=none
            sh "$REPOSITORY/scripts/dist.sh" "$(dirname "$AGENT")" guest-files
            cp -r first-release trust.json server-bin/nats-server guest-files"#;
        fleet.shell(dist).ok();
    });
    let guest = &mut lab.guest;
    guest.run("dpkg --install /srv/files/*.deb");
    guest.run("! systemctl is-active nixfleet nixfleet-agent");
    guest.run(&format!(
        r#"cd /etc/nixfleet; cp /srv/files/trust.json .; cp /srv/files/nats-server /usr/local/bin;
        echo NIXFLEET_SOURCE=/srv/files/first-release >>server.env;
        echo NIXFLEET_HOST={HOST} >>agent.env; echo none >/srv/live;
        printf '%s\n' '#!/bin/sh' 'case $1 in current) cat /srv/live ;; activate) echo $2 >/srv/live ;; esac'
        >activator; chmod +x activator;
        systemctl enable --now nixfleet nixfleet-agent"#
    ));
    guest.wait_until("journalctl --unit nixfleet | grep 'bus: '");
    guest.run(&format!("nixfleet {WAIT}"));
    assert_eq!(guest.run("cat /srv/live"), "first");
    assert_eq!(guest.run("systemctl is-enabled nixfleet-boot-watchdog"), "enabled");

    let agent = "systemctl show nixfleet-agent --value --property MainPID";
    let before = guest.run(agent);
    guest.run("dpkg --install /srv/files/*.deb");
    assert!(![before.as_str(), "0"].contains(&guest.run(agent).as_str()));

    guest.run("dpkg --purge nixfleet");
    guest.run("! systemctl is-active nixfleet nixfleet-agent");
    assert_eq!(guest.run("find /etc/systemd -name 'nixfleet*'"), "");
    guest.run("test -e /var/lib/nixfleet/reconciler.key");
}
