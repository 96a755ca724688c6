//! What packages are made of: the flake, its modules, man pages and completions.

mod manual;
mod modules;
mod tutorial;
