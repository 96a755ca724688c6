//! Whole fleets, driven as an operator would.

mod channels;
mod command_line;
mod demo;
mod doctor;
mod etcd;
mod machines;
mod nixos;
mod pacing;
mod queries;
mod reboots;
mod recovery;
mod steering;
mod waiting;
