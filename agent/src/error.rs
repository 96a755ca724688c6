//! Why the agent cannot start, or cannot use its state folder.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
};

use nixfleet_proto::Text;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {action} {}: {detail}", path.display())]
    File { action: &'static str, path: PathBuf, detail: Text },
    #[error(
        "cannot read the state in {}: {detail}. If it is damaged, move it away: the agent then \
         starts afresh, and forgets which closures it can revert to",
        path.display()
    )]
    State { path: PathBuf, detail: Text },
    #[error("no agent has run in {}; check `--state-dir`", .0.display())]
    NoState(PathBuf),
    #[error("another agent (process {pid}) uses {}; stop it, or change `--state-dir`", dir.display())]
    InUse { dir: PathBuf, pid: i32 },
}

impl Error {
    pub(crate) fn file<E: Display>(action: &'static str, path: &Path) -> impl FnOnce(E) -> Self {
        move |detail| Self::File { action, path: path.to_owned(), detail: Text::new(detail) }
    }
}
