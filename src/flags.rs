//! Reads the command line, for both binaries.

use std::{env, ffi::OsString};

use clap::{Arg, Command, Parser};

/// Exits on wrong usage.
pub fn parse<T: Parser>(words: impl IntoIterator<Item = OsString>) -> T {
    let matches = tame_variables(T::command()).get_matches_from(words);
    T::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// An empty variable counts as unset, and no help shows a value, which may hold a password.
fn tame_variables(command: Command) -> Command {
    let tame = |flag: Arg| match flag.get_env().map(env::var_os) {
        None => flag,
        Some(Some(value)) if value.is_empty() => flag.env(None),
        Some(_) => flag.hide_env_values(true),
    };
    command.mut_args(tame).mut_subcommands(tame_variables)
}
