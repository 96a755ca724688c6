//! TLS for the bus that `up` runs: with a given certificate, or with an authority of its own.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder},
    io::ErrorKind,
    net::SocketAddr,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf, absolute},
};

use anyhow::{Context, bail};
use nixfleet_bus::server::Certificate;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, date_time_ymd,
};

use nixfleet_files::write_atomically;

#[derive(clap::Args)]
#[group(id = "tls")]
pub struct Args {
    /// A name or address by which hosts reach the bus, for the certificate that `up` makes; repeat it for more
    #[arg(long, value_name = "NAME", value_parser = name, conflicts_with = "tls_cert", help_heading = "TLS")]
    tls_name: Vec<String>,
    /// Use this certificate chain, in PEM, in place of one that `up` makes
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = "TLS")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = "TLS")]
    tls_key: Option<PathBuf>,
    /// Use no TLS, even on an address other than loopback
    #[arg(long, conflicts_with_all = ["tls_name", "tls_cert"], help_heading = "TLS")]
    plaintext: bool,
}

impl Args {
    /// `None` means plain text. `dir` is the one that `up` keeps its state in.
    pub fn certificate(
        self,
        listen: SocketAddr,
        dir: &Path,
    ) -> anyhow::Result<Option<Certificate>> {
        if let (Some(chain), Some(key)) = (self.tls_cert, self.tls_key) {
            for file in [&chain, &key] {
                fs::File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
            }
            return Ok(Some(Certificate { chain: absolute(chain)?, key: absolute(key)? }));
        }
        if listen.ip().is_loopback() && self.tls_name.is_empty() {
            return Ok(None);
        }
        if self.plaintext {
            tracing::warn!(
                "the bus on {listen} is not encrypted; keep it on a network that you trust"
            );
            return Ok(None);
        }
        let names: BTreeSet<_> = own_names(listen).chain(self.tls_name).collect();
        let (names, dir) = (Vec::from_iter(names), absolute(dir.join("tls"))?);
        let made = issue(&dir, names.clone());
        let made =
            made.with_context(|| format!("cannot make a certificate in {}", dir.display()))?;
        tracing::info!(
            "the bus has a certificate for {}; give hosts and operators `--ca {}`",
            names.join(", "),
            dir.join("ca.pem").display()
        );
        Ok(Some(made))
    }
}

fn name(text: &str) -> Result<String, &'static str> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.*".contains(c);
    let is_name = (1..=253).contains(&text.len()) && text.chars().all(allowed);
    (is_name || text.parse::<std::net::IpAddr>().is_ok())
        .then(|| text.trim_end_matches('.').to_owned())
        .ok_or("give a DNS name or an IP address, with no scheme or port")
}

fn own_names(listen: SocketAddr) -> impl Iterator<Item = String> {
    let addresses = match listen.ip().is_unspecified() {
        true => if_addrs::get_if_addrs().into_iter().flatten().map(|it| it.ip()).collect(),
        false => vec![listen.ip()],
    };
    let machine = name(&rustix::system::uname().nodename().to_string_lossy()).ok();
    addresses.into_iter().map(|ip| ip.to_string()).chain(machine).chain(["localhost".to_owned()])
}

/// Creates the CA once, and a server certificate at each start, as its names may have changed.
fn issue(dir: &Path, names: Vec<String>) -> anyhow::Result<Certificate> {
    DirBuilder::new().recursive(true).mode(0o755).create(dir)?;
    let (ca_key, ca) = (dir.join("ca.key"), dir.join("ca.pem"));
    let key = match fs::read_to_string(&ca_key) {
        Ok(pem) => KeyPair::from_pem(&pem).context("ca.key is damaged")?,
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
        Err(_) if ca.exists() => bail!(
            "ca.key is missing; restore it, or delete ca.pem too and give every host the new one"
        ),
        Err(_) => {
            let key = KeyPair::generate()?;
            write_atomically(&ca_key, key.serialize_pem(), 0o600)?;
            key
        }
    };
    let mut authority = parameters("nixfleet bus authority", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    if !ca.exists() {
        write_atomically(&ca, authority.self_signed(&key)?.pem(), 0o644)?;
    }

    let mut server = parameters("nixfleet bus", names)?;
    server.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    server.use_authority_key_identifier_extension = true;
    let own_key = KeyPair::generate()?;
    let made = Certificate { chain: dir.join("server.pem"), key: dir.join("server.key") };
    write_atomically(&made.key, own_key.serialize_pem(), 0o600)?;
    write_atomically(
        &made.chain,
        server.signed_by(&own_key, &Issuer::new(authority, key))?.pem(),
        0o644,
    )?;
    Ok(made)
}

/// The certificates never expire. Both keys are in one folder, so an expiry would protect nothing.
/// It would only cut off the fleet one day, and any host whose clock starts in 1970.
fn parameters(common_name: &str, names: Vec<String>) -> anyhow::Result<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters.not_before = date_time_ymd(1970, 1, 1);
    parameters.not_after = date_time_ymd(9999, 12, 31);
    Ok(parameters)
}
