//! Certificates and keys, from PEM files.

use crate::{Error, Result};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone, Debug, Default)]
pub struct Certificates {
    /// Whom to trust, in place of the system's authorities.
    pub authority: Option<PathBuf>,
    /// The client's certificate and its key.
    pub client: Option<(PathBuf, PathBuf)>,
}

impl Certificates {
    pub fn any(&self) -> bool {
        self.authority.is_some() || self.client.is_some()
    }

    pub fn load(&self) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        if let Some(path) = &self.authority {
            for certificate in chain(path)? {
                roots.add(certificate).map_err(|error| unusable("certificate", path, error))?;
            }
        } else {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::InvalidArgument(format!("cannot set up TLS: {error}")))?
            .with_root_certificates(roots);
        let Some((certificate, path)) = &self.client else {
            return Ok(config.with_no_client_auth().into());
        };
        let key = PrivateKeyDer::from_pem_file(path).map_err(unreadable("key", path))?;
        let config = config.with_client_auth_cert(chain(certificate)?, key).map_err(|error| {
            unusable("certificate", certificate, format_args!("with the key in {path:?}: {error}"))
        })?;
        Ok(config.into())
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
