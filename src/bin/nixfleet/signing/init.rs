//! `nixfleet init`.

use std::path::PathBuf;

use console::style;
use nixfleet_ci_signer::{Ci, init};

use crate::output::warn;

/// Start a fleet: a fleet file, keys, trust.json and a CI workflow. Overwrites nothing
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  nixfleet init\n  nixfleet init infra --ci gitlab")]
pub struct Args {
    /// The folder. If it has a flake, its nixosConfigurations become the hosts
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Whose workflow to write [default: guessed from the git remote, or else github]
    #[arg(long, value_name = "KIND")]
    ci: Option<GitHost>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum GitHost {
    Github,
    Gitlab,
    Gitea,
    Forgejo,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let ci = args.ci.map(|host| match host {
        GitHost::Github => Ci::GitHub,
        GitHost::Gitea => Ci::Gitea,
        GitHost::Forgejo => Ci::Forgejo,
        GitHost::Gitlab => Ci::GitLab,
    });
    let started = init(&args.dir, ci)?;
    for (path, is_new) in &started.files {
        let path = args.dir.join(path);
        let path = path.strip_prefix(".").unwrap_or(&path).display();
        match is_new {
            true => outln!("{} {path}", style("wrote").green()),
            false => outln!("{}  {path}, which was there already", style("kept").yellow()),
        }
    }
    started.warnings.iter().for_each(warn);
    let (flake, activator) =
        if started.is_flake { (" --flake .", "") } else { ("", " --activator PROGRAM") };
    outln!(
        "
Next, in that folder:
  1. Give each host its `pubkey` in fleet.toml, and run: nixfleet check
  2. Sign: nixfleet release{flake} --key nixfleet-keys/release.key --out release --ref first
  3. Serve: nixfleet up --dir ~/nixfleet-server --trust trust.json --source release
     For other machines to reach it, add --listen 0.0.0.0:4222, and give them its tls/ca.pem as --ca.
  4. On each host: nixfleet-agent --host NAME --server URL --trust trust.json \\
       --identity /etc/ssh/ssh_host_ed25519_key{activator}
  5. Watch: nixfleet status --identity nixfleet-keys/operator.key
To sign on each push, set the secrets that the workflow names, commit, and serve from
--source GIT-URL#releases. Git ignores nixfleet-keys/, so keep a copy of it somewhere safe."
    );
    Ok(())
}
