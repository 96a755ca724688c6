//! A switch of system-manager. Its engine exits with 0 after most failures, and only logs them.

use nixfleet_agent_machine::{Operation, Outcome};

use super::{
    done,
    healing::{self, Suspects},
    nix,
    shell::Shell,
    units::Units,
};

/// How the warnings begin that the engine logs for a file that it did not write.
const SKIPPED_FILE: [&str; 2] = ["Error while creating file", "Can't link/copy"];

pub async fn switch(
    shell: &Shell<'_>,
    operation: &Operation,
    before: &Units,
) -> Result<Outcome, Outcome> {
    let mut warnings = Vec::new();
    for program in ["bin/register-profile", "bin/activate"] {
        let mut command = nix::program(shell.settings, &operation.closure, program);
        // Override the agent's log settings, which could hide the lines that are parsed here.
        shell.succeed(command.env("RUST_LOG", "info").env("RUST_LOG_STYLE", "never")).await?;
        for (level, message) in shell.whole_output()?.lines().filter_map(log_line) {
            // A conflicting file also blocks the prior closure, so it must not fail a revert.
            let skipped =
                !operation.restores && SKIPPED_FILE.iter().any(|it| message.starts_with(it));
            match level {
                "ERROR" => return Err(shell.failed(format_args!("system-manager: {message}"))),
                "WARN" if skipped => {
                    return Err(
                        shell.failed(format_args!("system-manager skipped a file: {message}"))
                    );
                }
                "WARN" => warnings.push(format!("system-manager: {message}")),
                _ => {}
            }
        }
    }
    warnings.extend(healing::wait(shell, operation, before, Suspects::default()).await?);
    Ok(done(warnings))
}

/// The level and the message in `[2026-01-02T03:04:05Z WARN  module] message`.
fn log_line(line: &str) -> Option<(&str, &str)> {
    let (head, message) = line.strip_prefix('[')?.split_once("] ")?;
    Some((head.split_whitespace().nth(1)?, message))
}
