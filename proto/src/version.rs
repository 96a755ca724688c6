//! The version field of a format.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

/// Written as the number `N`. Any other number is refused on reading, so a format from a newer
/// nixfleet is never half understood. Make it a format's first field: it then fails first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Version<const N: u32>;

impl<const N: u32> Serialize for Version<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u32(N)
    }
}

impl<'de, const N: u32> Deserialize<'de> for Version<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u64::deserialize(deserializer)? {
            found if found == u64::from(N) => Ok(Self),
            found => Err(D::Error::custom(format!(
                "format version {found} is unknown to this nixfleet, which reads version {N}; \
                 upgrade nixfleet"
            ))),
        }
    }
}
