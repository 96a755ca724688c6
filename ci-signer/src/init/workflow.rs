//! The CI workflow that signs on each push and each hour.

use std::path::Path;

use nixfleet_proto::fleet::GitRef;

use super::RELEASE_KEY;

/// A git host's CI.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ci {
    GitHub,
    GitLab,
    Gitea,
    Forgejo,
}

/// What a workflow needs to know of its repository.
pub(super) struct Repository {
    pub branch: GitRef,
    /// The path from the repository's root to the fleet file's folder; empty at the root.
    pub prefix: String,
    pub is_flake: bool,
}

impl Ci {
    /// Guesses the git host from the CI files in `folder`, or else from the remote's URL.
    pub(super) fn guess(folder: &Path, remote_url: &str) -> Self {
        let has = |name| folder.join(name).exists();
        let named = |names: &[&str]| names.iter().any(|name| remote_url.contains(name));
        if has(".forgejo") || named(&["forgejo", "codeberg"]) {
            Self::Forgejo
        } else if has(".gitea") || named(&["gitea"]) {
            Self::Gitea
        } else if has(".gitlab-ci.yml") || named(&["gitlab"]) {
            Self::GitLab
        } else {
            Self::GitHub
        }
    }

    pub(super) fn path(self) -> &'static str {
        match self {
            Self::GitHub => ".github/workflows/nixfleet.yml",
            Self::Gitea => ".gitea/workflows/nixfleet.yml",
            Self::Forgejo => ".forgejo/workflows/nixfleet.yml",
            Self::GitLab => ".gitlab-ci.yml",
        }
    }

    /// The workflow folders that this CI reads only while its own folder is missing.
    pub(super) fn fallbacks(self) -> &'static [&'static str] {
        match self {
            Self::Gitea => &[".github/workflows"],
            Self::Forgejo => &[".gitea/workflows", ".github/workflows"],
            Self::GitHub | Self::GitLab => &[],
        }
    }

    pub(super) fn workflow(self, repository: &Repository) -> String {
        let template = match self {
            Self::GitHub => include_str!("github.yml"),
            Self::Gitea | Self::Forgejo => include_str!("forgejo.yml"),
            Self::GitLab => include_str!("gitlab.yml"),
        };
        let mut settings = format!(
            "#   NIXFLEET_RELEASE_KEY  secret: the text of {RELEASE_KEY}\n\
             #   NIXFLEET_GIT          the git URL that you installed nixfleet from\n\
             #   NIXFLEET_REV          the commit of it to use\n"
        );
        let (mut release, mut cache_env) = (include_str!("release-given.sh"), "");
        if repository.is_flake {
            settings += "#   NIX_CACHE_URL         the binary cache, as `nix copy --to` takes it\n\
                         #   NIX_CACHE_KEY         secret: the key that signs for that cache\n";
            release = include_str!("release-flake.sh");
            cache_env = "NIX_CACHE_KEY: ${{ secrets.NIX_CACHE_KEY }}\n\
                         NIX_CACHE_URL: ${{ vars.NIX_CACHE_URL }}";
        }
        let cd = match repository.prefix.as_str() {
            "" => String::new(),
            prefix => format!("cd './{}'", prefix.replace('\'', r"'\''")),
        };
        let blocks = [
            ("@SETTINGS@", &*(settings + "\n")),
            ("@STEPS@", &indent(include_str!("steps.yml"), "      ")),
            ("@CACHE_ENV@", cache_env),
            ("@INSTALL@", include_str!("install.sh")),
            ("@RELEASE@", release),
            ("@CD@", &cd),
        ];
        let filled =
            blocks.iter().fold(template.to_owned(), |text, (mark, block)| fill(&text, mark, block));
        filled.replace("@BRANCH@", repository.branch.as_str())
    }
}

/// Replaces the line that holds only `mark` with `block`, at that line's depth.
fn fill(text: &str, mark: &str, block: &str) -> String {
    let lines = text.lines().map(|line| match line.strip_suffix(mark) {
        Some(depth) => indent(block, depth),
        None => format!("{line}\n"),
    });
    lines.collect()
}

fn indent(block: &str, depth: &str) -> String {
    block.lines().map(|line| format!("{depth}{line}\n")).collect()
}
