//! Nothing that a host can sign stops the planner, damages the log or steers a terminal.
#![no_main]

use nixfleet_fuzz::{HOST, NOW, STATE, report, sow, tick, unsigned};
use nixfleet_reconciler_machine::Admission;
use nixfleet_proto::{Signed, log::Fact, report::Report};
use serde_json::json;

fn seeds() -> [String; 7] {
    let fault = json!({ "probe": { "name": "web", "detail": "refused" } });
    let stages = [
        json!("accepted"),
        json!("converged"),
        json!({ "soaking": { "remainingSeconds": 30 } }),
        json!({ "deferred": "a new kernel" }),
        json!({ "declined": { "busy": "a lock" } }),
        json!({ "failed": fault }),
        json!({ "revertFailed": { "fault": fault, "detail": "no" } }),
    ];
    let order = json!({ "epoch": 1, "sequence": 1 });
    stages.map(|stage| unsigned(report(2, json!({ "order": order, "stage": stage }))))
}

libfuzzer_sys::fuzz_target!(init: sow("report", seeds()), |bytes: &[u8]| {
    let Ok(sent) = serde_json::from_slice::<Signed<Report>>(bytes) else { return };
    let (host, mut admission) = ("a".parse().unwrap(), Admission::new(&STATE, NOW));
    assert_ne!(admission.report(&host, &sent), Ok(true), "a forged report is believed");
    let signed = Signed::new(Report::clone(&sent), &HOST);
    match admission.report(&host, &signed) {
        Ok(true) => drop(tick(&STATE, vec![Fact::Report(signed)])),
        Ok(false) => {}
        Err(rejection) => drop(tick(&STATE, vec![Fact::Rejected(rejection)])),
    }
});
