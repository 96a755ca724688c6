//! Reports that never leave the process, and so need no signature.

use nixfleet_proto::{Identity, KeyError, Signature, Signed, Signer, SshKey, report::Report};

#[derive(Debug)]
pub(super) struct NullSigner;

impl Signer for NullSigner {
    fn public(&self) -> SshKey {
        Identity::from_seed(&[0; 32]).public()
    }

    fn sign_raw(&self, _: &[u8]) -> Result<Signature, KeyError> {
        Ok(Signature([0; 64]))
    }
}

/// For forecasts and tests. A reconciler would reject it.
pub fn unsigned(report: Report) -> Signed<Report> {
    Signed::by(report, &NullSigner).expect("nobody always signs")
}
