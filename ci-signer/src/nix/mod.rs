//! Nix, called as a program so that the user's own settings apply.

mod build;
mod expression;
mod flake;

use std::process::Command;

pub use build::evaluate_hosts;
pub(crate) use build::{Built, Plan};
pub(crate) use expression::Expression;
pub(crate) use flake::Flake;
use serde::de::DeserializeOwned;

use crate::{Error, Programs, programs::output};

fn eval_command(programs: &Programs) -> Command {
    let mut command = programs.command("nix");
    command.args(["--extra-experimental-features", "nix-command flakes", "eval", "--json"]);
    command.arg("--no-write-lock-file");
    command
}

fn answer<T: DeserializeOwned>(command: &mut Command, what: &str) -> Result<T, Error> {
    let json = output(command, what)?;
    serde_json::from_str(&json).map_err(|error| Error::Program(format!("{what} gave {error}")))
}

/// Writes `value` as a Nix expression, escaped so that no string in it is evaluated.
fn literal(value: &impl serde::Serialize) -> String {
    let json = serde_json::to_string(value).expect("it is plain data");
    let escaped = json.replace('\\', r"\\").replace('"', r#"\""#).replace('$', r"\$");
    format!(r#"(builtins.fromJSON "{escaped}")"#)
}
