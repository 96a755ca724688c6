//! The NATS side of nixfleet: subjects, streams, accounts and the local server.
