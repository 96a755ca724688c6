//! One run of `nixfleet release`: build, push, stamp, sign, verify, write.

use std::{
    collections::BTreeMap,
    env,
    num::NonZeroUsize,
    path::{Path, PathBuf},
};

use nixfleet_manifests::{
    Algorithm, Fleet, ReleaseError, ReleaseFiles, SignError, Stamp, Summary, Trust,
};
use nixfleet_proto::{ChannelRef, Closure, HostName, Text, fleet::GitRef, time::Timestamp};

use crate::{
    Error, LoadedFleet, Programs, ReleaseKey, folder,
    git::Checkout,
    load_fleet,
    nix::{Built, Flake, Plan},
    programs::run,
    read_release,
    sign_command::SignCommand,
    write_release,
};

/// How a release is signed.
#[derive(Debug)]
pub enum Signing {
    Key(Box<ReleaseKey>),
    /// A line for `sh -c` that signs the file `$NIXFLEET_INPUT` into `$NIXFLEET_OUTPUT`.
    Command {
        line: String,
        algorithm: Algorithm,
    },
}

/// What a [`Job`] is doing.
#[derive(Debug)]
pub enum Progress<'a> {
    Warning(&'a str),
    Building { host: &'a HostName, from: Option<&'a GitRef> },
    Built { closure: &'a Closure, done: usize, total: usize },
    Pushing { closure: &'a Closure, number: usize, total: usize },
}

type Report<'a> = &'a (dyn Fn(Progress<'_>) + Sync);

/// All that goes into a release, and where it goes.
#[derive(Debug)]
pub struct Job {
    pub fleet: PathBuf,
    pub signing: Signing,
    /// What the release must verify against. By default, the signing key's own public half.
    pub trust: Option<Trust>,
    /// By default, the checkout's commit.
    pub channel_ref: Option<ChannelRef>,
    pub flake: Option<String>,
    pub jobs: NonZeroUsize,
    pub push_command: Option<String>,
    pub out: Option<PathBuf>,
    pub remote: String,
    /// The remote's branch whose head the checkout's commit must still be.
    pub require_head: Option<GitRef>,
    pub push_branch: Option<GitRef>,
    pub programs: Programs,
}

impl Job {
    /// Signs the fleet file with its closures as given, into a folder.
    pub fn new(fleet: PathBuf, signing: Signing) -> Self {
        Self {
            fleet,
            signing,
            trust: None,
            channel_ref: None,
            flake: None,
            jobs: NonZeroUsize::MIN,
            push_command: None,
            out: None,
            remote: "origin".to_owned(),
            require_head: None,
            push_branch: None,
            programs: Programs::default(),
        }
    }

    pub fn run(&self, progress: Report<'_>) -> Result<Summary, Error> {
        let LoadedFleet { mut fleet, warnings } = load_fleet(&self.fleet, &self.programs)?;
        warnings.iter().for_each(|warning| progress(Progress::Warning(warning)));
        let flake = self.flake.as_deref().map(|f| Flake::new(f, &self.programs)).transpose()?;

        // A build can take hours, so every check that needs no build comes first.
        let origin = self.origin(flake.as_ref());
        let channel_ref = self.choose_ref(&origin, progress)?;
        self.out.as_deref().map(folder::check_destination).transpose()?;
        self.check_key()?;
        self.check_head(&origin)?;
        if let Some(branch) = &self.push_branch {
            needed(&origin, "--push-branch")?.checkout.release_branch_tip(&self.remote, branch)?;
        }
        self.supply_closures(&mut fleet, flake.as_ref(), progress)?;

        // Take the time before checking the head, so that any newer commit gets a later time.
        let mut stamp = Stamp::new(channel_ref, Timestamp::now());
        stamp.ci_commit = origin.as_ref().ok().map(|origin| Text::new(&origin.commit));
        stamp.ci_tree = origin.as_ref().ok().and_then(|origin| origin.tree(flake.as_ref()));
        self.check_head(&origin)?;

        let (files, summary) = self.sign_and_verify(&fleet, &stamp, progress)?;
        if let Some(out) = &self.out {
            if let Ok(there) = read_release(out) {
                refuse_to_replace_newer(&there, &files, &out.display().to_string())?;
            }
            write_release(&files, out)?;
        }
        if let Some(branch) = &self.push_branch {
            let (checkout, what) = (&needed(&origin, "--push-branch")?.checkout, stamp.channel_ref);
            checkout.push_release(&files, &self.remote, branch, &format!("Release {what}"))?;
        }
        Ok(summary)
    }

    /// The checkout of the fleet file, or else of the flake, or else the current one.
    fn origin(&self, flake: Option<&Flake<'_>>) -> Result<Origin<'_>, Error> {
        let open = |folder: &Path| {
            let checkout = Checkout::around(folder, &self.programs)?;
            let no_commit = || Error::Input("the checkout has no commit yet".to_owned());
            Ok(Origin { commit: checkout.commit_of("HEAD").ok_or_else(no_commit)?, checkout })
        };
        let beside = self.fleet.parent().unwrap_or(Path::new(""));
        let others = flake.and_then(Flake::folder).into_iter().chain([PathBuf::new()]);
        open(beside).or_else(|error| others.filter_map(|f| open(&f).ok()).next().ok_or(error))
    }

    fn choose_ref(
        &self,
        origin: &Result<Origin<'_>, Error>,
        progress: Report<'_>,
    ) -> Result<ChannelRef, Error> {
        if let Some(given) = &self.channel_ref {
            return Ok(given.clone());
        }
        let origin = needed(origin, "give --ref NAME: a release without --ref")?;
        if origin.checkout.has_changes() {
            let text =
                "the checkout has uncommitted changes, so the release differs from its commit";
            progress(Progress::Warning(text));
        }
        origin.commit.parse().map_err(|error| Error::Input(format!("{error}")))
    }

    fn check_key(&self) -> Result<(), Error> {
        match (&self.signing, &self.trust) {
            (Signing::Key(key), Some(trust)) if !trust.accepts(&key.public(), Timestamp::now()) => {
                Err(Error::Input(format!(
                    "the trust file does not accept the release key ({}), so hosts would refuse \
                     this release",
                    key.public()
                )))
            }
            _ => Ok(()),
        }
    }

    fn check_head(&self, origin: &Result<Origin<'_>, Error>) -> Result<(), Error> {
        let Some(branch) = &self.require_head else { return Ok(()) };
        let Origin { checkout, commit } = needed(origin, "--require-head")?;
        match checkout.remote_head(&self.remote, branch)? {
            Some(head) if head == *commit => Ok(()),
            Some(head) => Err(Error::Overtaken(format!(
                "the head of `{branch}` is {head:.12}, and this is {commit:.12}"
            ))),
            None => {
                Err(Error::Input(format!("--require-head: the remote has no branch `{branch}`")))
            }
        }
    }

    /// Builds each closure that the fleet file does not give, and pushes all to the cache.
    fn supply_closures(
        &self,
        fleet: &mut Fleet,
        flake: Option<&Flake<'_>>,
        progress: Report<'_>,
    ) -> Result<(), Error> {
        let unbuilt = fleet.unbuilt();
        let Some(flake) = flake else {
            if !unbuilt.is_empty() {
                return Err(
                    SignError::Unbuilt(unbuilt.into_iter().map(|u| u.host).collect()).into()
                );
            }
            let store = PathBuf::from(env::var_os("NIX_STORE_DIR").unwrap_or("/nix/store".into()));
            let given = fleet.file().hosts.iter().filter_map(|(name, host)| {
                let closure = host.closure_hash.as_ref()?;
                Some((closure, (name, store.join(closure.as_str()))))
            });
            return self.push(given, progress);
        };
        let roots = tempfile::tempdir().map_err(Error::file("write to", &env::temp_dir()))?;
        let plan = Plan::new(flake, &unbuilt, &self.remote)?;
        let built = plan.build(Some(roots.path()), self.jobs, progress)?;
        self.push(built.iter().map(|b| (&b.closure, (&b.host, b.path.clone()))), progress)?;
        let known = fleet.warnings();
        for Built { host, closure, facts, .. } in built {
            fleet.set_built(&host, closure, facts);
        }
        for new in fleet.warnings().iter().filter(|warning| !known.contains(warning)) {
            progress(Progress::Warning(&new.to_string()));
        }
        Ok(())
    }

    fn push<'a>(
        &self,
        closures: impl Iterator<Item = (&'a Closure, (&'a HostName, PathBuf))>,
        progress: Report<'_>,
    ) -> Result<(), Error> {
        let Some(line) = &self.push_command else { return Ok(()) };
        let distinct: BTreeMap<_, _> = closures.collect();
        for (number, (closure, (host, path))) in (1..).zip(&distinct) {
            progress(Progress::Pushing { closure, number, total: distinct.len() });
            let mut command = self.programs.shell(line);
            command.env("NIXFLEET_PATH", path).env("NIXFLEET_CLOSURE_HASH", closure.as_str());
            command.env("NIXFLEET_HOST", host.as_str());
            run(&mut command, &format!("nothing was signed: --push-cmd for {host}"))?;
        }
        Ok(())
    }

    fn sign_and_verify(
        &self,
        fleet: &Fleet,
        stamp: &Stamp,
        progress: Report<'_>,
    ) -> Result<(ReleaseFiles, Summary), Error> {
        let (files, own) = match &self.signing {
            Signing::Key(key) => (fleet.sign(stamp, &**key)?, Some(Trust::of(key.public()))),
            Signing::Command { line, algorithm } => {
                let signer = SignCommand { line, algorithm: *algorithm, programs: &self.programs };
                (fleet.sign(stamp, &signer)?, None)
            }
        };
        let summary: Result<_, ReleaseError> = match self.trust.as_ref().or(own.as_ref()) {
            Some(trust) => files.verify(trust, Timestamp::now()),
            None => {
                let text = "the signatures were not checked; give --trust to have them checked";
                progress(Progress::Warning(text));
                files.inspect()
            }
        };
        Ok((files, summary.map_err(Error::Unverified)?))
    }
}

/// The checkout that a release is made from.
struct Origin<'a> {
    checkout: Checkout<'a>,
    commit: String,
}

impl Origin<'_> {
    /// The git tree that the release is built from. `None` if something else has gone into it:
    /// uncommitted changes, or a flake from another place.
    fn tree(&self, flake: Option<&Flake<'_>>) -> Option<Text> {
        let checkout = &self.checkout;
        let is_ours = |flake: &Flake<'_>| flake.folder().is_some_and(|it| checkout.holds(&it));
        let is_whole = !checkout.has_changes() && flake.is_none_or(is_ours);
        let tree = || checkout.ask(&["rev-parse", &format!("{}^{{tree}}", self.commit)]).ok();
        is_whole.then(tree).flatten().map(Text::new)
    }
}

fn needed<'o, 'a>(
    origin: &'o Result<Origin<'a>, Error>,
    by: &str,
) -> Result<&'o Origin<'a>, Error> {
    origin.as_ref().map_err(|cause| Error::Input(format!("{by} needs a git commit, but {cause}")))
}

/// Stops a slow job from overwriting a newer release that nobody may have fetched yet. A release
/// that is dated in the future is overwritten, as no reconciler accepts it.
pub(crate) fn refuse_to_replace_newer(
    there: &ReleaseFiles,
    ours: &ReleaseFiles,
    place: &str,
) -> Result<(), Error> {
    match (there.claimed_signed_at(), ours.claimed_signed_at()) {
        (Some(theirs), Some(ours)) if ours < theirs && theirs <= Timestamp::now() => {
            Err(Error::Overtaken(format!("{place} already has one signed at {theirs}")))
        }
        _ => Ok(()),
    }
}
