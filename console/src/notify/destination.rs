//! Where notifications go, and in which form.
//!
//! A webhook's address is its password, so no error, log line or metric shows one.

use std::{fmt, path::PathBuf, str::FromStr};

use nixfleet_proto::Digest;
use reqwest::{Client, StatusCode, Url};
use serde_json::json;

use super::{DeliveryError, wording::Message};
use crate::{SecretError, SecretFile, web_client};

#[derive(Debug, thiserror::Error)]
pub enum DestinationError {
    #[error("write it as FORM=FILE or FORM=URL, where FORM is json, slack or ntfy")]
    Form,
    #[error("the address must start with https:// or http://")]
    Address,
    #[error("there is no such file, and an address must start with https:// or http://")]
    Neither,
    #[error(transparent)]
    Unreadable(#[from] SecretError),
    #[error("{0}")]
    Client(String),
}

/// Where people reach the dashboard. It ends in a slash.
#[derive(Debug, Clone)]
pub struct Link(Url);

impl FromStr for Link {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = web_address(&format!("{}/", text.trim_end_matches('/'))).ok();
        let plain = |url: &Url| {
            url.username().is_empty() && url.password().or(url.query()).or(url.fragment()).is_none()
        };
        url.filter(plain).map(Self).ok_or("give a plain address, such as https://fleet.example.com")
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy)]
enum Form {
    Json,
    Slack,
    Ntfy,
}

enum Address {
    Given(Url),
    InFile(SecretFile),
}

pub struct Destination {
    name: String,
    form: Form,
    address: Address,
    client: Client,
}

impl Destination {
    /// `text` is `FORM=URL`, or `FORM=FILE` for a file that holds the URL.
    pub fn open(text: &str) -> Result<Self, DestinationError> {
        let (word, place) = text.split_once('=').ok_or(DestinationError::Form)?;
        let word = word.to_ascii_lowercase();
        let form = match &*word {
            "json" => Form::Json,
            "slack" => Form::Slack,
            "ntfy" => Form::Ntfy,
            _ => return Err(DestinationError::Form),
        };
        // A destination is named after its file, so it keeps its bookmark when its URL is replaced.
        let (label, address) = if place.contains("://") {
            (format!("{:.8}", Digest::of(place)), Address::Given(web_address(place)?))
        } else {
            let path = PathBuf::from(place);
            // It may be an address that lacks its scheme, so the error must not repeat it.
            if place.split('/').next().is_some_and(is_like_a_host) && !path.exists() {
                return Err(DestinationError::Neither);
            }
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
            (name, Address::InFile(SecretFile::open(path)?))
        };
        let is_plain = address.url()?.scheme() == "http";
        // The file may later hold an https address, so certificates are loaded if there are any.
        let client = web_client::build(true)
            .or_else(|error| if is_plain { web_client::build(false) } else { Err(error) });
        let client = client.map_err(|error| DestinationError::Client(causes(error)))?;
        Ok(Self { name: format!("{word}-{label}"), form, address, client })
    }

    /// The name of this destination in logs, in metrics and on the bus.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The most events that one message stands for.
    pub(super) fn batch(&self) -> u32 {
        match self.form {
            Form::Json => 1000,
            Form::Slack | Form::Ntfy => 50_000,
        }
    }

    pub(super) async fn send(&self, message: &Message<'_>) -> Result<(), DeliveryError> {
        let request = self.client.post(self.address.url().map_err(DeliveryError::new)?);
        let (title, body, url) = (message.title(), message.body(), message.url());
        let request = match self.form {
            Form::Json => request.json(&json!({
                "version": 1,
                "fleet": message.fleet,
                "title": title,
                "text": body,
                "url": url,
                "notices": message.notices,
            })),
            Form::Slack => {
                // A code block keeps Slack from reading a host's output as markup or a mention.
                let body = for_slack(&body).replace("```", "'''");
                let link = url.map(|url| format!("\n<{}|Open the dashboard>", for_slack(&url)));
                let text = format!("*{title}*\n```\n{body}\n```{}", link.unwrap_or_default());
                request.json(&json!({ "text": text, "unfurl_links": false }))
            }
            Form::Ntfy => {
                let (priority, tag) =
                    if message.is_urgent() { ("high", "warning") } else { ("low", "package") };
                let headers = [("Title", &*title), ("Priority", priority), ("Tags", tag)];
                let headers = headers.into_iter().chain(url.as_deref().map(|url| ("Click", url)));
                headers.fold(request.body(body), |request, (name, text)| request.header(name, text))
            }
        };
        let response = request.send().await.map_err(|error| DeliveryError::new(causes(error)))?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        Err(DeliveryError {
            retry_after: crate::web_client::retry_after(&response),
            too_large: status == StatusCode::PAYLOAD_TOO_LARGE,
            ..DeliveryError::new(format_args!("the receiver answered {status}"))
        })
    }
}

impl Address {
    fn url(&self) -> Result<Url, DestinationError> {
        match self {
            Self::Given(url) => Ok(url.clone()),
            Self::InFile(file) => web_address(&file.read()?),
        }
    }
}

fn web_address(text: &str) -> Result<Url, DestinationError> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    url.ok_or(DestinationError::Address)
}

fn is_like_a_host(text: &str) -> bool {
    text.trim_matches('.').contains(['.', ':'])
}

fn for_slack(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn causes(error: reqwest::Error) -> String {
    web_client::causes(&error.without_url())
}
