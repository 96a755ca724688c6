//! An operator's key: from a file, with or without a passphrase, or from ssh-agent.

use std::{env, path::Path, sync::Arc};

use anyhow::{Context, anyhow, bail};
use console::Term;
use nixfleet_proto::{Identity, KeyError, Signer, SshKey};

use crate::{
    Usage,
    ssh_agent::{AgentKey, SshAgent},
};

const PASSPHRASE_FILE: &str = "NIXFLEET_PASSPHRASE_FILE";
const TRIES: usize = 3;

/// The file holds a private key, or the public half of one that ssh-agent holds.
pub fn from_file(path: &Path) -> anyhow::Result<Arc<dyn Signer>> {
    let text = nixfleet_files::read_key(path)?;
    if text.starts_with("ssh-") {
        let key = in_agent(text.parse()?)?.context(
            "it is a public key, and no ssh-agent holds the private one; add that with `ssh-add`",
        )?;
        return Ok(Arc::new(key));
    }
    match Identity::from_openssh(&text) {
        Err(KeyError::Encrypted) => unlock(&text, path),
        identity => Ok(Arc::new(identity?)),
    }
}

/// The one ed25519 key of ssh-agent, if there is an agent and it has any.
pub fn from_agent() -> anyhow::Result<Option<Arc<dyn Signer>>> {
    let mut keys = agent_keys()?;
    if keys.len() > 1 {
        bail!(Usage(format!(
            "ssh-agent holds {} ed25519 keys; choose one by giving its `.pub` file to --identity",
            keys.len()
        )));
    }
    Ok(keys.pop().map(|key| Arc::new(key) as _))
}

/// For a new key, or a nonce.
pub fn random_bytes() -> anyhow::Result<[u8; 32]> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).context("the system gives no random bytes")?;
    Ok(bytes)
}

fn agent_keys() -> anyhow::Result<Vec<AgentKey>> {
    let Some(agent) = SshAgent::from_environment() else { return Ok(Vec::new()) };
    agent.keys().context("cannot reach the ssh-agent that SSH_AUTH_SOCK names")
}

fn in_agent(key: SshKey) -> anyhow::Result<Option<AgentKey>> {
    Ok(agent_keys()?.into_iter().find(|held| held.public() == key))
}

fn unlock(pem: &str, path: &Path) -> anyhow::Result<Arc<dyn Signer>> {
    let locked = ssh_key::PrivateKey::from_openssh(pem)?;
    let public = locked.public_key().to_openssh()?.parse()?;
    // An agent that has gone is no reason not to ask for the passphrase.
    if let Ok(Some(key)) = in_agent(public) {
        return Ok(Arc::new(key));
    }
    let open = |passphrase: &str| -> anyhow::Result<Arc<dyn Signer>> {
        let key = locked.decrypt(passphrase).map_err(|_| anyhow!("the passphrase is wrong"))?;
        Ok(Arc::new(Identity::from_openssh(&key.to_openssh(ssh_key::LineEnding::LF)?)?))
    };
    if let Some(file) = env::var_os(PASSPHRASE_FILE).filter(|file| !file.is_empty()) {
        let text = nixfleet_files::read_text(file.as_ref())
            .context(format!("cannot read {PASSPHRASE_FILE}"))?;
        return open(text.lines().next().unwrap_or_default());
    }
    let terminal = Term::stderr();
    if !terminal.is_term() {
        bail!(
            "it has a passphrase, and there is no terminal to ask at; add it to ssh-agent, or name \
             a file with the passphrase in {PASSPHRASE_FILE}"
        );
    }
    let ask = || {
        terminal.write_str(&format!("Passphrase for {}: ", path.display()))?;
        open(&terminal.read_secure_line()?)
    };
    (1..TRIES).find_map(|_| ask().ok()).map_or_else(ask, Ok)
}
