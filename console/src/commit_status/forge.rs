//! The commit status APIs of the git hosts.

use std::{str::FromStr, time::Duration};

use nixfleet_proto::Text;
use reqwest::{Client, RequestBuilder, StatusCode, Url};
use serde_json::{Value, json};

use super::{Outcome, StatusKey};
use crate::{SecretError, SecretFile, web_client};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ForgeKind {
    GitHub,
    GitLab,
    /// Forgejo has the same API.
    Gitea,
}

impl FromStr for ForgeKind {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "github" => Ok(Self::GitHub),
            "gitlab" => Ok(Self::GitLab),
            "gitea" | "forgejo" => Ok(Self::Gitea),
            _ => Err("use github, gitlab, gitea or forgejo"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ForgeError {
    #[error(
        "give the repository as its web address, with no login in it, such as \
         https://codeberg.org/OWNER/NAME"
    )]
    Repository,
    #[error("give the API as a web address, such as https://example.com/gitlab/api/v4")]
    Api,
    #[error(transparent)]
    Token(#[from] SecretError),
    #[error("{0}")]
    Http(Text),
    #[error("the git host answered {status}: {body}")]
    Refused { status: StatusCode, body: Text, retry_after: Option<Duration> },
    /// It is not followed, as the token would go along.
    #[error("the git host redirects to {0}; if the repository has moved, correct `--forge-repo`")]
    Moved(Text),
}

impl ForgeError {
    pub(super) fn is_about_the_commit(&self) -> bool {
        matches!(self, Self::Refused { status, .. } if [400, 404, 422].contains(&status.as_u16()))
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        if let Self::Refused { retry_after, .. } = self { *retry_after } else { None }
    }

    fn http(error: reqwest::Error) -> Self {
        Self::Http(web_client::causes(&error).into())
    }
}

const MAX_ANSWER_BYTES: usize = 256 << 10;

/// One repository on a git host.
#[derive(Debug)]
pub struct Forge {
    kind: ForgeKind,
    /// The URL to post a status to, without the commit at its end.
    statuses: String,
    token: SecretFile,
    client: Client,
}

impl Forge {
    /// `api` is needed only where it does not follow from the repository's address.
    pub fn new(
        kind: ForgeKind,
        repository: &str,
        api: Option<&str>,
        token: SecretFile,
    ) -> Result<Self, ForgeError> {
        let statuses = statuses_url(kind, repository, api)?;
        let client = web_client::build(!statuses.starts_with("http:")).map_err(ForgeError::http)?;
        Ok(Self { kind, statuses, token, client })
    }

    /// Without a `pipeline`, GitLab puts a status into the commit's newest. So one that began in an
    /// earlier pipeline would stay `running` there for ever.
    pub(super) async fn post(
        &self,
        (commit, name): &StatusKey,
        outcome: Outcome,
        description: &str,
        link: Option<&str>,
        pipeline: &mut Option<u64>,
    ) -> Result<(), ForgeError> {
        let (usual, gitlab) = match outcome {
            Outcome::Running => ("pending", "running"),
            Outcome::Success => ("success", "success"),
            Outcome::Failure => ("failure", "failed"),
            Outcome::Stopped => ("error", "canceled"),
        };
        let mut body = match self.kind {
            ForgeKind::GitLab => {
                json!({ "state": gitlab, "name": name, "description": description })
            }
            _ => json!({ "state": usual, "context": name, "description": description }),
        };
        if self.kind == ForgeKind::GitLab && pipeline.is_none() {
            *pipeline = self.find_pipeline(commit, name).await?;
        }
        // GitLab refuses a longer link.
        let link = link.filter(|link| link.len() <= 255).map(|link| ("target_url", json!(link)));
        for (key, value) in link.into_iter().chain(pipeline.map(|id| ("pipeline_id", json!(id)))) {
            body[key] = value;
        }
        match self.send(self.client.post(format!("{}/{commit}", self.statuses)).json(&body)).await {
            Ok(answer) => {
                *pipeline =
                    answer["pipeline_id"].as_u64().filter(|_| self.kind == ForgeKind::GitLab)
            }
            // GitLab refuses to set the state that a status has already.
            Err(ForgeError::Refused { body, .. })
                if body.as_str().contains("Cannot transition status") => {}
            Err(error) => {
                // The pipeline may have been deleted.
                pipeline.take_if(|_| error.is_about_the_commit());
                return Err(error);
            }
        }
        Ok(())
    }

