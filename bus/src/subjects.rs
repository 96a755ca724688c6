//! The names of subjects and streams. Each carries its fleet's name.

use data_encoding::BASE32_NOPAD;
use nixfleet_proto::{FleetName, HostName, SshKey};

/// A family of subjects, `nixfleet.FLEET.TOPIC.TOKEN`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    Log,
    Report,
    Heartbeat,
    Command,
    /// Where intents are stored.
    Intent,
    /// Where the server republishes each stored intent for its host.
    Notify,
    RollCall,
    Query,
    Publish,
    Enrol,
    /// What tasks print, as it comes.
    Output,
    /// Says that a report or a command was stored.
    Stored,
    Bookmark,
    /// Releases and snapshots.
    Object,
    Lease,
}

impl Topic {
    fn word(self) -> &'static str {
        match self {
            Self::Log => "log",
            Self::Report => "reports",
            Self::Heartbeat => "heartbeats",
            Self::Command => "commands",
            Self::Intent => "intents",
            Self::Notify => "notify",
            Self::RollCall => "roll",
            Self::Query => "query",
            Self::Publish => "publish",
            Self::Enrol => "enrol",
            Self::Output => "output",
            Self::Stored => "stored",
            Self::Bookmark => "bookmarks",
            Self::Object => "objects",
            Self::Lease => "lease",
        }
    }

    pub fn subject(self, fleet: &FleetName, token: &str) -> String {
        format!("nixfleet.{fleet}.{}.{token}", self.word())
    }

    pub fn all(self, fleet: &FleetName) -> String {
        self.subject(fleet, "*")
    }

    pub fn stream(self, fleet: &FleetName) -> String {
        format!("nixfleet-{}-{fleet}", self.word())
    }
}

/// Where nats-server tells a client which account it is in.
pub(crate) const OWN_ACCOUNT: &str = "$SYS.REQ.USER.INFO";

pub(crate) fn roll_call(fleet: &FleetName) -> String {
    Topic::RollCall.subject(fleet, "call")
}

/// Asks for the last intent of one host. The host is in the subject, so an import confines it.
pub(crate) fn last_intent(fleet: &FleetName, token: &str) -> String {
    let (stream, subject) = (Topic::Intent.stream(fleet), Topic::Intent.subject(fleet, token));
    format!("$JS.API.DIRECT.GET.{stream}.{subject}")
}

pub(crate) fn token_of(subject: &str) -> &str {
    subject.rsplit('.').next().unwrap_or(subject)
}

/// Writes each dot as a tilde: a dot would split the token, and no host name holds a tilde.
pub(crate) fn host_token(host: &HostName) -> String {
    host.as_str().replace('.', "~")
}

pub(crate) fn host_of(subject: &str) -> Option<HostName> {
    token_of(subject).replace('~', ".").parse().ok()
}

/// The key as a NATS user: base32 of a type byte, the key and a CRC-16. It is also an operator's
/// token. The `nkeys` crate can only derive this from a private key.
pub(crate) fn nkey(key: &SshKey) -> String {
    const USER: u8 = 20 << 3;
    let mut bytes = [&[USER][..], key.as_bytes()].concat();
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
    let crc = bytes.iter().fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(*byte) << 8, shift));
    bytes.extend(crc.to_le_bytes());
    BASE32_NOPAD.encode(&bytes)
}

/// Decodes the operator's key from the last token of a subject.
pub(crate) fn key_of(subject: &str) -> Option<SshKey> {
    let bytes = BASE32_NOPAD.decode(token_of(subject).as_bytes()).ok()?;
    Some(SshKey::from_bytes(*bytes.get(1..)?.first_chunk()?))
}

#[cfg(test)]
mod tests {
    use nixfleet_proto::Identity;

    use super::*;

    #[test]
    fn a_host_name_is_one_token_and_comes_back_whole() {
        for name in ["web.01.example.com", "Web-01", "a_b", "a..b."] {
            let host = name.parse().unwrap();
            let subject = Topic::Report.subject(&FleetName::default(), &host_token(&host));
            assert_eq!(subject.split('.').count(), 4);
            assert_eq!(host_of(&subject), Some(host));
        }
    }

    #[test]
    fn an_ssh_key_is_the_nkey_of_the_same_seed() {
        for seed in (0..=255).step_by(17).map(|byte| [byte; 32]) {
            let pair = nkeys::KeyPair::new_from_raw(nkeys::KeyPairType::User, seed).unwrap();
            let key = Identity::from_seed(&seed).public();
            assert_eq!(nkey(&key), pair.public_key());
            assert_eq!(key_of(&pair.public_key()), Some(key));
        }
    }
}
