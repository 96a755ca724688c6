//! `check` and `schema`, and the files that the project ships.

use std::fs::{self, File};

use serde_json::json;

use super::{CHANNEL, read, small_fleet};
use crate::harness::Sandbox;

#[test]
fn every_example_is_valid_and_gives_no_warning() {
    let sandbox = Sandbox::new();
    let examples: Vec<_> = fs::read_dir(Sandbox::repository().join("examples")).unwrap().collect();
    assert!(examples.len() >= 4);
    for path in examples.into_iter().map(|entry| entry.unwrap().path()) {
        let checked = sandbox.nixfleet(&["check", path.to_str().unwrap(), "--json"]).json();
        assert_eq!(checked["warnings"], json!([]), "{}", path.display());
    }
}

#[test]
fn the_published_schema_is_current_and_the_manual_names_all_its_keys() {
    let docs = |name| fs::read_to_string(Sandbox::repository().join("docs").join(name)).unwrap();
    let printed = Sandbox::new().nixfleet(&["schema"]).ok();
    let fix = "run: nixfleet schema > docs/fleet.schema.json";
    assert!(printed.stdout == docs("fleet.schema.json"), "{fix}");

    let (schema, manual) = (printed.json(), docs("fleet-file.md") + &docs("runs.md"));
    let tables = schema["definitions"].as_object().unwrap().values().chain([&schema]);
    for key in
        tables.filter_map(|table| table["properties"].as_object()).flat_map(|keys| keys.keys())
    {
        let named =
            [format!("`{key}`"), format!("{key} = ")].iter().any(|form| manual.contains(form));
        assert!(named, "neither docs/fleet-file.md nor docs/runs.md has {key}");
    }
}

#[test]
fn the_snippets_of_the_manual_form_one_valid_fleet() {
    let manual = fs::read_to_string(Sandbox::repository().join("docs/fleet-file.md")).unwrap();
    let snippets = manual.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let sandbox = Sandbox::new();
    let text = snippets.collect::<String>();
    let text = text.replacen("ssh-ed25519 AAAA...", &sandbox.key("one").public, 1);
    sandbox.write("fleet.toml", text.replace("ssh-ed25519 AAAA...", &sandbox.key("two").public));
    sandbox.nixfleet(&["check"]).ok().prints("channel stable");
}

#[test]
fn a_file_saved_on_windows_gives_the_same_waves_and_lines() {
    let sandbox = small_fleet();
    let save = |text: String| {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        sandbox.write(
            "saved.toml",
            text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        );
        sandbox.nixfleet(&["check", "saved.toml", "--json"])
    };
    let checked = save(read(&sandbox, "fleet.toml")).json();
    assert_eq!(checked["waves"]["stable"][0]["hosts"], json!(["a"]));
    assert_eq!(checked, sandbox.nixfleet(&["check", "fleet.toml", "--json"]).json());
    save(format!("{CHANNEL}onDrfit = 'report'"))
        .exits(1)
        .warns("saved.toml:6:1: channels.stable.onDrfit: unknown key; did you mean `onDrift`?");
}

#[test]
fn an_error_in_a_nix_fleet_points_into_the_file_that_has_it() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "hosts.nix",
        "{\n  a = {\n    channel = \"stable\";\n    \"tgs\\${x}\" = [ ];\n  };\n}",
    );
    sandbox.write(
        "fleet.nix",
        "{\n  hosts = import ./hosts.nix;\n  edges = [ { gates = 1; gated = \"a\"; } ];\n}",
    );
    (sandbox.nixfleet(&["check", "fleet.nix"]).exits(1))
        .warns("hosts.nix:4:5: hosts.a.\"tgs${x}\": unknown key")
        .warns("fleet.nix:3:15: edges[0].gates: expected text in quotes");
    sandbox.write("fleet.nix", "{ hosts = throw \"no inventory\"; }");
    sandbox.nixfleet(&["check", "fleet.nix"]).exits(1).warns("no inventory");
}

#[test]
fn a_file_past_the_size_limit_is_refused_unread() {
    let sandbox = Sandbox::new();
    File::create(sandbox.path("huge.toml")).unwrap().set_len(1 << 36).unwrap();
    sandbox.nixfleet(&["check", "huge.toml"]).exits(1).warns("limit of 128 MiB");
}
