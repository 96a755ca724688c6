//! `nixfleet doctor`: checks all that a command needs, and names the fix for what is wrong.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, bail, ensure};
use console::style;
use nixfleet_bus::{
    Login, OperatorClient, known_flaws,
    server::{max_connections, program_version},
};
use nixfleet_ci_signer::{KEY_VARIABLE, ReleaseKey, load_trust, read_release};
use nixfleet_manifests::Trust;
use nixfleet_proto::{
    time::{CLOCK_TOLERANCE_SECONDS, Span, Timestamp, seconds_between},
    view::{Query, Status},
};
use serde::Serialize;

use crate::{
    connection::Options,
    exit,
    output::{self, Table, look},
    runtime,
    server::NatsServer,
};

/// For reconcilers and operators.
const SPARE_CONNECTIONS: u64 = 32;

const EXAMPLES: &str = "\
Examples:
  nixfleet doctor
  nixfleet doctor --trust trust.json --key nixfleet-keys/release.key --release release";

/// Check the trust file, keys, clock, bus and server version, and name the fix for each fault
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Also check that hosts would accept this release key [default: $NIXFLEET_RELEASE_KEY]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Also verify the release in this folder
    #[arg(long, value_name = "DIR")]
    release: Option<PathBuf>,
    #[command(flatten)]
    nats_server: NatsServer,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Options,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// Something is amiss that these commands can do without.
    Warning,
    Failed,
    Skipped,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    result: Verdict,
    message: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut findings = Findings::default();
    runtime::run(async {
        match args.connection.clone().resolve() {
            Ok(options) => {
                let trust = findings.check_trust(&options);
                findings.check_signing(&args, trust.as_ref());
                let login = findings.check_identity(&options);
                findings.check_fleet(login, options.server()).await;
            }
            Err(error) => findings.add("config", Verdict::Failed, exit::describe(&error)),
        }
        findings.check_nats_server(&args.nats_server.program).await;
        Ok(())
    })?;

    match args.json {
        true => output::json(&findings.0)?,
        false => output::write(findings.render()),
    }
    let has_failed = findings.0.iter().any(|finding| finding.result == Verdict::Failed);
    Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

impl Findings {
    fn add(&mut self, check: &'static str, result: Verdict, message: impl Into<String>) {
        self.0.push(Finding { check, result, message: message.into() });
    }

    /// Records a check's result, and returns its value for the checks that depend on it.
    fn judge<T>(&mut self, check: &'static str, found: anyhow::Result<(T, String)>) -> Option<T> {
        match found {
            Ok((value, message)) => {
                self.add(check, Verdict::Ok, message);
                Some(value)
            }
            Err(error) => {
                self.add(check, Verdict::Failed, exit::describe(&error));
                None
            }
        }
    }

    fn check_trust(&mut self, options: &Options) -> Option<Trust> {
        let here = Some(Path::new("trust.json")).filter(|path| path.exists());
        let Some(path) = options.trust.as_deref().or(here) else {
            self.add("trust", Verdict::Skipped, "there is no trust.json here; give --trust");
            return None;
        };
        let read = || {
            let trust = load_trust(path)?;
            ensure!(
                trust.accepts(trust.current(), Timestamp::now()),
                "`rejectBefore` in {} is in the future, so every release is refused; correct it, \
                 or this machine's clock",
                path.display()
            );
            let message = format!("{} pins {}", path.display(), trust.current());
            Ok((trust, message))
        };
        self.judge("trust", read())
    }

    fn check_signing(&mut self, args: &Args, trust: Option<&Trust>) {
        let trust = || trust.context("it cannot be checked without a trust file; give --trust");
        let key = match &args.key {
            Some(path) => Some(ReleaseKey::from_file(path)),
            None => std::env::var_os(KEY_VARIABLE).map(|_| ReleaseKey::from_variable(KEY_VARIABLE)),
        };
        if let Some(key) = key {
            let check = || {
                let public = key?.public();
                ensure!(
                    trust()?.accepts(&public, Timestamp::now()),
                    "hosts would refuse what {public} signs; pin it in the trust file, or sign \
                     with the key that is pinned"
                );
                Ok(((), "the trust file accepts it".to_owned()))
            };
            self.judge("release key", check());
        }
        if let Some(folder) = &args.release {
            let check = || {
                read_release(folder)?.verify(trust()?, Timestamp::now())?;
                Ok(((), format!("{} is signed by a trusted key, and fresh", folder.display())))
            };
            self.judge("release", check());
        }
    }

