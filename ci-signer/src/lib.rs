//! Builds closures, and signs and writes nixfleet releases.
