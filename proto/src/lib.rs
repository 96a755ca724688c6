//! The vocabulary of nixfleet: names, keys and the [fleet file](fleet).
//!
//! Nothing here does I/O or reads a clock, and every name is checked once, where it is parsed.
//!
//! What these pages show keeps working in every later release. The crate also holds the types of
//! nixfleet's messages, answers and log. They are hidden, as they gain fields and variants from
//! release to release: what is promised of them is their JSON, which `docs/formats.md` describes.

pub mod fleet;
pub mod time;

mod digest;
mod keys;
mod names;
mod selector;
mod signed;
mod states;
mod text;
mod version;

#[doc(hidden)]
pub mod access;
#[doc(hidden)]
pub mod audit;
#[doc(hidden)]
pub mod capability;
#[doc(hidden)]
pub mod command;
#[doc(hidden)]
pub mod intent;
#[doc(hidden)]
pub mod log;
#[doc(hidden)]
pub mod merkle;
#[doc(hidden)]
pub mod plan;
#[doc(hidden)]
pub mod probe;
#[doc(hidden)]
pub mod report;
#[doc(hidden)]
pub mod runs;
#[doc(hidden)]
pub mod seal;
#[doc(hidden)]
pub mod view;
#[doc(hidden)]
pub mod window;

pub use digest::Digest;
pub use keys::{KeyError, Signature, SshKey};
pub use names::{
    ChannelName, ChannelRef, Closure, FleetName, HostName, NameError, OperatorName, RolloutId,
};
pub use text::Text;

#[doc(hidden)]
pub use self::{
    keys::{Identity, Signer},
    names::Attempt,
    selector::Selector,
    signed::{BadSignature, Signable, Signed},
    states::{AnyState, HostState, RolloutState},
    version::Version,
};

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
