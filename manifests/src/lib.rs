//! Resolves fleet files, and projects and verifies nixfleet releases.
