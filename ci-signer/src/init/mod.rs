//! `nixfleet init`: the files that a new fleet starts from. Nothing is ever overwritten.

mod workflow;

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use nixfleet_manifests::{Trust, decode_text, fleet_schema};
use nixfleet_proto::{HostName, Identity, Text};
pub use workflow::Ci;
use workflow::Repository;

use crate::{Error, Programs, ReleaseKey, git::Checkout, input::read_file, nix::Flake};

const FLEET: &str = "fleet.toml";
const TRUST: &str = "trust.json";
const KEYS_IGNORE: &str = "nixfleet-keys/.gitignore";
const RELEASE_KEY: &str = "nixfleet-keys/release.key";
const OPERATOR_KEY: &str = "nixfleet-keys/operator.key";

/// What [`init`] did.
#[derive(Debug, Default)]
pub struct Started {
    /// Each path within the folder, and whether it is new.
    pub files: Vec<(&'static str, bool)>,
    /// What the user still has to fix or do.
    pub warnings: Vec<String>,
    pub is_flake: bool,
}

/// Writes whichever of a fleet's files `folder` lacks. With no `ci`, the git host is guessed.
pub fn init(folder: &Path, ci: Option<Ci>) -> Result<Started, Error> {
    let programs = Programs::default();
    let is_flake = folder.join("flake.nix").exists();
    let mut writer = Writer { folder, started: Started { is_flake, ..Started::default() } };
    // Listing the hosts is what can fail, so it comes before anything is written.
    let hosts = match (writer.lacks(FLEET), is_flake) {
        (false, _) => None,
        (true, true) => Some(hosts_of_flake(folder, &programs, &mut writer.started.warnings)?),
        (true, false) => Some(vec!["web-01".to_owned(), "web-02".to_owned()]),
    };
    match hosts {
        Some(hosts) => {
            let text = writer.key(OPERATOR_KEY)?;
            let unusable = |error| Error::Input(format!("cannot use {OPERATOR_KEY}: {error}"));
            let operator = Identity::from_openssh(&text).map_err(unusable)?;
            writer.write(FLEET, &fleet_file(&operator, &hosts, is_flake))?;
        }
        None => writer.started.files.push((FLEET, false)),
    }
    writer.write("fleet.schema.json", &fleet_schema())?;
    // A new key beside an old trust file would sign releases that nothing accepts.
    if writer.lacks(TRUST) {
        writer.key(RELEASE_KEY)?;
        let key = ReleaseKey::from_file(&folder.join(RELEASE_KEY))?;
        writer.write(TRUST, &Trust::of(key.public()).to_json())?;
    } else {
        writer.started.files.push((TRUST, false));
    }
    writer.workflow(ci, &programs)?;
    Ok(writer.started)
}

struct Writer<'a> {
    folder: &'a Path,
    started: Started,
}