    /// The GitLab pipeline in which an earlier reconciler last set the status.
    async fn find_pipeline(&self, commit: &str, name: &str) -> Result<Option<u64>, ForgeError> {
        let project = self.statuses.strip_suffix("/statuses").unwrap_or_default();
        let url = format!(
            "{project}/repository/commits/{commit}/statuses?per_page=100&name={}",
            name.replace('/', "%2F")
        );
        let listed = self.send(self.client.get(url)).await?;
        let newest = listed.as_array().into_iter().flatten().max_by_key(|it| it["id"].as_u64());
        Ok(newest.and_then(|status| status["pipeline_id"].as_u64()))
    }

    /// Returns the JSON of a successful answer, or null.
    async fn send(&self, request: RequestBuilder) -> Result<Value, ForgeError> {
        let token = self.token.read()?;
        let request = match self.kind {
            ForgeKind::GitHub => {
                request.bearer_auth(token).header("Accept", "application/vnd.github+json")
            }
            ForgeKind::Gitea => request.header("Authorization", format!("token {token}")),
            ForgeKind::GitLab => request.header("PRIVATE-TOKEN", token),
        };
        let mut response = request.send().await.map_err(ForgeError::http)?;
        let (status, retry_after, mut bytes) =
            (response.status(), web_client::retry_after(&response), Vec::new());
        if let Some(place) = response.headers().get("location").filter(|_| status.is_redirection())
        {
            return Err(ForgeError::Moved(
                format!("{:.300}", String::from_utf8_lossy(place.as_bytes())).into(),
            ));
        }
        while bytes.len() < MAX_ANSWER_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            bytes.extend(chunk);
        }
        if status.is_success() {
            return Ok(serde_json::from_slice(&bytes).unwrap_or_default());
        }
        let body = format!("{:.300}", String::from_utf8_lossy(&bytes)).into();
        Err(ForgeError::Refused { status, body, retry_after })
    }
}

fn web_address(text: &str) -> Option<Url> {
    let plain = |url: &Url| url.username().is_empty() && url.password().is_none();
    Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()) && plain(url))
}

fn statuses_url(
    kind: ForgeKind,
    repository: &str,
    api: Option<&str>,
) -> Result<String, ForgeError> {
    let url = web_address(repository).ok_or(ForgeError::Repository)?;
    let api = api.map(|api| web_address(api).ok_or(ForgeError::Api)).transpose()?;
    let site = url.origin().ascii_serialization();
    let path = url.path().trim_end_matches('/');
    let path = path.strip_suffix(".git").unwrap_or(path);
    // The path before the owner is the git host's subfolder, or on GitLab the parent groups.
    let [name, owner, folder] = path.rsplitn(3, '/').collect::<Vec<_>>()[..] else {
        return Err(ForgeError::Repository);
    };
    let usual = match kind {
        ForgeKind::GitHub if site == "https://github.com" => "https://api.github.com".to_owned(),
        ForgeKind::GitHub => format!("{site}/api/v3"),
        ForgeKind::Gitea => format!("{site}{folder}/api/v1"),
        ForgeKind::GitLab => format!("{site}/api/v4"),
    };
    let base = api.as_ref().map_or(&*usual, |api| api.as_str().trim_end_matches('/'));
    if kind != ForgeKind::GitLab {
        return Ok(format!("{base}/repos/{owner}/{name}/statuses"));
    }
    let served_from = api.as_ref().and_then(|api| Some(api.path().split_once("/api/v4")?.0));
    let project = path.strip_prefix(served_from.unwrap_or("")).unwrap_or(path);
    Ok(format!("{base}/projects/{}/statuses", project.trim_start_matches('/').replace('/', "%2F")))
}

#[cfg(test)]
mod tests {
    use super::{ForgeKind::*, *};

    #[test]
    fn the_api_follows_from_the_repository() {
        for (kind, repository, api, expected) in [
            (GitHub, "https://github.com/o/r.git", None, "https://api.github.com/repos/o/r"),
            (GitHub, "https://h:8443/o/r/", None, "https://h:8443/api/v3/repos/o/r"),
            (Gitea, "https://h/git/o/r", None, "https://h/git/api/v1/repos/o/r"),
            (GitLab, "https://h/g/s/r", None, "https://h/api/v4/projects/g%2Fs%2Fr"),
            (
                GitLab,
                "https://h/x/g/r",
                Some("https://h/x/api/v4/"),
                "https://h/x/api/v4/projects/g%2Fr",
            ),
        ] {
            assert_eq!(
                statuses_url(kind, repository, api).unwrap(),
                format!("{expected}/statuses")
            );
        }
        for bad in ["o/r", "git@h:o/r", "https://h", "https://h/o", "https://u:p@h/o/r"] {
            assert!(statuses_url(Gitea, bad, None).is_err(), "{bad}");
        }
    }
}
