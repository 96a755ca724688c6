//! The commands that check, sign and verify a fleet, with no server.