impl Writer<'_> {
    fn lacks(&self, name: &str) -> bool {
        self.folder.join(name).symlink_metadata().is_err()
    }

    fn write(&mut self, name: &'static str, text: &str) -> Result<(), Error> {
        let path = self.folder.join(name);
        let mode = if name.ends_with(".key") { 0o600 } else { 0o666 };
        let create = || {
            fs::create_dir_all(path.parent().unwrap_or(self.folder))?;
            match OpenOptions::new().write(true).create_new(true).mode(mode).open(&path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
                // Remove a partly written file, as the next run would not overwrite it.
                opened => opened?.write_all(text.as_bytes()).map(|()| true).inspect_err(|_| {
                    let _ = fs::remove_file(&path);
                }),
            }
        };
        let is_new = create().map_err(Error::file("write", &path))?;
        if !self.started.files.iter().any(|(known, _)| *known == name) {
            self.started.files.push((name, is_new));
        }
        Ok(())
    }

    /// The text of a private key, made now if there is none.
    fn key(&mut self, name: &'static str) -> Result<String, Error> {
        let (mut seed, path) = ([0; 32], self.folder.join(name));
        getrandom::fill(&mut seed).map_err(|e| Error::Program(format!("no randomness: {e}")))?;
        self.write(KEYS_IGNORE, "*\n")?;
        self.write(name, &Identity::from_seed(&seed).to_openssh())?;
        Ok(decode_text(&read_file(&path, 1 << 20)?).unwrap_or_default())
    }

    fn workflow(&mut self, ci: Option<Ci>, programs: &Programs) -> Result<(), Error> {
        let checkout = Checkout::around(self.folder, programs).ok();
        let ask = |args: &[&str]| checkout.as_ref().and_then(|checkout| checkout.ask(args).ok());
        let usual = ask(&["symbolic-ref", "refs/remotes/origin/HEAD"]);
        let usual = usual.and_then(|name| name.strip_prefix("refs/remotes/origin/")?.parse().ok());
        let branch = usual.or_else(|| ask(&["symbolic-ref", "--short", "HEAD"])?.parse().ok());
        let repository = Repository {
            branch: branch.unwrap_or_else(|| "main".parse().expect("it is a valid name")),
            prefix: ask(&["rev-parse", "--show-prefix"]).unwrap_or_default(),
            is_flake: self.started.is_flake,
        };
        let url = ask(&["remote", "get-url", "origin"]).unwrap_or_default();
        let ci = ci.unwrap_or_else(|| Ci::guess(self.folder, &url));
        let mut path = ci.path();
        let existing = fs::read_to_string(self.folder.join(path)).unwrap_or_default();
        if ci == Ci::GitLab && !self.lacks(path) && !existing.contains("nixfleet-release:") {
            path = "nixfleet.gitlab-ci.yml";
            if !existing.contains(path) {
                self.started.warnings.push(format!("add `include: {path}` to .gitlab-ci.yml"));
            }
        }
        let own = path.trim_end_matches("/nixfleet.yml");
        if self.lacks(own)
            && let Some(hidden) = ci.fallbacks().iter().find(|folder| !self.lacks(folder))
        {
            let advice =
                format!("{ci:?} will now skip the workflows in {hidden}; move them to {own}");
            self.started.warnings.push(advice);
        }
        if !repository.prefix.is_empty() {
            self.started.warnings.push(format!("move {path} to the top of the repository"));
        }
        self.write(path, &ci.workflow(&repository))
    }
}

fn hosts_of_flake(
    folder: &Path,
    programs: &Programs,
    warnings: &mut Vec<String>,
) -> Result<Vec<String>, Error> {
    let folder = folder.canonicalize().map_err(Error::file("read", folder))?;
    let mut hosts = Vec::new();
    for name in Flake::new(&folder.to_string_lossy(), programs)?.names_in("nixosConfigurations")? {
        match name.parse::<HostName>() {
            Ok(_) => hosts.push(name),
            Err(error) => {
                warnings.push(format!("a configuration is left out: {}", Text::new(error)))
            }
        }
    }
    if hosts.is_empty() {
        warnings.push(format!("the flake has no nixosConfigurations, so {FLEET} has an example"));
        hosts.push("web-01".to_owned());
    }
    Ok(hosts)
}

fn fleet_file(operator: &Identity, hosts: &[String], is_flake: bool) -> String {
    let (note, closure) = match is_flake {
        true => ("# `release --flake` builds each from the configuration of the same name.\n", ""),
        false => (
            "# `closureHash` is what it should run: a store path, or an ID for the `command` backend.\n",
            "closureHash = \"v1\"\n",
        ),
    };
    let tables = hosts.iter().enumerate().map(|(place, name)| {
        let key = if name.contains('.') { format!("\"{name}\"") } else { name.clone() };
        let tags = match place {
            0 => "[\"canary\"] # goes first; choose a host that you can best do without",
            _ => "[]",
        };
        let pubkey = "# pubkey = \"ssh-ed25519 AAAA...\"";
        format!("[hosts.{key}]\nchannel = \"stable\"\ntags = {tags}\n{closure}{pubkey}\n")
    });
    let gate = match is_flake {
        true => {
            "# A host fails if a systemd unit fails after its switch.\n\
                 healthGate = { systemdFailedUnits = { max = 0 } }\n"
        }
        false => "",
    };
    // A wave that would be empty is written as a comment.
    let wave = |least: usize, rest: &str| {
        let mark = if hosts.len() < least { "# " } else { "" };
        format!("  {mark}{{ selector = {{ all = true }}{rest} }},\n")
    };
    include_str!("fleet.toml")
        .replace("@OPERATOR@", &operator.public().to_string())
        .replace("@GATE@", gate)
        .replace("@LATER_WAVES@", &(wave(5, ", percent = 25, soakMinutes = 10") + &wave(2, "")))
        .replace("@HOSTS@", &(note.to_owned() + &tables.collect::<Vec<_>>().join("\n")))
}
