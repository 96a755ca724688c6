//! `nixfleet plan`: what a rollout would do, with no server.
