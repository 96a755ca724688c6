//! What needs real systemd, and no reboot. Run `make test-container`.

mod packages;
mod switches;
mod verdicts;
