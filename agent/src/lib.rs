//! The host side of nixfleet: activates, probes and reports.
