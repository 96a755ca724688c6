//! The vocabulary of nixfleet: names, plans, states, reports, commands, intents and log entries.
//!
//! Nothing here does I/O or reads a clock. Every message and stored format carries a
//! [`Version`], and every name is checked once, where it is parsed.

pub mod access;
#[doc(hidden)]
pub mod audit;
pub mod command;
mod digest;
pub mod fleet;
pub mod intent;
mod keys;
#[doc(hidden)]
pub mod log;
#[doc(hidden)]
pub mod merkle;
mod names;
pub mod plan;
pub mod probe;
pub mod report;
pub mod runs;
pub mod seal;
mod selector;
mod signed;
mod states;
mod text;
pub mod time;
mod version;
pub mod view;
pub mod window;

pub use digest::Digest;
pub use keys::{Identity, KeyError, Signature, Signer, SshKey};
pub use names::{
    Attempt, ChannelName, ChannelRef, Closure, FleetName, HostName, NameError, OperatorName,
    RolloutId,
};
pub use selector::Selector;
pub use signed::{BadSignature, Signable, Signed};
pub use states::{HostState, RolloutState};
pub use text::Text;
pub use version::Version;

/// Gives a type the serde form of its `Display` and `FromStr`.
macro_rules! serde_as_string {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": "string" })
            }
        }
    };
}
pub(crate) use serde_as_string;
