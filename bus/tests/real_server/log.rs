//! The log has one writer at a time, and holds whole entries only.

use nixfleet_bus::{BusError, control::Log};

use crate::*;

async fn read_all(log: &mut Log) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    soon(async {
        loop {
            match log.read().await.unwrap() {
                entries if entries.is_empty() => return all,
                entries => all.extend(entries),
            }
        }
    })
    .await
}

#[tokio::test]
async fn of_two_rivals_one_wins_and_the_other_catches_up() {
    let bus = Bus::start().await;
    let (mut left, mut right) = (bus.control.log(), bus.control.log());
    let mut winners = Vec::new();
    for _ in 0..40 {
        let (winner, loser) = match tokio::join!(left.append("l".into()), right.append("r".into()))
        {
            (Ok(()), Err(BusError::Conflict)) => (b"l", &mut right),
            (Err(BusError::Conflict), Ok(())) => (b"r", &mut left),
            other => panic!("{other:?}"),
        };
        assert_eq!(read_all(loser).await, [winner]);
        winners.push(winner);
    }
    assert_eq!(read_all(&mut bus.control.log()).await, winners);
    bus.stop().await;
}

#[tokio::test]
async fn an_entry_is_seen_only_once_it_is_whole() {
    let bus = Bus::start().await;
    let writer = bus.bare("reconciler").await;
    let write = async |part: &str, bytes: &'static str| {
        writer.request(format!("nixfleet.default.log.{part}"), bytes.into()).await.unwrap();
    };
    let mut log = bus.control.log();
    write("1-of-2", "slow ").await;
    assert!(read_all(&mut log).await.is_empty());
    write("2-of-2", "writer").await;
    write("1-of-3", "dead writer").await;
    assert_eq!(read_all(&mut log).await, [b"slow writer"]);

    let large = vec![7; 1_200_000];
    log.append(large.clone().into()).await.unwrap();
    assert!(read_all(&mut bus.control.log()).await == [b"slow writer".to_vec(), large]);
    bus.stop().await;
}

#[tokio::test]
async fn a_log_that_has_lost_entries_is_an_error() {
    let bus = Bus::start().await;
    let mut log = bus.control.log();
    log.append("one".into()).await.unwrap();
    log.append("two".into()).await.unwrap();
    let owner = bus.bare("reconciler").await;
    let purge = "$JS.API.STREAM.PURGE.nixfleet-log-default";
    owner.request(purge, r#"{"keep":1}"#.into()).await.unwrap();
    assert_eq!(bus.control.log().read().await, Err(BusError::LogTrimmed));

    owner.request("$JS.API.STREAM.DELETE.nixfleet-log-default", "".into()).await.unwrap();
    assert!(log.read().await.is_err());
    ControlClient::connect(login(&bus.server, "reconciler"), 1).await.unwrap();
    assert_eq!(log.read().await, Err(BusError::LogReplaced));
    bus.stop().await;
}
