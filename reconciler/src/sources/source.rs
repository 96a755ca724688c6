//! What `--source` names.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

/// Where releases are fetched from: a folder, or `URL#BRANCH`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Source {
    Folder(PathBuf),
    Git { url: String, branch: String },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SourceError {
    #[error("give a folder, or a git repository as `URL#BRANCH`")]
    Empty,
    #[error("a git source needs the branch that holds the releases: write it as `URL#BRANCH`")]
    NoBranch,
    #[error("{0:?} is not the name of a branch")]
    Branch(String),
}

impl FromStr for Source {
    type Err = SourceError;

    fn from_str(text: &str) -> Result<Self, SourceError> {
        // As for git, a colon before any slash makes it `scheme://...` or `host:path`.
        let remote = text.split('/').next().is_some_and(|first| first.contains(':'));
        let local = Path::new(text);
        let repository = local.join("HEAD").is_file() && local.join("objects").is_dir();
        match text.rsplit_once('#') {
            _ if repository => Err(SourceError::NoBranch),
            _ if local.is_dir() => Ok(Self::Folder(text.into())),
            Some(("", _)) => Err(SourceError::Empty),
            Some((url, branch)) => {
                let odd = |c: char| c.is_control() || " ~^:?*[\\".contains(c);
                if branch.is_empty() || branch.starts_with('-') || branch.contains(odd) {
                    return Err(SourceError::Branch(branch.to_owned()));
                }
                let branch = branch.strip_prefix("refs/heads/").unwrap_or(branch);
                // Nix writes `git+https://`.
                let url = url.strip_prefix("git+").filter(|_| remote).unwrap_or(url);
                Ok(Self::Git { url: url.to_owned(), branch: branch.to_owned() })
            }
            None if text.is_empty() => Err(SourceError::Empty),
            None if remote => Err(SourceError::NoBranch),
            None => Ok(Self::Folder(text.into())),
        }
    }
}

impl Source {
    /// Takes the URL's user and password out of `text`, which every viewer will see.
    pub(super) fn hide_secrets(&self, text: &str) -> String {
        let login = || {
            let Self::Git { url, .. } = self else { return None };
            let authority = url.split_once("://")?.1.split('/').next()?;
            Some(&authority[..=authority.rfind('@')?])
        };
        let Some(login) = login() else { return text.to_owned() };
        // A token may stand as the user, and git names the user alone when it wants a password.
        let user = format!("//{}@", login.split([':', '@']).next().unwrap_or_default());
        text.replace(login, "").replace(&user, "//")
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::Git { url, branch } => write!(f, "{}#{branch}", self.hide_secrets(url)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_a_folder_or_a_url_with_its_branch() {
        let git = |url: &str| Ok(Source::Git { url: url.into(), branch: "ci/out".into() });
        assert_eq!("not/yet:there".parse(), Ok(Source::Folder("not/yet:there".into())));
        assert_eq!("git@host:a/b.git#ci/out".parse(), git("git@host:a/b.git"));
        assert_eq!("git+https://host/a#refs/heads/ci/out".parse(), git("https://host/a"));
        assert_eq!("/srv/a.git#ci/out".parse(), git("/srv/a.git"));
        assert_eq!("https://host/a".parse::<Source>(), Err(SourceError::NoBranch));
        for bad in ["", "#b", "a#", "a#--upload-pack=x", "a#b c", "a#*"] {
            assert!(bad.parse::<Source>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_password_in_the_url_is_never_shown() {
        let source: Source = "https://token:p@ss@host/a@b#main".parse().unwrap();
        assert_eq!(source.to_string(), "https://host/a@b#main");
        assert_eq!(source.hide_secrets("for 'https://token@host'"), "for 'https://host'");
    }
}
