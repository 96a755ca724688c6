//! A flake, at its own commit or at a pinned one.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use nixfleet_proto::fleet::GitRef;
use serde::de::DeserializeOwned;

use super::{answer, eval_command};
use crate::{Error, Programs, git::Checkout};

/// The outputs in which hosts are looked for, in order.
pub(super) const HOST_OUTPUTS: [&str; 3] =
    ["nixosConfigurations", "darwinConfigurations", "systemConfigs"];

#[derive(Clone)]
pub(crate) struct Flake<'a> {
    pub(super) reference: String,
    pub(super) programs: &'a Programs,
}

impl<'a> Flake<'a> {
    pub fn new(reference: &str, programs: &'a Programs) -> Result<Self, Error> {
        if reference.contains('#') {
            let cause =
                "--flake takes a flake with no `#attribute`: hosts are found by their names";
            return Err(Error::Input(cause.to_owned()));
        }
        // Nix would look a bare folder name up in its registry.
        let is_bare = !reference.starts_with(['.', '/']) && Path::new(reference).is_dir();
        let reference = if is_bare { format!("./{reference}") } else { reference.to_owned() };
        Ok(Self { reference, programs })
    }

    /// The same flake at another commit. `self.rev` is kept, so it gives the same closures as it
    /// did when that commit was the newest.
    pub(super) fn at(&self, pin: &GitRef, remote: &str) -> Result<Self, Error> {
        let reference = match self.folder() {
            Some(folder) => local_at(&folder, pin, remote, self.programs)?,
            None => remote_at(&self.reference, pin.as_str()).ok_or_else(|| {
                Error::Input(format!("`{pin}` is pinned, but {} is not in git", self.reference))
            })?,
        };
        Ok(Self { reference, ..*self })
    }

    /// Where the flake is, if it is on this machine.
    pub fn folder(&self) -> Option<PathBuf> {
        let (base, query) = self.reference.split_once('?').unwrap_or((&self.reference, ""));
        let path = ["path:", "git+file://", "git+file:"].iter().find_map(|s| base.strip_prefix(s));
        let path = path.or(base.starts_with(['.', '/']).then_some(base))?;
        let within = query.split('&').find_map(|pair| pair.strip_prefix("dir="));
        Some(Path::new(path).join(within.unwrap_or_default()))
    }

    /// The names in one output; none if the flake lacks it.
    pub fn names_in(&self, output: &str) -> Result<BTreeSet<String>, Error> {
        let what = format!("listing {}#{output}", self.reference);
        match self.eval(output, "builtins.attrNames", &what) {
            Err(Error::Program(text)) if text.contains("does not provide attribute") => {
                Ok(BTreeSet::new())
            }
            listed => listed,
        }
    }

    pub(super) fn eval<T: DeserializeOwned>(
        &self,
        attribute: &str,
        function: &str,
        what: &str,
    ) -> Result<T, Error> {
        let installable = format!("{}#{attribute}", self.reference);
        answer(eval_command(self.programs).args(["--apply", function, "--", &installable]), what)
    }
}

fn local_at(
    folder: &Path,
    pin: &GitRef,
    remote: &str,
    programs: &Programs,
) -> Result<String, Error> {
    let checkout = Checkout::around(folder, programs).map_err(|error| {
        Error::Input(format!("`{pin}` is pinned, so the flake must be in git: {error}"))
    })?;
    let commit = checkout.resolve(remote, pin)?;
    let top = checkout.ask(&["rev-parse", "--show-toplevel"])?;
    let mut reference = format!("git+file://{}?rev={commit}", percent_encoded(&top));
    if let Some(within) = checkout.ask(&["rev-parse", "--show-prefix"])?.strip_suffix('/') {
        reference += &format!("&dir={}", percent_encoded(within));
    }
    if checkout.is_shallow() {
        reference += "&shallow=1";
    }
    Ok(reference)
}

fn percent_encoded(path: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"/-_.~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    path.bytes().map(encode).collect()
}

fn remote_at(reference: &str, pin: &str) -> Option<String> {
    let (base, query) = reference.split_once('?').unwrap_or((reference, ""));
    let is_commit = pin.len() == 40 && pin.bytes().all(|byte| byte.is_ascii_hexdigit());
    let (base, choice) = match (base.split_once(':')?.0, is_commit) {
        ("github" | "gitlab" | "sourcehut", _) => {
            let repository = base.splitn(3, '/').take(2).collect::<Vec<_>>().join("/");
            (repository, if is_commit { "rev" } else { "ref" })
        }
        (scheme, true) if scheme.starts_with("git") => (base.to_owned(), "allRefs=1&rev"),
        (scheme, false) if scheme.starts_with("git") => (base.to_owned(), "ref"),
        _ => return None,
    };
    let chooses = |pair: &str| ["ref=", "rev=", "narHash="].iter().any(|key| pair.starts_with(key));
    let kept = query.split('&').filter(|pair| !pair.is_empty() && !chooses(pair));
    let kept: String = kept.map(|pair| format!("{pair}&")).collect();
    Some(format!("{base}?{kept}{choice}={}", percent_encoded(pin)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_replaces_the_branch_or_commit_of_a_remote_flake() {
        let commit = "a".repeat(40);
        let cases = [
            ("github:o/r/main?dir=x", "v1", "github:o/r?dir=x&ref=v1".to_owned()),
            ("gitlab:o/r", &commit, format!("gitlab:o/r?rev={commit}")),
            ("git+ssh://h/r?ref=main", &commit, format!("git+ssh://h/r?allRefs=1&rev={commit}")),
        ];
        for (reference, pin, pinned) in cases {
            assert_eq!(remote_at(reference, pin), Some(pinned));
        }
        assert_eq!(remote_at("https://example.com/flake.tar.gz", "v1"), None);
    }
}
