//! Which server certificates a client accepts.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use async_nats::ConnectOptions;
use nixfleet_proto::Text;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};

use crate::BusError;

/// More than any bundle of roots.
const MAX_PEM_BYTES: u64 = 4 << 20;

#[derive(Debug, Clone, Default)]
pub(crate) enum Roots {
    /// The machine's root certificates, used if the URL or the server asks for TLS.
    #[default]
    System,
    /// Only the authorities in this file, which is read for each connection.
    File(PathBuf),
    Pinned(Arc<ClientConfig>),
}

impl Roots {
    pub fn file(path: &Path) -> Result<Self, BusError> {
        for certificate in certificates(path)? {
            RootCertStore::empty().add(certificate).map_err(|error| unusable(path, error))?;
        }
        Ok(Self::File(path.to_owned()))
    }

    /// Only the first certificate of this file, whatever its names: for a server that this process
    /// started with that file.
    pub fn pinned(path: &Path) -> Result<Self, BusError> {
        #[allow(deprecated, reason = "it is the provider that the NATS client is built with")]
        let provider = Arc::new(crypto::ring::default_provider());
        let pin = Pin {
            path: path.to_owned(),
            seen: Mutex::new(certificates(path)?[..1].to_vec()),
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().expect("ring has them all");
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(pin));
        Ok(Self::Pinned(Arc::new(builder.with_no_client_auth())))
    }

    /// Sets up TLS. A client that was given a certificate never falls back to plain text.
    pub fn apply(&self, options: ConnectOptions) -> ConnectOptions {
        match self {
            Self::System => options,
            Self::File(path) => options.add_root_certificates(path.clone()).require_tls(true),
            Self::Pinned(config) => {
                options.tls_client_config(ClientConfig::clone(config)).require_tls(true)
            }
        }
    }
}

/// Reads the certificates of a PEM file, and fails if it has none.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, BusError> {
    let file = std::fs::File::open(path).map_err(|error| unusable(path, error))?;
    let found = CertificateDer::pem_reader_iter(std::io::Read::take(file, MAX_PEM_BYTES));
    let found: Vec<_> = found.collect::<Result<_, _>>().map_err(|error| unusable(path, error))?;
    match found.is_empty() {
        true => Err(unusable(
            path,
            "it has no line `-----BEGIN CERTIFICATE-----`; give a PEM file, in UTF-8 with no byte-order mark",
        )),
        false => Ok(found),
    }
}

fn unusable(path: &Path, detail: impl std::fmt::Display) -> BusError {
    BusError::Certificate { path: path.to_owned(), detail: Text::new(detail) }
}

#[derive(Debug)]
struct Pin {
    path: PathBuf,
    /// Every certificate that the file has held: the server shows an old one until it reloads.
    seen: Mutex<Vec<CertificateDer<'static>>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        let current = certificates(&self.path).into_iter().flatten().next();
        if let Some(renewed) = current.filter(|current| !seen.contains(current)) {
            seen.push(renewed);
        }
        match seen.iter().any(|known| known.as_ref() == shown.as_ref()) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
