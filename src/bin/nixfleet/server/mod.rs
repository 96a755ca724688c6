//! The commands that run the bus and the reconciler, and feed them.
