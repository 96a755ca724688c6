//! The agent in a QEMU guest, with real systemd, Nix, GRUB and reboots. Run `make test-vm`.

mod guest;
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod image;
mod lab;
mod packages;
mod reboots;
mod switches;
