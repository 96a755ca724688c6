//! Downloads before the host's turn. They change neither what runs nor the oldest seal accepted.

use nixfleet_proto::{Closure, Text, intent::Position, report::Downloaded};

use crate::{
    Machine, Operation, OperationId, OperationKind, Outcome,
    admission::Denial,
    report::{DETAIL_BYTES, brief},
};

/// A download that is running.
#[derive(Debug)]
pub(crate) struct Prefetch {
    id: Position,
    operation: Operation,
}

impl Machine {
    pub(crate) fn download_ahead(&mut self) {
        if self.is_busy() || self.state.candidate.is_some() || self.ahead.is_some() {
            return;
        }
        let Some(download) = self.download.take() else { return };
        let id = download.id;
        if self.state.downloaded.as_ref().is_some_and(|ended| ended.id == id) {
            return;
        }
        let failure = match self.verify(&download.proof) {
            Ok(_) if self.world.held => Text::new(nixfleet_proto::report::Decline::Held),
            Ok(verified) => {
                let closure = verified.leaf().target_closure.clone();
                self.state.ahead = Some(closure.clone());
                let operation =
                    self.run(OperationKind::Fetch, closure, false, &verified.seal().policy);
                self.ahead = Some(Prefetch { id, operation });
                return;
            }
            Err(Denial::Refused(reason)) => reason,
            Err(Denial::Declined(decline)) => Text::new(decline),
        };
        self.state.downloaded = Some(Downloaded { id, failure: Some(failure) });
    }

    /// Returns the running download if it is of `closure`, and abandons any other download.
    pub(crate) fn join_download(&mut self, closure: &Closure) -> Option<Operation> {
        if let Some(Prefetch { id, .. }) = self.ahead.take_if(|it| it.operation.closure != *closure)
        {
            let failure = Some("it gave way to an order".into());
            self.state.downloaded = Some(Downloaded { id, failure });
        }
        self.ahead.as_ref().map(|ahead| ahead.operation.clone())
    }

    pub(crate) fn download_finished(&mut self, operation: OperationId, outcome: &Outcome) {
        let Some(Prefetch { id, .. }) = self.ahead.take_if(|it| it.operation.id == operation)
        else {
            return;
        };
        let failure = match outcome {
            Outcome::Done { .. } => None,
            Outcome::Busy(detail)
            | Outcome::NeedsReboot(detail)
            | Outcome::Failed { detail, .. } => Some(brief(detail, DETAIL_BYTES)),
        };
        self.state.downloaded = Some(Downloaded { id, failure });
    }
}
