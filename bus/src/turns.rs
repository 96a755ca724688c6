//! Which server a new connection tries first.
//!
//! One that is cut off from its cluster takes logins like any other, and costs a timeout. Chance
//! could pick it again and again, until a healthy host has no time left to confirm.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use crate::Login;

/// Clones share the turn.
#[derive(Debug, Clone)]
pub(crate) struct Turns {
    logins: Arc<[Login]>,
    taken: Arc<AtomicUsize>,
}

impl Turns {
    pub fn new(login: &Login) -> Self {
        Self { logins: login.for_each_server().into(), taken: Arc::default() }
    }

    pub fn next(&self) -> &Login {
        &self.logins[self.taken.fetch_add(1, Ordering::Relaxed) % self.logins.len()]
    }
}
