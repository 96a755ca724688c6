//! The HTTP side of the reconciler. It serves the binaries, and is no library for outside use.
