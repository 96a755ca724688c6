//! A fleet file is refused with a message, or gives a release that can be read back.
#![no_main]

use nixfleet_fuzz::{NOW, sow};
use nixfleet_manifests::{Fleet, Format, Stamp};

const SEEDS: [&str; 3] = [
    include_str!("../../examples/minimal.toml"),
    include_str!("../../examples/web-and-database.toml"),
    include_str!("../../examples/compliance.json"),
];

libfuzzer_sys::fuzz_target!(init: sow("fleet_file", SEEDS), |bytes: &[u8]| {
    match Fleet::parse(bytes, Format::Detect, NOW) {
        Ok(fleet) => drop(fleet.preview(&Stamp::new("v1".parse().unwrap(), NOW)).unwrap()),
        Err(refusal) => assert!(!refusal.to_string().is_empty()),
    }
});
