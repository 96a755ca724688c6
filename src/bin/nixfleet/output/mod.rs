//! Results to stdout and progress to stderr, whatever those are connected to.
//!
//! A reader that goes away is no error: the command finishes and keeps its true exit code. Any
//! other failure to write a result, such as a full disk, makes the command fail.

pub mod look;
mod table;

use std::{
    fmt,
    io::{self, Write},
    sync::OnceLock,
};

use console::style;
use serde::Serialize;

pub use table::Table;

/// As `println!`, but it never panics.
macro_rules! outln {
    () => { outln!("") };
    ($($arg:tt)*) => { $crate::output::write(format_args!("{}\n", format_args!($($arg)*))) };
}

/// As `eprintln!`, but it never panics.
macro_rules! errln {
    () => { errln!("") };
    ($($arg:tt)*) => { $crate::output::progress(format_args!($($arg)*)) };
}

static STDOUT_ERROR: OnceLock<io::Error> = OnceLock::new();

/// Writes to stdout, adding no line end.
pub fn write(text: impl fmt::Display) {
    if is_closed() {
        return;
    }
    let mut stdout = io::stdout().lock();
    if let Err(error) = stdout.write_all(text.to_string().as_bytes()).and_then(|()| stdout.flush())
    {
        let _ = STDOUT_ERROR.set(error);
    }
}

pub fn progress(line: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

pub fn warn(text: impl fmt::Display) {
    errln!("{} {text}", style("warning:").for_stderr().yellow().bold());
}

/// Writes one indented JSON document to stdout.
pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    outln!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Whether stdout takes no more. A command that prints without end stops then.
pub fn is_closed() -> bool {
    STDOUT_ERROR.get().is_some()
}

/// Fails if a write to stdout failed, unless the reader had closed the pipe.
pub fn finish() -> anyhow::Result<()> {
    match STDOUT_ERROR.get() {
        Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            anyhow::bail!("cannot write to stdout: {error}")
        }
        _ => Ok(()),
    }
}

/// Makes `console::style` obey `NO_COLOR` above all else. It leaves pipes plain by itself.
pub fn choose_colors() {
    if std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty()) {
        console::set_colors_enabled(false);
        console::set_colors_enabled_stderr(false);
    }
}
