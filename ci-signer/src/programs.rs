//! Runs git, Nix and the user's commands, none of which may see the release key.

use std::{
    ffi::OsString,
    io::{self, Write},
    process::{Command, Stdio},
};

use crate::Error;

/// Holds the release key unless a flag says otherwise.
pub const KEY_VARIABLE: &str = "NIXFLEET_RELEASE_KEY";

/// How many lines of a failed program's output are shown.
const TAIL_LINES: usize = 30;

/// Starts other programs, with the release key taken out of their environment.
#[derive(Debug, Clone, Default)]
pub struct Programs {
    /// Another variable that holds the key.
    pub secret: Option<OsString>,
}

impl Programs {
    pub(crate) fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_remove(KEY_VARIABLE).stdin(Stdio::null());
        if let Some(secret) = &self.secret {
            command.env_remove(secret);
        }
        command
    }

    /// Prepares a user's command. It keeps stdin to ask for a PIN, and its stdout goes to stderr.
    pub(crate) fn shell(&self, line: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-c", line]).stdin(Stdio::inherit()).stdout(io::stderr());
        command
    }
}

/// Runs a command whose output the user sees anyway.
pub(crate) fn run(command: &mut Command, what: &str) -> Result<(), Error> {
    match command.status().map_err(|error| not_started(command, what, &error))? {
        status if status.success() => Ok(()),
        status => Err(Error::Program(format!("{what} failed ({status})"))),
    }
}

/// What a command prints, without its last line end.
pub(crate) fn output(command: &mut Command, what: &str) -> Result<String, Error> {
    output_for(command, &[], what)
}

/// As [`output`], for a command that reads all its input before it prints much.
pub(crate) fn output_for(command: &mut Command, input: &[u8], what: &str) -> Result<String, Error> {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let finished = piped.spawn().and_then(|mut child| {
        // A command that stops reading has failed, and says why itself.
        let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input));
        child.wait_with_output()
    });
    let finished = finished.map_err(|error| not_started(command, what, &error))?;
    if finished.status.success() {
        return Ok(String::from_utf8_lossy(&finished.stdout).trim_end_matches('\n').to_owned());
    }
    let stderr = String::from_utf8_lossy(&finished.stderr);
    let lines: Vec<_> = stderr.lines().filter(|line| !line.trim().is_empty()).collect();
    let tail = lines[lines.len().saturating_sub(TAIL_LINES)..].iter();
    let tail: String = tail.map(|line| format!("\n  {line}")).collect();
    Err(Error::Program(format!("{what} failed ({}){tail}", finished.status)))
}

fn not_started(command: &Command, what: &str, error: &io::Error) -> Error {
    let program = command.get_program().display();
    Error::Program(match error.kind() {
        io::ErrorKind::NotFound => {
            format!("{what} needs `{program}`; install it, or add it to PATH")
        }
        _ => format!("{what} failed: cannot run `{program}`: {error}"),
    })
}
