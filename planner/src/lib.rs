//! The rollout decisions of nixfleet, with no I/O, clock or randomness.
