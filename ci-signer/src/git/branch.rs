//! Pushes a release to a branch of its own, without touching the checkout's files or index.

use nixfleet_manifests::ReleaseFiles;
use nixfleet_proto::fleet::GitRef;

use super::Checkout;
use crate::{
    Error,
    folder::ENTRIES,
    job::refuse_to_replace_newer,
    programs::{output, output_for},
};

const ATTRIBUTES: &str = ".gitattributes";
const TRIES: usize = 5;

impl Checkout<'_> {
    /// Adds one commit to the branch, which never needs a force push. Gives that commit.
    pub fn push_release(
        &self,
        files: &ReleaseFiles,
        remote: &str,
        branch: &GitRef,
        subject: &str,
    ) -> Result<String, Error> {
        let tree = self.write_tree(files)?;
        let mut tries = 0;
        loop {
            let tip = self.release_branch_tip(remote, branch)?;
            if let Some(tip) = &tip {
                let snapshot = self.ask(&["cat-file", "blob", &format!("{tip}:{}", ENTRIES[4])]);
                let there = snapshot.map(|text| (ENTRIES[4].to_owned(), text.into_bytes()));
                let place = format!("branch `{branch}`");
                refuse_to_replace_newer(&there.into_iter().collect(), files, &place)?;
            }
            let commit = self.commit(&tree, tip.as_deref(), subject)?;
            let refspec = format!("{commit}:refs/heads/{branch}");
            tries += 1;
            match self.ask(&["push", "--quiet", "--", remote, &refspec]) {
                Ok(_) => return Ok(commit),
                // Another job pushed meanwhile.
                Err(_) if tries < TRIES && self.remote_head(remote, branch)? != tip => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Returns the branch's tip, or `None` if it is absent. Fails if it holds other files.
    pub fn release_branch_tip(
        &self,
        remote: &str,
        branch: &GitRef,
    ) -> Result<Option<String>, Error> {
        let Some(head) = self.remote_head(remote, branch)? else { return Ok(None) };
        let tip = match self.commit_of(&head) {
            Some(known) => known,
            None => self.fetch(remote, &format!("refs/heads/{branch}"))?,
        };
        let names = self.ask(&["ls-tree", "--full-tree", "--name-only", &tip])?;
        match names.lines().find(|name| *name != ATTRIBUTES && !ENTRIES.contains(name)) {
            None => Ok(Some(tip)),
            Some(other) => Err(Error::Input(format!(
                "branch `{branch}` holds {other}, which a release would remove; \
                 give --push-branch a branch of its own"
            ))),
        }
    }

    fn write_tree(&self, files: &ReleaseFiles) -> Result<String, Error> {
        let store = |args: &[&str], input: &[u8]| {
            output_for(self.git().args(args), input, &format!("`git {}`", args[0]))
        };
        let (mut top, mut rollouts) = (String::new(), String::new());
        // Signatures are raw bytes, which a checkout must not take for text.
        for (path, bytes) in files.iter().chain([(ATTRIBUTES, &b"* -text\n"[..])]) {
            let blob = store(&["hash-object", "-w", "--no-filters", "--stdin"], bytes)?;
            match path.strip_prefix("rollouts/") {
                Some(name) => rollouts += &format!("100644 blob {blob}\t{name}\n"),
                None => top += &format!("100644 blob {blob}\t{path}\n"),
            }
        }
        if !rollouts.is_empty() {
            top += &format!("040000 tree {}\trollouts\n", store(&["mktree"], rollouts.as_bytes())?);
        }
        store(&["mktree"], top.as_bytes())
    }

    fn commit(&self, tree: &str, parent: Option<&str>, subject: &str) -> Result<String, Error> {
        let mut git = self.git();
        for role in ["AUTHOR", "COMMITTER"] {
            if self.ask(&["var", &format!("GIT_{role}_IDENT")]).is_err() {
                git.env(format!("GIT_{role}_NAME"), "nixfleet");
                git.env(format!("GIT_{role}_EMAIL"), "nixfleet@localhost");
            }
        }
        git.args(["commit-tree", tree, "-m", &format!("{subject} [skip ci]")]);
        output(git.args(parent.iter().flat_map(|parent| ["-p", parent])), "`git commit-tree`")
    }
}
