//! What holds back the orders of the whole fleet.

use nixfleet_proto::log::Wait;

use crate::State;

/// After the loss of a log, no order is given until an operator has accepted it, and it is known
/// what the hosts did meanwhile.
pub fn check(state: &State) -> Result<(), Wait> {
    match (&state.loss, state.census) {
        (Some(_), _) => Err(Wait::LogLost),
        (None, Some(_)) => Err(Wait::Census),
        (None, None) => Ok(()),
    }
}

/// A host confirms a switch over a new connection, and goes back if it gets none. Reverts go on,
/// as they may rescue a host.
pub fn check_bus(state: &State) -> Result<(), Wait> {
    if state.bus_limit.is_some() { Err(Wait::BusLimit) } else { Ok(()) }
}
