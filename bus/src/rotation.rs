//! Which server to try next.
//!
//! A server that is cut off from its cluster takes logins like any other, and costs a timeout.
//! Chance could pick it again and again, and so would the library, which prefers the servers that
//! never failed it. So every client takes the servers in turn.

use std::sync::{Arc, Mutex};

use async_nats::ServerAddr;

/// Clones share the turn.
#[derive(Debug, Clone, Default)]
pub(crate) struct ServerRotation(Arc<Mutex<Option<ServerAddr>>>);

impl ServerRotation {
    /// The servers, from the one whose turn it is. The first turn is that after `current`.
    pub fn next(
        &self,
        mut servers: Vec<ServerAddr>,
        current: Option<&ServerAddr>,
    ) -> Vec<ServerAddr> {
        let mut last = self.0.lock().expect("nothing panics under this lock");
        let position = servers.iter().position(|it| Some(it) == last.as_ref().or(current));
        servers.rotate_left(position.map_or(0, |index| index + 1));
        *last = servers.first().cloned();
        servers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_server_has_its_turn_after_the_current_one() {
        let rotation = ServerRotation::default();
        let servers = ["a", "b", "c"].map(|name| name.parse::<ServerAddr>().unwrap());
        let first = |()| rotation.next(servers.to_vec(), Some(&servers[1]))[0].host().to_owned();
        assert_eq!([(); 4].map(first), ["c", "a", "b", "c"]);
        assert!(rotation.next(Vec::new(), None).is_empty());
    }
}
