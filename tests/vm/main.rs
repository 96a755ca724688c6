//! The agent with real systemd and Nix: in containers, and in virtual machines that also have a
//! real bootloader and reboot. Run `make test-container` and `make test-vm`.

mod cgroup;
mod container;
mod grub;
mod guest;
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod image;
mod lab;
mod systemd_boot;
