//! The git checkout that a release is made from.

mod branch;

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    process::Command,
};

use nixfleet_proto::fleet::GitRef;

use crate::{Error, Programs, programs::output};

pub(crate) struct Checkout<'a> {
    folder: PathBuf,
    programs: &'a Programs,
}

impl<'a> Checkout<'a> {
    /// The checkout that holds `folder`, which need not be its top.
    pub fn around(folder: &Path, programs: &'a Programs) -> Result<Self, Error> {
        let checkout = Self { folder: Path::new(".").join(folder), programs };
        checkout.ask(&["rev-parse", "--git-dir"]).map(|_| checkout)
    }

    fn git(&self) -> Command {
        let mut command = self.programs.command("git");
        command.arg("-C").arg(&self.folder);
        if !io::stdin().is_terminal() {
            command.env("GIT_TERMINAL_PROMPT", "0");
        }
        command
    }

    pub fn ask(&self, args: &[&str]) -> Result<String, Error> {
        output(self.git().args(args), &format!("`git {}`", args[0]))
    }

    pub fn commit_of(&self, name: &str) -> Option<String> {
        self.ask(&["rev-parse", "--verify", "--quiet", &format!("{name}^{{commit}}")]).ok()
    }

    pub fn has_changes(&self) -> bool {
        self.ask(&["status", "--porcelain", "--untracked-files=no"]).is_ok_and(|s| !s.is_empty())
    }

    /// Whether `folder` is part of this checkout.
    pub fn holds(&self, folder: &Path) -> bool {
        let top = |checkout: &Checkout<'_>| checkout.ask(&["rev-parse", "--show-toplevel"]).ok();
        Checkout::around(folder, self.programs).is_ok_and(|other| top(&other) == top(self))
    }

    pub fn is_shallow(&self) -> bool {
        self.ask(&["rev-parse", "--is-shallow-repository"]).is_ok_and(|answer| answer == "true")
    }

    /// Asks the remote itself. `None` if it has no such branch.
    pub fn remote_head(&self, remote: &str, branch: &GitRef) -> Result<Option<String>, Error> {
        let name = format!("refs/heads/{branch}");
        let listing = self.ask(&["ls-remote", "--", remote, &name])?;
        let mut heads = listing.lines().filter_map(|line| line.split_once('\t'));
        Ok(heads.find(|(_, found)| *found == name).map(|(commit, _)| commit.to_owned()))
    }

    /// The commit that a pin or a channel's `ref` names. The remote's branch goes before a local
    /// one, and a CI checkout that lacks it fetches it.
    pub fn resolve(&self, remote: &str, name: &GitRef) -> Result<String, Error> {
        let known = self.commit_of(&format!("refs/remotes/{remote}/{name}"));
        let found = known.or_else(|| self.commit_of(name.as_str()));
        found.or_else(|| self.fetch(remote, name.as_str()).ok()).ok_or_else(|| {
            Error::Input(format!(
                "the fleet file names `{name}`, which is no commit, tag or branch here or in \
                 `{remote}`; correct it, or check out the whole history"
            ))
        })
    }

    /// Fetches `name` and returns its commit, without moving any of the user's refs.
    fn fetch(&self, remote: &str, name: &str) -> Result<String, Error> {
        let own = format!("refs/nixfleet/fetched-{}", std::process::id());
        let depth = if self.is_shallow() { "--depth=1" } else { "--quiet" };
        self.ask(&[
            "fetch",
            depth,
            "--no-tags",
            "--refmap=",
            "--",
            remote,
            &format!("+{name}:{own}"),
        ])?;
        let commit = self.ask(&["rev-parse", &format!("{own}^{{commit}}")]);
        self.ask(&["update-ref", "-d", &own])?;
        commit
    }
}
