//! `host token`, `host approve`, `host revoke` and `host clear`.

use std::process::ExitCode;

use anyhow::bail;
use nixfleet_proto::{
    HostName, Text,
    access::Token,
    command::Action,
    time::{Timestamp, after},
    view::{HostDetail, Query},
};
use serde::Serialize;

use super::{host::Target, session::Session};
use nixfleet_client::keys::random_bytes;

use crate::values;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a single-use token with which a host that has no key in the fleet file can enrol
    #[command(after_help = "Examples:
  nixfleet host token web-07 | ssh web-07 'umask 077; cat > /etc/nixfleet/token'
  nixfleet host token web-07 --expires 3d

The token is shown once, and stored nowhere. The agent takes it with --enroll-token FILE.")]
    Token {
        #[command(flatten)]
        target: Target,
        /// How long it is valid: at most 30d
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = lifetime)]
        expires: u32,
    },
    /// Accept the key that a host presented with its token
    #[command(after_help = "Examples:
  nixfleet host approve web-07 --fingerprint SHA256:ZkAs...

`nixfleet host show` gives the key that waits, and `nixfleet-agent status` the host's own.")]
    Approve {
        #[command(flatten)]
        target: Target,
        /// Refuse unless this is the key that waits
        #[arg(long, value_name = "SHA256:...")]
        fingerprint: Option<String>,
    },
    /// Cut a host off at once; its key is never trusted again
    #[command(after_help = "Examples:\n  nixfleet host revoke web-07 --reason stolen")]
    Revoke(Target),
    /// End a host's suspension, and the alerts of its anomalies
    #[command(after_help = "Examples:\n  nixfleet host clear web-07 --reason 'a clone, now gone'")]
    Clear(Target),
}

pub async fn run(session: &Session, command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Token { target, expires } => token(session, target, expires).await,
        Command::Approve { target, fingerprint } => approve(session, target, fingerprint).await,
        Command::Revoke(Target { name, reason }) => {
            session.order(Action::Revoke(name), reason).await
        }
        Command::Clear(Target { name, reason }) => session.order(Action::Clear(name), reason).await,
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Issued {
    host: HostName,
    token: String,
    expires_at: Timestamp,
}

async fn token(session: &Session, target: Target, seconds: u32) -> anyhow::Result<ExitCode> {
    let (host, token) = (target.name, Token::from_seed(random_bytes()?));
    let expires_at = after(Timestamp::now(), seconds);
    let action =
        Action::Invite { host: host.clone(), token: token.identity().public(), expires_at };
    let answer = session.answer(action.clone(), target.reason).await?;
    if !answer.done {
        return session.conclude(&action, &answer);
    }
    errln!("{}", answer.message);
    session.print(&Issued { host, token: token.reveal(), expires_at }, |it| it.token.clone())?;
    Ok(ExitCode::SUCCESS)
}

/// The command names the key, so that nothing else can be approved in its place.
async fn approve(
    session: &Session,
    Target { name, reason }: Target,
    expected: Option<String>,
) -> anyhow::Result<ExitCode> {
    let host: HostDetail = session.ask(Query::Host(name.clone())).await?;
    let Some(key) = host.pending_key else {
        bail!("no key waits for approval as {name}: {}", host.why.reason);
    };
    // Any word may match, so the user can paste the whole line of `ssh-keygen -l`.
    let found = key.fingerprint();
    let names_it = |text: &String| {
        text.split_whitespace().any(|word| word == found || format!("SHA256:{word}") == found)
    };
    if let Some(expected) = expected.filter(|expected| !names_it(expected)) {
        bail!(
            "the key that waits as {name} is {found}, not {}; if it is not the host's, someone \
             else has used the token: run `nixfleet host revoke {name}`",
            Text::new(expected)
        );
    }
    session.order(Action::Admit { host: name, key }, reason).await
}

fn lifetime(text: &str) -> Result<u32, String> {
    values::seconds_up_to(text, Token::MAX_LIFETIME_SECONDS as u32)
}
