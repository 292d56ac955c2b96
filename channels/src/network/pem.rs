//! Reading certificates and keys, with errors that name the usual mistakes.

use std::{fmt, io};

use futures_rustls::pki_types::pem::{self, PemObject};
use futures_rustls::pki_types::{CertificateDer, PrivateKeyDer};
use futures_rustls::rustls::crypto::CryptoProvider;
use futures_rustls::rustls::sign::CertifiedKey;
use futures_rustls::rustls::{self, RootCertStore};

use crate::error::Error;

/// Makes an error about `what` of any cause.
pub(super) fn bad<E: fmt::Display>(what: &'static str) -> impl Fn(E) -> Error {
    move |error| io::Error::new(io::ErrorKind::InvalidInput, format!("bad TLS {what}: {error}")).into()
}

/// The text without byte-order marks. One would hide the block that it comes before, and a bundle
/// may have one for each file that went into it.
fn unmarked(pem: &[u8]) -> String {
    String::from_utf8_lossy(pem).replace('\u{feff}', "")
}

fn certificates(pem: &[u8], what: &'static str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(unmarked(pem).as_bytes()).collect();
    let found = found.map_err(bad(what))?;
    if found.is_empty() { Err(bad(what)("it holds no PEM certificate")) } else { Ok(found) }
}

fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>, Error> {
    let text = unmarked(pem);
    let is_encrypted = ["BEGIN ENCRYPTED PRIVATE KEY", "Proc-Type: 4,ENCRYPTED"].iter().any(|sign| text.contains(sign));
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        _ if is_encrypted => bad("key")("it is encrypted; `openssl pkey -in FILE` decrypts it"),
        pem::Error::NoItemsFound => bad("key")("it holds no PEM private key"),
        error => bad("key")(error),
    })
}

pub(super) fn authorities(pem: &[u8]) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for authority in certificates(pem, "authority")? {
        roots.add(authority).map_err(bad("authority"))?;
    }
    Ok(roots)
}

/// A chain, and the key of its first certificate.
pub(super) fn identity(chain: &[u8], key: &[u8], provider: &CryptoProvider) -> Result<CertifiedKey, Error> {
    const CHAIN: &str = "certificate chain";
    let chain = certificates(chain, CHAIN)?;
    let key = provider.key_provider.load_private_key(private_key(key)?).map_err(bad("key"))?;
    let check =
        |certificate: &CertificateDer<'static>| CertifiedKey::new(vec![certificate.clone()], key.clone()).keys_match();
    match check(&chain[0]) {
        Ok(()) => Ok(CertifiedKey::new(chain, key)),
        Err(_) if chain.iter().any(|certificate| check(certificate).is_ok()) => {
            Err(bad(CHAIN)("it is in the wrong order; this side's own certificate must come first"))
        }
        Err(rustls::Error::InconsistentKeys(_)) => Err(bad("key")("it goes with no certificate of the chain")),
        // rustls passes this one on from its parser, as an opaque error.
        Err(error) if error.to_string().contains("UnsupportedCertVersion") => {
            Err(bad(CHAIN)("its certificate is of version 1 or 2; make one of version 3, with a `subjectAltName`"))
        }
        Err(error) => Err(bad(CHAIN)(error)),
    }
}
