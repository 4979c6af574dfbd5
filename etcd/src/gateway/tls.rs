//! Certificates and keys, from PEM files.

use crate::{Error, Result};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{AlertDescription, CertificateError, ClientConfig, InconsistentKeys, RootCertStore};
use std::fmt::Display;
use std::io;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

const KEY_KINDS: &str = "RSA of 2048 bits or more, ECDSA on P-256 or P-384, or Ed25519";

#[derive(Clone, Debug, Default)]
pub struct Certificates {
    /// Whom to trust, in place of the system's authorities.
    pub authority: Option<PathBuf>,
    /// The client's certificate and its key.
    pub client: Option<(PathBuf, PathBuf)>,
}

/// The source of each new connection's TLS settings.
pub struct Tls {
    files: Certificates,
    /// The system's authorities, which are slow to read. Empty if a file names others.
    system: Arc<RootCertStore>,
    /// What the files held at first.
    first: Arc<ClientConfig>,
}

impl Tls {
    pub fn new(files: &Certificates) -> Result<Self> {
        // The program may change its directory before the files are read again.
        let fix = |file: &PathBuf| path::absolute(file).unwrap_or_else(|_| file.clone());
        let files = Certificates {
            authority: files.authority.as_ref().map(fix),
            client: files.client.as_ref().map(|(certificate, key)| (fix(certificate), fix(key))),
        };
        let mut system = RootCertStore::empty();
        if files.authority.is_none() {
            system.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let system = Arc::new(system);
        Ok(Self { first: files.load(&system)?, files, system })
    }

    /// Reads the files again, since certificates are renewed in place. If that fails, as it does
    /// halfway through a renewal or after the program has dropped privileges, the first ones serve.
    pub fn config(&self) -> Arc<ClientConfig> {
        let fresh = self.files.any().then(|| self.files.load(&self.system).ok());
        fresh.flatten().unwrap_or_else(|| self.first.clone())
    }
}

impl Certificates {
    pub fn any(&self) -> bool {
        self.authority.is_some() || self.client.is_some()
    }

    fn load(&self, system: &Arc<RootCertStore>) -> Result<Arc<ClientConfig>> {
        let mut roots = system.clone();
        if let Some(path) = &self.authority {
            for certificate in chain(path)? {
                let malformed = |_| unusable("certificate", path, "it is not valid X.509");
                Arc::make_mut(&mut roots).add(certificate).map_err(malformed)?;
            }
        }
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
        let provider = rustls::crypto::ring::default_provider();
        let keys = provider.key_provider;
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::InvalidArgument(format!("cannot set up TLS: {error}")))?
            .with_root_certificates(roots);
        let Some((certificate, path)) = &self.client else {
            return Ok(config.with_no_client_auth().into());
        };
        let key = PrivateKeyDer::from_pem_file(path).map_err(unreadable("key", path))?;
        let unsupported = |_| unusable("key", path, format_args!("it must be {KEY_KINDS}"));
        let key = keys.load_private_key(key).map_err(unsupported)?;
        let pair = CertifiedKey::new(chain(certificate)?, key);
        // Any other fault is etcd's to judge. It takes X.509 version 1, which rustls cannot parse.
        if pair.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
            let reason = format_args!("it does not go with the key in {path:?}");
            return Err(unusable("certificate", certificate, reason));
        }
        Ok(config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))).into())
    }
}

/// If one side refused the other's certificate, this says why and what to change.
pub fn explain(error: &io::Error) -> Option<String> {
    use AlertDescription::*;
    match error.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidCertificate(fault) => {
            Some(format!("its certificate {}", explain_certificate(fault)))
        }
        rustls::Error::AlertReceived(
            BadCertificate
            | CertificateRequired
            | CertificateExpired
            | CertificateRevoked
            | CertificateUnknown
            | UnknownCA
            | UnsupportedCertificate,
        ) => Some(
            "it wants a valid client certificate from an authority that it trusts; set \
             ETCDCTL_CERT and ETCDCTL_KEY to one"
                .into(),
        ),
        rustls::Error::AlertReceived(HandshakeFailure) => Some(format!(
            "it shares no cipher or kind of key with this client; its key must be {KEY_KINDS}"
        )),
        _ => None,
    }
}

fn explain_certificate(fault: &CertificateError) -> String {
    use CertificateError::*;
    // rustls passes some of its verifier's errors on without a type of its own.
    let is = |name: &str| format!("{fault:?}").contains(name);
    match fault {
        UnknownIssuer => {
            "is from an unknown authority; set ETCDCTL_CACERT to the one that signed it".into()
        }
        Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
            "has expired or is not valid yet; renew it, or correct this host's clock".into()
        }
        NotValidForName | NotValidForNameContext { .. } => {
            "is not valid for this host name or address; use one that its subjectAltName lists"
                .into()
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "is not for servers; issue it with extendedKeyUsage=serverAuth,clientAuth".into()
        }
        _ if is("CaUsedAsEndEntity") => {
            "is an authority's (CA:TRUE), which a server may not use as \
             its own; issue it again with `-addext basicConstraints=CA:FALSE`"
                .into()
        }
        _ if is("UnsupportedCertVersion") => {
            "is of X.509 version 1; issue it again with a subjectAltName".into()
        }
        _ if is("Signature") => format!(
            "has a signature that is wrong or unsupported; check ETCDCTL_CACERT, and sign with \
             SHA-256 or better and with {KEY_KINDS}"
        ),
        _ => format!("is malformed or has an unsupported extension; issue it again ({fault})"),
    }
}

fn chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(unreadable("certificate", path))
}

/// The parser's own messages quote the file, which may be secret.
fn unreadable(what: &str, path: &Path) -> impl FnOnce(pem::Error) -> Error {
    move |error| match error {
        pem::Error::Io(error) => unusable(what, path, error),
        _ => unusable(what, path, format_args!("it holds no unencrypted {what} in PEM format")),
    }
}

fn unusable(what: &str, path: &Path, reason: impl Display) -> Error {
    Error::InvalidArgument(format!("cannot use {path:?} as a {what} for etcd: {reason}"))
}
