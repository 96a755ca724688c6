//! Reads a release from the head of a git branch.
//!
//! Only the head is fetched, and it is never checked out, so a force push is like any other push.
//! The clone is made anew now and then, and after any error, so it neither grows nor stays locked.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs, io,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
};

use nixfleet_manifests::ReleaseFiles;
use nixfleet_proto::Text;
use rustix::process::{Pid, Signal, kill_process_group};

const COMMITS_PER_CLONE: u32 = 16;

pub(super) struct Fetcher {
    clone: PathBuf,
    /// How many more commits the clone may take. It is zero while git works on it.
    room: u32,
    /// The last commit that was read, and what it held.
    last: Option<(String, ReleaseFiles)>,
}

impl Fetcher {
    pub fn new(clone: PathBuf) -> Self {
        Self { clone, room: 0, last: None }
    }

    /// Dropping the future ends git and all that it started.
    pub async fn read(&mut self, url: &str, branch: &str) -> Result<ReleaseFiles, Text> {
        let (room, name) = (std::mem::take(&mut self.room), format!("refs/heads/{branch}"));
        // Unlike `ls-remote`, a fetch asks the git host for this one ref and for no other.
        let refspec = format!("+{name}:{name}");
        let quiet = [
            "-c",
            "gc.auto=0",
            "-c",
            "maintenance.auto=false",
            "fetch",
            "--quiet",
            "--no-tags",
            "--depth=1",
        ];
        let fetch = [OsStr::new("--git-dir"), self.clone.as_os_str()].into_iter();
        let fetch: Vec<_> =
            fetch.chain(quiet.into_iter().chain(["--", url, &refspec]).map(OsStr::new)).collect();
        let room = match room > 0 && remote(fetch).await.is_ok() {
            true => room,
            false => self.clone_anew(url, branch).await.map(|()| COMMITS_PER_CLONE)?,
        };
        let (path, known) =
            (self.clone.clone(), self.last.as_ref().map(|(commit, _)| commit.clone()));
        let read = tokio::task::spawn_blocking(move || read_head(&path, known)).await;
        let new = read.map_err(Text::new)??;
        self.room = room - u32::from(new.is_some());
        self.last = new.or(self.last.take());
        Ok(self.last.as_ref().expect("a commit is new or known").1.clone())
    }

    async fn clone_anew(&self, url: &str, branch: &str) -> Result<(), Text> {
        // `clone` would also take a tag of that name.
        let name = format!("refs/heads/{branch}");
        let heads = remote(["ls-remote", "--heads", "--", url, &name].map(OsStr::new)).await?;
        if !String::from_utf8_lossy(&heads).lines().any(|line| line.ends_with(&format!("\t{name}")))
        {
            return Err("the repository has no such branch".into());
        }
        // If it cannot be removed, git says so.
        let _ = fs::remove_dir_all(&self.clone);
        let shallow = ["--quiet", "--bare", "--no-local", "--no-tags", "--depth=1", "--template="];
        let args = ["clone"].into_iter().chain(shallow).chain(["--branch", branch, "--", url]);
        remote(args.map(OsStr::new).chain([self.clone.as_os_str()]).collect::<Vec<_>>())
            .await
            .map(drop)
    }
}

fn git() -> Command {
    let mut command = Command::new("git");
    command.env("GIT_TERMINAL_PROMPT", "0").stdin(Stdio::null());
    // SSH has its own prompts, which it puts to a program that says no unless the user has one.
    command.env("SSH_ASKPASS_REQUIRE", "force");
    command.env("SSH_ASKPASS", std::env::var_os("SSH_ASKPASS").unwrap_or_else(|| "false".into()));
    // A git hook that starts nixfleet hands these down.
    for name in ["GIT_DIR", "GIT_WORK_TREE", "GIT_OBJECT_DIRECTORY", "GIT_QUARANTINE_PATH"] {
        command.env_remove(name);
    }
    command
}

/// Kills a process group, unless its ID is taken out first.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(leader) = self.0 {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}

async fn remote(args: impl IntoIterator<Item = &OsStr>) -> Result<Vec<u8>, Text> {
    let mut command = tokio::process::Command::from(git());
    command.args(args);
    let child = command.process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let child = child.map_err(cannot_run)?;
    let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
    let output = child.wait_with_output().await;
    group.0 = None;
    stdout(output)
}

fn stdout(output: io::Result<Output>) -> Result<Vec<u8>, Text> {
    let output = output.map_err(cannot_run)?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let said = String::from_utf8_lossy(&output.stderr);
    let lines: Vec<_> = said.lines().take_while(|line| !line.is_empty()).take(4).collect();
    Err(format!("git failed: {}", lines.join("; ")).into())
}

fn cannot_run(error: io::Error) -> Text {
    format!("cannot run git ({error}); a git source needs it on PATH").into()
}

/// `None` if the head is the `known` commit.
fn read_head(clone: &Path, known: Option<String>) -> Result<Option<(String, ReleaseFiles)>, Text> {
    let local = |args: &[&str]| stdout(git().arg("--git-dir").arg(clone).args(args).output());
    let commit = String::from_utf8_lossy(&local(&["rev-parse", "HEAD"])?).trim().to_owned();
    if known.as_ref() == Some(&commit) {
        return Ok(None);
    }
    // Each is `MODE TYPE OBJECT SIZE\tPATH`. Links and submodules are not files.
    let tree = local(&["ls-tree", "-z", "--long", "HEAD", "--", ".", "rollouts/"])?;
    let tree = String::from_utf8_lossy(&tree);
    let blobs: BTreeMap<&str, (&str, u64)> = tree
        .split('\0')
        .filter_map(|line| {
            let (about, path) = line.split_once('\t')?;
            match about.split_whitespace().collect::<Vec<_>>()[..] {
                ["100644" | "100755", _, object, size] => {
                    Some((path, (object, size.parse().ok()?)))
                }
                _ => None,
            }
        })
        .collect();
    let rollouts = blobs.keys().filter_map(|path| path.strip_prefix("rollouts/"));
    let files = ReleaseFiles::read(rollouts.map(str::to_owned), |path, limit| {
        let Some((object, size)) = blobs.get(path) else { return Ok(None) };
        if *size > limit {
            return Err(io::Error::other(format!("it is larger than {limit} bytes")));
        }
        local(&["cat-file", "blob", object]).map(Some).map_err(|e| io::Error::other(e.to_string()))
    });
    Ok(Some((commit, files.map_err(Text::new)?)))
}
