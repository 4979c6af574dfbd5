//! A throwaway authority, and what it has signed.

use super::{found, run};
use crate::Scratch;
use std::process::Command;

/// `NAME.crt` and `NAME.key` for `ca`, `server`, `client`, `named` (a client with a common name) and
/// `stranger` (another authority, whose certificate also names this host).
pub struct Certificates(Scratch);

impl Certificates {
    /// `None` if the test is skipped.
    pub fn make() -> Option<Self> {
        const LEAF: &str = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext \
                            extendedKeyUsage=serverAuth,clientAuth -addext subjectAltName=IP:127.0.0.1";
        let scratch = found(&["openssl"]).then(Scratch::new)?;
        for (name, subject, more) in [
            ("ca", "/CN=ca", ""),
            ("stranger", "/CN=stranger", "-addext subjectAltName=IP:127.0.0.1"),
            ("server", "/O=server", LEAF),
            ("client", "/O=client", LEAF),
            ("named", "/CN=named", LEAF),
        ] {
            let args = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
                 -subj {subject} -keyout {name}.key -out {name}.crt {more}"
            );
            run(Command::new("openssl").args(args.split_whitespace()).current_dir(scratch.dir()));
        }
        Some(Self(scratch))
    }

    pub fn file(&self, name: &str) -> String {
        self.0.file(name).display().to_string()
    }
}
