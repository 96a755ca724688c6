//! Signing through the user's command, for a key in a TPM, an HSM or a key service.

use std::{error::Error as StdError, fs};

use nixfleet_manifests::{Algorithm, Signer};
use nixfleet_proto::Signature;

use crate::{Programs, input::read_file, key::base64, programs::run};

pub(crate) struct SignCommand<'a> {
    pub line: &'a str,
    pub algorithm: Algorithm,
    pub programs: &'a Programs,
}

impl Signer for SignCommand<'_> {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn sign(&self, canonical: &[u8]) -> Result<Signature, Box<dyn StdError + Send + Sync>> {
        let folder = tempfile::tempdir()?;
        let (input, output) = (folder.path().join("input"), folder.path().join("signature"));
        fs::write(&input, canonical)?;
        fs::write(&output, [])?;
        let mut command = self.programs.shell(self.line);
        run(command.env("NIXFLEET_INPUT", &input).env("NIXFLEET_OUTPUT", &output), "--sign-cmd")?;
        let written = read_file(&output, 1 << 20)?;
        let text = || base64(str::from_utf8(&written).ok()?);
        signature(&written).or_else(|| signature(&text()?)).ok_or_else(|| {
            let size = written.len();
            format!("--sign-cmd wrote {size} bytes to $NIXFLEET_OUTPUT; a raw signature has 64")
                .into()
        })
    }
}

/// OpenSSL and most key services give ECDSA signatures in DER.
fn signature(bytes: &[u8]) -> Option<Signature> {
    let der = || Some(p256::ecdsa::Signature::from_der(bytes).ok()?.to_bytes().into());
    bytes.try_into().ok().or_else(der).map(Signature)
}