    fn check_identity(&mut self, options: &Options) -> Option<Login> {
        let login = options.login().map(|login| {
            let fingerprint = login.identity().public().fingerprint();
            (login, fingerprint)
        });
        let login = self.judge("identity", login)?;
        let is_exposed = |path: &&PathBuf| {
            let is_private = fs::read_to_string(path).is_ok_and(|text| text.contains("PRIVATE"));
            is_private && fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o044 != 0)
        };
        if let Some(path) = options.identity.as_ref().filter(is_exposed) {
            let message = format!("other users can read it; run: chmod 600 {}", path.display());
            self.add("identity", Verdict::Warning, message);
        }
        Some(login)
    }

    async fn check_fleet(&mut self, login: Option<Login>, server: &str) {
        let Some(login) = login else {
            return self.add("bus", Verdict::Skipped, "it takes an identity to log in");
        };
        let client = OperatorClient::connect(login).await.map(|client| {
            // A URL may hold a password.
            let place = server.rsplit('@').next().unwrap_or(server);
            let message =
                format!("{place} runs NATS {}, and knows your key", client.server_version());
            (client, message)
        });
        let Some(client) = self.judge("bus", client.map_err(Into::into)) else { return };

        client.server_flaws().into_iter().for_each(|flaw| self.add("bus", Verdict::Warning, flaw));

        let asked = Timestamp::now();
        let ask = async {
            let status: Status = client.query(&Query::Status).await??;
            let (online, hosts) = (status.online, look::count(status.hosts, "host"));
            let message = format!("it serves fleet {}; {online} of {hosts} online", status.fleet);
            Ok((status, message))
        };
        let Some(status) = self.judge("reconciler", ask.await) else { return };
        self.judge("clock", compare_clocks(asked, status.now, Timestamp::now()).map(|it| ((), it)));
        self.check_file_limit(&status);
        if status.online < status.hosts {
            let (offline, hosts) =
                (status.hosts - status.online, look::count(status.hosts, "host"));
            let advice = "see `nixfleet host list --offline`, and then `nixfleet why HOST`";
            self.add("hosts", Verdict::Warning, format!("{offline} of {hosts} offline; {advice}"));
        }
        for alert in &status.attention {
            self.add("alert", Verdict::Warning, alert.message.to_string());
        }
    }

    /// A host holds one connection, and opens another to confirm a switch.
    fn check_file_limit(&mut self, status: &Status) {
        let (needed, hosts) =
            (status.hosts as u64 * 2 + SPARE_CONNECTIONS, look::count(status.hosts, "host"));
        let (result, message) = match status
            .bus_file_limit
            .map(|files| (files, max_connections(files)))
        {
            None => (
                Verdict::Skipped,
                format!(
                    "the bus does not say its limit; allow it {} open files or more",
                    needed + 128
                ),
            ),
            Some((files, room)) if room >= needed => (
                Verdict::Ok,
                format!("the bus may open {files} files, which is enough for {hosts}"),
            ),
            Some((files, room)) => (
                Verdict::Warning,
                format!(
                    "the bus may open {files} files, which allows {room} connections, and {hosts} may need \
             {needed}; raise `LimitNOFILE` or `ulimit -n`, and restart `up`"
                ),
            ),
        };
        self.add("open files", result, message);
    }

    async fn check_nats_server(&mut self, program: &Path) {
        let (result, message) = match program_version(program).await {
            Ok(version) => match known_flaws(version.as_str()) {
                Some(flaws) => (Verdict::Warning, flaws),
                None => (Verdict::Ok, format!("{version}, for `up` and `demo`")),
            },
            Err(error) => (Verdict::Warning, format!("only `up` and `demo` need it, but {error}")),
        };
        self.add("nats-server", result, message);
    }

    fn render(&self) -> String {
        let mut table = Table::default();
        for Finding { check, result, message } in &self.0 {
            let word = match result {
                Verdict::Ok => style("ok").green(),
                Verdict::Warning => style("warning").yellow(),
                Verdict::Failed => style("FAILED").red().bold(),
                Verdict::Skipped => style("skipped").dim(),
            };
            table.row(&[&word, check, message]);
        }
        table.render()
    }
}

/// The reconciler read its clock, `theirs`, between `asked` and `answered` on ours.
fn compare_clocks(
    asked: Timestamp,
    theirs: Timestamp,
    answered: Timestamp,
) -> anyhow::Result<String> {
    let ahead = seconds_between(theirs, theirs.clamp(asked, answered.max(asked)));
    let by =
        format!("{} {}", Span(ahead.unsigned_abs()), if ahead < 0 { "behind" } else { "ahead of" });
    match ahead.abs() {
        0 => Ok("it agrees with the reconciler's".to_owned()),
        1..=CLOCK_TOLERANCE_SECONDS => {
            Ok(format!("it is {by} the reconciler's, which is tolerated"))
        }
        _ => bail!(
            "it is {by} the reconciler's, so commands and releases from here may be refused; repair \
             the time service of the machine that is wrong"
        ),
    }
}

#[cfg(test)]
mod tests {
    use nixfleet_proto::time::after;

    use super::*;

    #[test]
    fn a_slow_answer_is_no_skew_and_over_a_minute_is_a_fault() {
        let at = |seconds| after(Timestamp::UNIX_EPOCH, seconds);
        let compare = |theirs: i64| compare_clocks(at(1000), at(theirs), at(1090));
        assert!(compare(1080).unwrap().contains("agrees"));
        assert!(compare(1150).unwrap().contains("1m behind"));
        assert!(compare(939).unwrap_err().to_string().contains("1m 1s ahead of"));
    }
}
