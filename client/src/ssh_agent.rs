//! Keys that ssh-agent holds. Two of its requests are all that is needed: list, and sign.

use std::{
    env,
    io::{self, Read, Write},
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use nixfleet_proto::{KeyError, Signature, Signer, SshKey};

const LIST: (u8, u8) = (11, 12);
const SIGN: (u8, u8) = (13, 14);
const ED25519: &[u8] = b"ssh-ed25519";
/// OpenSSH's own limit.
const MAX_REPLY_BYTES: u32 = 256 << 10;
/// The agent may ask its user to confirm.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone)]
pub struct SshAgent(PathBuf);

#[derive(Debug)]
pub struct AgentKey {
    agent: SshAgent,
    key: SshKey,
}

impl SshAgent {
    pub fn from_environment() -> Option<Self> {
        env::var_os("SSH_AUTH_SOCK").filter(|path| !path.is_empty()).map(|path| Self(path.into()))
    }

    /// Its ed25519 keys.
    pub fn keys(&self) -> io::Result<Vec<AgentKey>> {
        let reply = self.call(LIST, &[])?;
        let (mut rest, mut keys) = (reply.get(4..).unwrap_or_default(), Vec::new());
        while let (Some(blob), Some(_comment)) = (take(&mut rest), take(&mut rest)) {
            let key = ed25519(blob).map(SshKey::from_bytes);
            keys.extend(key.map(|key| AgentKey { agent: self.clone(), key }));
        }
        Ok(keys)
    }

    fn call(&self, (request, answer): (u8, u8), body: &[u8]) -> io::Result<Vec<u8>> {
        let mut stream = UnixStream::connect(&self.0)?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        stream.write_all(&string(&[&[request], body].concat()))?;
        let mut length = [0; 4];
        stream.read_exact(&mut length)?;
        let mut reply = vec![0; u32::from_be_bytes(length).min(MAX_REPLY_BYTES) as usize];
        stream.read_exact(&mut reply)?;
        match reply.split_first() {
            Some((kind, rest)) if *kind == answer => Ok(rest.to_vec()),
            _ => Err(io::Error::other("it refused")),
        }
    }
}

impl Signer for AgentKey {
    fn public(&self) -> SshKey {
        self.key
    }

    fn sign_raw(&self, message: &[u8]) -> Result<Signature, KeyError> {
        let blob = [string(ED25519), string(self.key.as_bytes())].concat();
        let no_flags = vec![0; 4];
        let reply = self.agent.call(SIGN, &[string(&blob), string(message), no_flags].concat());
        let signature = reply.and_then(|reply| {
            let signature = take(&mut &reply[..]).and_then(ed25519);
            signature.ok_or_else(|| io::Error::other("its answer is no ed25519 signature"))
        });
        signature.map(Signature).map_err(|error| {
            let key = self.key.fingerprint();
            KeyError::Unavailable(format!("ssh-agent did not sign with {key}: {error}"))
        })
    }
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn take<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, tail) = rest.split_first_chunk()?;
    let taken;
    (taken, *rest) = tail.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    Some(taken)
}

/// The bytes of a key or a signature.
fn ed25519<const N: usize>(mut blob: &[u8]) -> Option<[u8; N]> {
    take(&mut blob).filter(|algorithm| *algorithm == ED25519)?;
    take(&mut blob)?.try_into().ok()
}
