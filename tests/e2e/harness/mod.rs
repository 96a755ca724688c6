//! Starts and watches real fleets.
