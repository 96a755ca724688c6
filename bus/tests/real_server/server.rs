//! The local server's life.

use std::os::unix::fs::PermissionsExt;

use nixfleet_bus::BusError;

use crate::*;

#[tokio::test]
async fn a_reload_drops_only_the_keys_that_it_removes() {
    let bus = Bus::start().await;
    let ((web, mut web_events), (_db, mut db_events)) = (bus.host(WEB).await, bus.host(DB).await);
    let mut release = release();
    let mut twin = release.hosts[WEB].clone();
    release.hosts.get_mut(DB).unwrap().revoked = true;
    twin.key = None;
    release.hosts.insert("keyless".parse().unwrap(), twin);
    // The server refuses a configuration in which a key comes twice.
    for name in [WEB, "viewer", "reconciler"] {
        let also = Operator::new(identity(name).public(), [Role::Admin]);
        release.operators.insert(format!("also-{name}").parse().unwrap(), also);
    }
    let roleless = Operator::new(identity("roleless").public(), []);
    release.operators.insert("roleless".parse().unwrap(), roleless);
    bus.server.set_accounts(accounts(&release)).await.unwrap();

    let unknown = |event| matches!(event, HostEvent::Disconnected(BusError::UnknownKey { .. }));
    next(&mut db_events, |event| unknown(event).then_some(())).await;
    let refused = OperatorClient::connect(login(&bus.server, "roleless")).await;
    assert!(matches!(refused, Err(BusError::UnknownKey { .. })));
    web.store_report(&report(WEB, 1)).await.unwrap();
    bus.control.store_intents(vec![intent(WEB, 1)]).await.unwrap();
    assert!(matches!(soon(web_events.next()).await, HostEvent::Intent(_)));
    bus.stop().await;
}

#[tokio::test]
async fn a_server_that_was_left_behind_is_ended_even_if_it_is_stopped() {
    let bus = Bus::start().await;
    bus.control.log().append("kept".into()).await.unwrap();
    let options = options(&bus.dir);
    bus.server.stop().await;

    let lock = std::fs::File::create(options.dir.join("server.lock")).unwrap();
    lock.lock().unwrap();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", "echo $$; kill -STOP $$; exec sleep 600"]).stdout(lock);
    let mut leftover = shell.spawn().unwrap();
    drop(shell);
    let server = LocalServer::start(options, accounts(&release())).await.unwrap();
    assert!(!leftover.wait().unwrap().success());
    let control = ControlClient::connect(login(&server, "reconciler"), 1).await.unwrap();
    assert_eq!(control.log().read().await.unwrap(), [b"kept"]);
    server.stop().await;
}

#[tokio::test]
async fn a_missing_program_an_old_one_and_a_taken_port_are_each_named() {
    let dir = tempfile::tempdir().unwrap();
    let failure = async |options| {
        LocalServer::start(options, accounts(&release())).await.unwrap_err().to_string()
    };
    let program = dir.path().join("old");
    let error = failure(ServerOptions { program: program.clone(), ..options(&dir) }).await;
    assert!(error.contains("install nats-server 2.12"), "{error}");

    // Written by a child: a file that this process has open for writing cannot be run.
    let write = "printf '#!/bin/sh\\necho nats-server: v2.9.10\\n' > \"$0\"";
    std::process::Command::new("sh").args(["-c", write]).arg(&program).status().unwrap();
    std::fs::set_permissions(&program, std::fs::Permissions::from_mode(0o755)).unwrap();
    let error = failure(ServerOptions { program, ..options(&dir) }).await;
    assert!(error.contains("2.9.10 is too old"), "{error}");

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let error =
        failure(ServerOptions { listen: taken.local_addr().unwrap(), ..options(&dir) }).await;
    assert!(error.contains("address already in use"), "{error}");
}
