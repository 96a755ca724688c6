//! The ways in for a release. All of it runs beside the tick, which gets finished [`Offer`]s, so
//! a source that hangs holds up nothing else.

mod folder;
mod git;
mod source;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use nixfleet_bus::control::Publication;
use nixfleet_manifests::{MAX_TRUST_BYTES, ReleaseFiles, Trust, VerifiedRelease};
use nixfleet_proto::{
    FleetName, Text,
    log::SourceProblem,
    time::{Span, Timestamp},
};
use nixfleet_reconciler_machine::Origin;
use tokio::{
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
    time::{sleep, timeout},
};

pub use self::source::{Source, SourceError};
use crate::{Error, Handle, Offer};

/// A source that fails is read again after this, before it is blamed: it may be half written.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

fn problem(problem: SourceProblem) -> Offer {
    Offer { release: Err(problem), digest: None, origin: Origin::Source }
}

/// Checks releases against `trust.json` as it is at that moment.
#[derive(Clone)]
pub(crate) struct Verifier {
    path: PathBuf,
}

impl Verifier {
    pub fn new(path: PathBuf) -> Result<Self, Error> {
        let verifier = Self { path };
        verifier.trust().map_err(Error::Trust)?;
        Ok(verifier)
    }

    fn trust(&self) -> Result<Trust, Text> {
        let read = || -> Result<_, Box<dyn std::error::Error>> {
            let bytes = folder::read_file(&self.path, MAX_TRUST_BYTES)?;
            Ok(Trust::parse(&bytes.ok_or("there is no such file; `nixfleet init` makes one")?)?)
        };
        read()
            .map_err(|error| Text::new(format_args!("cannot use {}: {error}", self.path.display())))
    }

    /// `last` is the last release that verified and the keys that it did so under, to save doing
    /// that at every poll.
    fn offer(
        &self,
        files: ReleaseFiles,
        last: &mut Option<(Trust, Arc<VerifiedRelease>)>,
    ) -> Offer {
        // The keys as they were do not stand in: the edit may have been meant to remove one.
        let trust = match self.trust() {
            Ok(trust) => trust,
            Err(detail) => return problem(SourceProblem::Unreadable(detail)),
        };
        let digest = files.digest();
        let known =
            last.take().filter(|(t, known)| *t == trust && known.release().digest == digest);
        let release = match known {
            Some((_, known)) => Ok(known),
            None => VerifiedRelease::verify(files, &trust, Timestamp::now())
                .map(Arc::new)
                .map_err(|error| SourceProblem::Rejected(Text::new(error))),
        };
        *last = release.as_ref().ok().map(|release| (trust, release.clone()));
        Offer { release, digest: Some(digest), origin: Origin::Source }
    }

    pub fn published(&self, bundle: &[u8], publication: Publication) -> Offer {
        let offer = match ReleaseFiles::from_bundle(bundle) {
            Ok(files) => self.offer(files, &mut None),
            Err(error) => problem(SourceProblem::Rejected(Text::new(error))),
        };
        Offer { origin: Origin::Publisher(publication), ..offer }
    }
}

/// A first release that is wrong stops the start: with no accounts, nobody could ask why.
pub(crate) fn bootstrap(
    path: &Path,
    verifier: &Verifier,
    fleet: &FleetName,
) -> Result<Offer, Error> {
    let refuse = |detail| Error::Bootstrap { path: path.to_owned(), detail };
    let offer = verifier.offer(folder::read(path).map_err(refuse)?, &mut None);
    match &offer.release {
        Err(SourceProblem::Unreadable(detail) | SourceProblem::Rejected(detail)) => {
            Err(refuse(detail.clone()))
        }
        Ok(verified) if verified.release().fleet != *fleet => {
            let theirs = &verified.release().fleet;
            Err(refuse(format!("it is for another fleet; give `--fleet {theirs}`").into()))
        }
        Ok(_) => Ok(Offer { origin: Origin::Bootstrap, ..offer }),
    }
}

/// Reads a source again and again.
pub(crate) struct Poller {
    source: Source,
    verifier: Verifier,
    limit: Duration,
    git: git::Fetcher,
    /// A read of a folder cannot be stopped, so one that hangs is waited for again.
    reading: Option<JoinHandle<Result<ReleaseFiles, Text>>>,
    verified: Option<(Trust, Arc<VerifiedRelease>)>,
}

impl Poller {
    pub fn new(source: Source, verifier: Verifier, dir: &Path, limit: Duration) -> Self {
        let git = git::Fetcher::new(dir.join("source.git"));
        Self { source, verifier, limit, git, reading: None, verified: None }
    }

    pub async fn run(mut self, period: Duration, handle: Handle, offers: mpsc::Sender<Offer>) {
        let mut worked = true;
        loop {
            let mut offer = self.poll().await;
            if worked && offer.release.is_err() {
                sleep(RETRY_PAUSE).await;
                offer = self.poll().await;
            }
            worked = offer.release.is_ok();
            if offers.send(offer).await.is_err() {
                return;
            }
            let _ = timeout(period, handle.0.fetch.notified()).await;
        }
    }

    async fn poll(&mut self) -> Offer {
        let limit = self.limit;
        let late = || format!("it did not answer within {}", Span(limit.as_secs().max(1))).into();
        let files = match timeout(limit, self.read()).await.unwrap_or_else(|_| Err(late())) {
            Ok(files) => files,
            Err(detail) => {
                let detail = self.source.hide_secrets(detail.as_str());
                let text = format!("{}: {detail}", self.source);
                return problem(SourceProblem::Unreadable(text.into()));
            }
        };
        let (verifier, mut last) = (self.verifier.clone(), self.verified.take());
        let verify = spawn_blocking(move || (verifier.offer(files, &mut last), last));
        let (offer, last) = verify
            .await
            .unwrap_or_else(|error| (problem(SourceProblem::Rejected(Text::new(error))), None));
        self.verified = last;
        offer
    }

    async fn read(&mut self) -> Result<ReleaseFiles, Text> {
        match &self.source {
            Source::Git { url, branch } => self.git.read(url, branch).await,
            Source::Folder(path) => {
                let path = path.clone();
                let start = || spawn_blocking(move || folder::read(&path));
                let files = self.reading.get_or_insert_with(start).await;
                self.reading = None;
                files.map_err(Text::new)?
            }
        }
    }
}
