//! `nixfleet plan`: what a rollout would do, with no server.

use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`plan` is not built yet")
}
