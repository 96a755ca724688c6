//! What `switch-to-configuration` says went wrong.

use std::fmt;

use crate::host::healing::Suspects;

const ACTIVATION_FAILED: &str = "Failed to run activate script";
const UNITS_FAILED: &str = "warning: the following units failed: ";
/// The program reports on its own jobs only after this line. Similar lines before it come from
/// the activation script, or from a user's own units.
const JOBS_BEGIN: &str = "restarting sysinit-reactivation.target";

#[derive(Debug, Default)]
pub struct SwitchLog {
    pub activation: Option<ActivationFailure>,
    pub suspects: Suspects,
    /// Problems that say nothing about the system's services.
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct ActivationFailure {
    snippets: Vec<String>,
    /// Where the first line about the failure ends in the output. Its cause is printed before.
    pub end: usize,
}

impl SwitchLog {
    pub fn parse(output: &str) -> Self {
        let mut log = Self::default();
        let (mut end, mut snippets, mut first_end) = (0, Vec::new(), None);
        // The list of failed units is followed by their journals, which may quote anything.
        let mut in_journals = false;
        for line in output.split_inclusive('\n') {
            end += line.len();
            let line = line.trim_end();
            if line == ACTIVATION_FAILED || (!in_journals && line.ends_with(ACTIVATION_FAILED)) {
                let (snippets, end) = (snippets.clone(), first_end.unwrap_or(end));
                log.activation.get_or_insert(ActivationFailure { snippets, end });
            } else if let Some(name) = between(line, "Activation script snippet '", "' failed") {
                snippets.push(name.to_owned());
                first_end.get_or_insert(end);
            } else if line == JOBS_BEGIN {
                (log.suspects, in_journals) = (Suspects::default(), false);
            } else if let Some(units) = line.strip_prefix(UNITS_FAILED) {
                log.suspects.failed.extend(units.split(", ").map(String::from));
                in_journals = true;
            } else if let Some(user) = line.strip_prefix("warning: user activation for ") {
                log.warnings.push(format!("the activation of the user {user}"));
            } else if let Some((job, unit)) = failed_job(line) {
                log.add_failed_job(job, unit.to_owned());
            }
        }
        log
    }

    fn add_failed_job(&mut self, job: &str, unit: String) {
        match job {
            "start" | "restart" => _ = self.suspects.not_started.insert(unit),
            "reload" => _ = self.suspects.not_reloaded.insert(unit),
            "stop" => self.warnings.push(format!("{unit} did not stop cleanly")),
            _ => {}
        }
    }
}

fn between<'a>(line: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(line.split_once(before)?.1.split_once(after)?.0)
}

/// Reads `Failed to JOB UNIT`, which may go on with a colon and an error.
fn failed_job(line: &str) -> Option<(&str, &str)> {
    let (job, rest) = line.strip_prefix("Failed to ")?.split_once(' ')?;
    let unit = rest.split_once(": ").map_or(rest, |(unit, _)| unit);
    (unit.contains('.') && !unit.contains(' ')).then_some((job, unit))
}

impl fmt::Display for ActivationFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.snippets.as_slice() {
            [] => write!(f, "the activation script failed"),
            [snippet] => write!(f, "the activation script failed in the snippet {snippet}"),
            many => write!(f, "the activation script failed in the snippets {}", many.join(", ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_snippet_is_named_even_after_output_with_no_line_break() {
        let output = "no keyActivation script snippet 'secrets' failed (1)\n\
                      more outputFailed to run activate script\n";
        let failure = SwitchLog::parse(output).activation.unwrap();
        assert_eq!(failure.to_string(), "the activation script failed in the snippet secrets");
        assert!(output[..failure.end].ends_with("failed (1)\n"));
    }

    #[test]
    fn only_unit_failures_that_switch_to_configuration_itself_reports_count() {
        let log = SwitchLog::parse(
            "Failed to reload in-a-snippet.service: Unit not found.
Failed to start user unit mpd.service
Failed to restart nixos-activation.service: No such unit
warning: user activation for ada failed
restarting sysinit-reactivation.target
Failed to reload nginx.service
Failed to start db.service: Unit db.socket not found.
warning: the following units failed: old.service, upgrade.service
May 01 10:00:00 web upgrade[7]: Failed to run activate script
May 01 10:00:00 web systemd[1]: Failed to start upgrade.service
",
        );
        assert!(log.activation.is_none());
        assert_eq!(Vec::from_iter(log.suspects.not_reloaded), ["nginx.service"]);
        assert_eq!(Vec::from_iter(log.suspects.not_started), ["db.service"]);
        assert_eq!(Vec::from_iter(log.suspects.failed), ["old.service", "upgrade.service"]);
        assert_eq!(log.warnings, ["the activation of the user ada failed"]);
    }
}
