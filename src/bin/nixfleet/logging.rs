//! The log that `up` and `reconciler` write on stderr.

use std::{
    io::{self, IsTerminal},
    sync::OnceLock,
};

use tracing_subscriber::EnvFilter;

static FORMAT: OnceLock<Format> = OnceLock::new();

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

pub fn start(format: Format) {
    // async-nats is silenced, as nixfleet logs each failed attempt itself, with its cause. No
    // filter hides the error that ends the process.
    let wanted = std::env::var("NIXFLEET_LOG").unwrap_or_default();
    let filter = EnvFilter::new(format!("info,async_nats=off,{wanted},nixfleet::exit=error"));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    let colour = io::stderr().is_terminal() && console::colors_enabled_stderr();
    match FORMAT.get_or_init(|| format) {
        Format::Text => log.with_ansi(colour).with_target(false).init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
}

/// Whether a program reads stderr, which must then hold nothing but lines of the log.
pub fn is_json() -> bool {
    FORMAT.get() == Some(&Format::Json)
}
