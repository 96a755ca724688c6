//! The decisions of the nixfleet agent, as a pure state machine.
