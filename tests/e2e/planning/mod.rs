//! `nixfleet plan`.
