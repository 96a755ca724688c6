//! The nixfleet service: release sources, the tick loop and the read model.
