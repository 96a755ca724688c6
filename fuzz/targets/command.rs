//! Nothing that an admin can sign stops the planner, damages the log or steers a terminal.
#![no_main]

use nixfleet_fuzz::{ADMIN, HOST, NOW, STATE, sow, tick, unsigned};
use nixfleet_reconciler_machine::Admission;
use nixfleet_proto::{Digest, Signed, command::Command, log::Fact, time::after};
use serde_json::json;

fn seeds() -> Vec<String> {
    let (key, soon) = (HOST.public(), after(NOW, 60));
    let of_rollout =
        ["pause", "cancel", "rollback", "approve"].map(|it| json!({ it: "stable@v1" }));
    let of_host = ["hold", "unhold", "skip", "revoke", "clear"].map(|it| json!({ it: "a" }));
    let others = [
        json!("nudge"),
        json!({ "resume": { "rollout": "stable@v1", "skipFailed": true } }),
        json!({ "invite": { "host": "b", "token": key, "expiresAt": soon } }),
        json!({ "admit": { "host": "b", "key": key } }),
    ];
    let command = |action| {
        unsigned(json!({
            "version": 1, "fleet": "default", "key": ADMIN.public(), "nonce": Digest::of(""),
            "expiresAt": soon, "action": action, "reason": "a test",
        }))
    };
    of_rollout.into_iter().chain(of_host).chain(others).map(command).collect()
}

libfuzzer_sys::fuzz_target!(init: sow("command", seeds()), |bytes: &[u8]| {
    let Ok(sent) = serde_json::from_slice::<Signed<Command>>(bytes) else { return };
    let mut admission = Admission::new(&STATE, NOW);
    assert!(admission.command(&sent).is_err(), "a forged command is obeyed");
    let signed = Signed::new(Command::clone(&sent), &ADMIN);
    let fact = admission.command(&signed).map_or_else(Fact::Rejected, |()| Fact::Command(signed));
    tick(&STATE, vec![fact]);
});
