//! Checking, signing and verifying.
