//! How a command ends: its error on stderr, and its exit code.

use std::process::ExitCode;

use console::style;

pub use nixfleet_client::{TimedOut, Usage};

use crate::{logging, output};

pub fn code(result: anyhow::Result<ExitCode>) -> ExitCode {
    let error = match result.and_then(|code| output::finish().map(|()| code)) {
        Ok(code) => return code,
        Err(error) => error,
    };
    if logging::is_json() {
        tracing::error!("{}", describe(&error));
    } else {
        errln!("{} {}", style("error:").for_stderr().red().bold(), describe(&error));
    }
    if error.chain().any(|cause| cause.is::<Usage>()) {
        ExitCode::from(2)
    } else if error.chain().any(is_timeout) {
        ExitCode::from(3)
    } else {
        ExitCode::FAILURE
    }
}

fn is_timeout(cause: &(dyn std::error::Error + 'static)) -> bool {
    cause.is::<TimedOut>() || cause.downcast_ref().is_some_and(nixfleet_bus::BusError::is_timeout)
}

/// The error and its causes, each said once, with nothing in them that could steer a terminal.
pub fn describe(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    let lines: Vec<_> = text.lines().map(|l| nixfleet_proto::Text::new(l).to_string()).collect();
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_is_said_once_and_escapes_stay_text() {
        let error = anyhow::anyhow!("no \x1b[2Jfile").context("reading: no \x1b[2Jfile");
        assert_eq!(describe(&error.context("a")), r"a: reading: no \u{1b}[2Jfile");
    }
}
