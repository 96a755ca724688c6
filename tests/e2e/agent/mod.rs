//! The agent on a host.
//!
//! Most of these tests play the reconciler themselves, on a real bus: see [`rig::Rig`].

mod command_line;
mod crashes;
mod library;
mod nix_bootloaders;
mod nix_hosts;
pub mod nix_lab;
mod nix_pending_reboots;
mod nix_reboots;
mod nix_specialisations;
mod nix_verdicts;
mod outages;
mod probes;
mod proxy;
mod refusals;
pub mod rig;
mod service;
mod switching;
