//! Shell completions and man pages. Both binaries make theirs from their own flags.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use clap_complete::Shell;

const EXAMPLES: &str = concat!(
    "Examples:\n  source <(",
    env!("CARGO_BIN_NAME"),
    " completions bash)\n  ",
    env!("CARGO_BIN_NAME"),
    " completions fish | source"
);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the script that completes this program's commands in a shell
    #[command(after_help = EXAMPLES)]
    Completions {
        /// Whose script to print
        shell: Shell,
    },
    /// Write a man page for each command into a folder
    #[command(hide = true)]
    ManPages { dir: PathBuf },
}

pub fn run(command: Command, mut program: clap::Command) -> anyhow::Result<()> {
    match command {
        Command::Completions { shell } => {
            // Write to a buffer, as the generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, env!("CARGO_BIN_NAME"), &mut script);
            // The bash generator spells a hyphenated name in two ways, which breaks subcommands.
            let script =
                String::from_utf8(script)?.replace("nixfleet__subcmd__agent", "nixfleet__agent");
            print(&script)
        }
        Command::ManPages { dir } => fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(program, &dir))
            .with_context(|| format!("cannot write man pages into {}", dir.display())),
    }
}

/// Writes to stdout. A closed pipe is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to stdout"),
    }
}
