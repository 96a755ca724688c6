//! What an auditor learns from an export and `trust.json`.

use std::fs;

use nixfleet_proto::{Signed, time::Timestamp};
use rustix::process::Signal;

use super::{export::Export, *};

#[test]
fn an_export_tells_who_approved_what_and_what_a_host_ran_when() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.add_operator("alice", "operator");
    let before = Timestamp::now();
    let mut fleet = fleet.running();
    let (earlier, between) = (Export::of(&fleet), Timestamp::now());

    // The release key changes too.
    fs::rename(fleet.path("trust.json"), fleet.path("old-trust.json")).unwrap();
    let old_key = fleet.key("release");
    fs::remove_file(old_key.path).unwrap();
    let trust = fs::read_to_string(fleet.path("old-trust.json")).unwrap();
    fleet.write("trust.json", trust.replace(&old_key.public, &fleet.key("release").public));
    fleet.stop_agent("a", Signal::TERM);
    fleet.start_agent("a");
    fleet.configure("rolloutPolicies.main.waves = [{ selector.all = true, approval = true }]");
    fleet.release("v2");
    fleet.wait_for_why("a", "approval");
    fleet.line("rollout approve stable@v1").exits(1);
    fleet.line("rollout approve stable@v2 --identity keys/alice --reason CHG-17").ok();
    fleet.wait("v2").ok();
    let exported = fleet.line("audit export --out audit.jsonl").ok();
    fleet.line("audit export --out keys").exits(1).warns("not a regular file");
    fleet.down(Signal::TERM);

    fleet.line("audit verify audit.jsonl").exits(1).warns("with another --trust");
    let verify = |flags: &str| {
        fleet.line(&format!(
            "audit verify audit.jsonl --trust trust.json --trust old-trust.json {flags}"
        ))
    };
    let findings =
        verify(&format!("--approvals --commands --host a --json --head {}", earlier.head()));
    let findings = findings.json();
    exported.warns(findings["head"]["hash"].as_str().unwrap());
    assert_eq!(findings["pinned"]["hash"], earlier.head());
    assert_eq!((&findings["releases"], &findings["startsAfter"]), (&2.into(), &Value::Null));
    let column = |list: &str, field: &str| -> Vec<Value> {
        findings[list].as_array().unwrap().iter().map(|row| row[field].clone()).collect()
    };
    assert_eq!(column("commands", "done"), [false, true]);
    assert_eq!(column("approvals", "fingerprint"), [fleet.fingerprint("alice")]);
    assert_eq!(column("ran", "closure"), ["v0", "v1", "v2"]);
    assert_eq!(
        column("ran", "signedIn").iter().map(Value::is_null).collect::<Vec<_>>(),
        [true, false, false]
    );

    verify("--approvals").ok().prints("alice  rollout approve stable@v2 (CHG-17)");
    assert_eq!(
        verify(&format!("--host a --at {between} --json")).json()["ran"][0]["closure"],
        "v1"
    );
    verify("--host a --at 2999-01-01").ok().prints("v2").warns("knows nothing of later changes");
    verify(&format!("--host a --at {before}")).exits(1).warns("holds no report of a");
    verify("--host b").exits(1).warns("no release in it has a host b");
}

#[test]
fn a_log_whose_start_is_cut_off_verifies_and_joins_an_earlier_export() {
    let mut fleet = Fleet::new(&["new"]).without_key("new");
    fleet.release("v1");
    fleet.up_with(&["--source", "release", "--keep-log", "1s", "--tick", "200ms"]);
    fleet.enrol("new");
    fleet.wait_until_it_runs("new", "v1");

    let verified = |export: &Export| export.verify(&fleet, " --approvals --json").json();
    let cut = |run: &Run| run.code != 0 && run.stderr.contains("export it again");
    let mut earlier: Vec<Export> = Vec::new();
    wait_until("retention to drop the enrolment", || {
        fleet.line("nudge").ok();
        let run = fleet.line("audit export");
        !cut(&run) && {
            earlier.push(Export(run.ok().stdout.lines().map(str::to_owned).collect()));
            verified(earlier.last().unwrap())["approvals"] == serde_json::json!([])
        }
    });
    // From here on the log stays as it is.
    fleet.down(Signal::TERM);
    fleet.up();
    fleet.release("v2");
    fleet.wait_until_it_runs("new", "v2");

    let export = Export::of(&fleet);
    let findings = export.verify(&fleet, " --host new --approvals --json").json();
    assert_eq!(findings["ran"].as_array().unwrap().last().unwrap()["closure"], "v2");
    assert_eq!(findings["approvals"], serde_json::json!([]));
    let seam = findings["startsAfter"]["hash"].as_str().unwrap();
    export.verify(&fleet, "").ok().prints(&format!("An earlier export must pass `--head {seam}`"));
    earlier.last().unwrap().verify(&fleet, &format!(" --head {seam}")).ok();

    let other_key = export.replace(&fleet.key("host-new").public, &fleet.key("ops").public);
    other_key.verify(&fleet, "").exits(1).warns("not signed by that host's key");
}

#[test]
fn a_host_cannot_spoil_the_export_with_what_it_signs() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    fleet.up();

    /// A report with line breaks in the bytes that are signed.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Spaced(Box<serde_json::value::RawValue>);
    impl nixfleet_proto::Signable for Spaced {
        const NAMESPACE: &'static str = <Report as nixfleet_proto::Signable>::NAMESPACE;
    }
    let key = fleet.key("host-a").identity;
    block_on(async {
        let client = bare(&fleet.url(), &fleet, "host-a").await;
        let large = |sequence| Report { boot: "b".repeat(4000).into(), ..report("a", sequence) };
        // These make the export longer than one page.
        for batch in 0..22 {
            for sequence in batch * 12 + 1..=batch * 12 + 12 {
                let report = serde_json::to_vec(&Signed::new(large(sequence), &key)).unwrap();
                client.request("nixfleet.default.reports.a", report.into()).await.unwrap();
            }
            fleet.line("nudge").ok();
        }
        let spaced = serde_json::to_string_pretty(&report("a", 1000)).unwrap();
        let spaced = Signed::new(Spaced(serde_json::from_str(&spaced).unwrap()), &key);
        let spaced = serde_json::to_vec(&spaced).unwrap();
        client.request("nixfleet.default.reports.a", spaced.into()).await.unwrap();
    });
    fleet.line("nudge").ok();
    let export = Export::of(&fleet);
    export.find("must be on one line");
    assert_eq!(export.verify(&fleet, " --json").json()["reports"], 22 * 12);
}
