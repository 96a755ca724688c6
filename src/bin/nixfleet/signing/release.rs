//! `nixfleet release`.

use std::{env, num::NonZeroUsize, path::PathBuf};

use console::style;
use nixfleet_ci_signer::{Job, KEY_VARIABLE, Programs, Progress, ReleaseKey, Signing, load_trust};
use nixfleet_manifests::{Algorithm, Trust};
use nixfleet_proto::{fleet::GitRef, time::Timestamp};

use super::rollout_table;
use crate::{
    connection::Options,
    exit::Usage,
    output::{self, warn},
};

const EXAMPLES: &str = r#"Examples:
  nixfleet release fleet.toml --out release --key release.key --ref v1
  nixfleet release fleet.toml --flake . --push-cmd 'nix copy --to s3://cache "$NIXFLEET_PATH"' \
      --require-head main --push-branch releases
  nixfleet release fleet.toml --out release --trust trust.json \
      --sign-cmd 'openssl dgst -sha256 -sign p256.pem -out "$NIXFLEET_OUTPUT" "$NIXFLEET_INPUT"'"#;

/// Build, sign and write a release
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A TOML, JSON or Nix file, or a flake's attribute
    #[arg(default_value = "fleet.toml")]
    fleet: PathBuf,
    /// Write the release to this folder, in place of the one there
    #[arg(long, value_name = "DIR", required_unless_present = "push_branch")]
    out: Option<PathBuf>,
    /// What the rollouts are called after the `@` [default: the git commit]
    #[arg(long = "ref", value_name = "REF")]
    channel_ref: Option<GitRef>,
    /// Print JSON
    #[arg(long)]
    json: bool,

    /// An OpenSSH or PKCS#8 private key, ed25519 or P-256
    #[arg(long, value_name = "FILE", group = "signer", help_heading = "Signing")]
    key: Option<PathBuf>,
    /// Take the key from this variable [default: NIXFLEET_RELEASE_KEY]
    #[arg(long, value_name = "NAME", group = "signer", help_heading = "Signing")]
    key_env: Option<String>,
    /// Sign with `sh -c CMD`, from the file $NIXFLEET_INPUT to the file $NIXFLEET_OUTPUT
    #[arg(long, value_name = "CMD", group = "signer", help_heading = "Signing")]
    sign_cmd: Option<String>,
    /// Write nothing unless these keys accept the release
    #[arg(long, value_name = "FILE", help_heading = "Signing")]
    trust: Option<PathBuf>,

    /// Build each host that has no `closureHash` from this flake
    #[arg(long, value_name = "FLAKE", help_heading = "Building")]
    flake: Option<String>,
    /// How many hosts to build at once [default: the cores, at most 4]
    #[arg(long, value_name = "N", help_heading = "Building")]
    jobs: Option<NonZeroUsize>,
    /// Before signing, run `sh -c CMD` for each closure, with its store path in $NIXFLEET_PATH
    #[arg(long, value_name = "CMD", help_heading = "Building")]
    push_cmd: Option<String>,

    /// Sign only if this commit is still the head of that branch on the remote
    #[arg(long, value_name = "BRANCH", help_heading = "Git")]
    require_head: Option<GitRef>,
    /// Commit the release to a branch of its own on the remote
    #[arg(long, value_name = "BRANCH", help_heading = "Git")]
    push_branch: Option<GitRef>,
    /// The git remote's name or URL
    #[arg(long, value_name = "REMOTE", default_value = "origin", help_heading = "Git")]
    remote: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (signing, trust) = signing(&args)?;
    let job = Job {
        fleet: args.fleet,
        signing,
        trust,
        channel_ref: args.channel_ref.as_ref().map(GitRef::label).cloned(),
        flake: args.flake,
        jobs: args.jobs.unwrap_or_else(super::default_jobs),
        push_command: args.push_cmd,
        out: args.out,
        remote: args.remote,
        require_head: args.require_head,
        push_branch: args.push_branch,
        programs: Programs { secret: args.key_env.map(Into::into) },
    };
    let summary = job.run(&show)?;
    if args.json {
        return output::json(&summary);
    }
    let folder = job.out.map(|folder| folder.display().to_string());
    let branch = job.push_branch.map(|branch| format!("branch {branch}"));
    let places = folder.into_iter().chain(branch).collect::<Vec<_>>().join(" and ");
    outln!("{} fleet {}, in {places}", style("signed:").green().bold(), summary.fleet);
    output::write(rollout_table(&summary));
    Ok(())
}

/// Chooses the signer, and the trusted keys that must accept the result.
fn signing(args: &Args) -> anyhow::Result<(Signing, Option<Trust>)> {
    let given = args.trust.as_deref().map(load_trust).transpose()?;
    let usual = || {
        let beside = Some(args.fleet.with_file_name("trust.json")).filter(|path| path.is_file());
        anyhow::Ok(Options::default().resolve()?.trust.or(beside))
    };
    if let Some(line) = args.sign_cmd.clone() {
        // Only a trust file knows the public half of this key.
        let trust = match given {
            None => usual()?.as_deref().map(load_trust).transpose()?,
            given => given,
        };
        let algorithm = trust.as_ref().map_or(Algorithm::Ed25519, |t| t.current().algorithm());
        return Ok((Signing::Command { line, algorithm }, trust));
    }
    let key = match (&args.key, &args.key_env) {
        (Some(path), _) => ReleaseKey::from_file(path)?,
        (_, Some(name)) => ReleaseKey::from_variable(name)?,
        _ if env::var_os(KEY_VARIABLE).is_some() => ReleaseKey::from_variable(KEY_VARIABLE)?,
        _ => {
            let ways = format!("give the release key with --key, --sign-cmd or {KEY_VARIABLE}");
            return Err(Usage(ways).into());
        }
    };
    if given.is_none()
        && let Ok(Some(path)) = usual()
        && load_trust(&path).is_ok_and(|trust| !trust.accepts(&key.public(), Timestamp::now()))
    {
        warn(format!("{} does not accept this key, so hosts may refuse it", path.display()));
    }
    Ok((Signing::Key(Box::new(key)), given))
}

fn show(progress: Progress<'_>) {
    match progress {
        Progress::Warning(text) => warn(text),
        Progress::Building { host, from: None } => errln!("building {host}"),
        Progress::Building { host, from: Some(pin) } => errln!("building {host} from {pin}"),
        Progress::Built { closure, done, total } => errln!("built {done}/{total}: {closure}"),
        Progress::Pushing { closure, number, total } => {
            errln!("pushing {number}/{total}: {closure}");
        }
    }
}
