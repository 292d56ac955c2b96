//! Mutual TLS, through rustls.

use std::sync::Arc;
use std::{fmt, io};

use futures_io::{AsyncRead, AsyncWrite};
use futures_rustls::pki_types::pem::PemObject;
use futures_rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use futures_rustls::rustls::server::WebPkiClientVerifier;
use futures_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto};
use futures_rustls::{TlsAcceptor, TlsConnector};

use crate::error::Error;

/// One side's certificate and key, and the authorities whose certificates it accepts. Both sides
/// must present one. Only TLS 1.3 is spoken.
#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

fn bad<E: fmt::Display>(what: &'static str) -> impl Fn(E) -> Error {
    move |error| io::Error::new(io::ErrorKind::InvalidInput, format!("bad TLS {what}: {error}")).into()
}

fn certificates(pem: &[u8], what: &'static str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(bad(what))?;
    if found.is_empty() { Err(bad(what)("it holds no PEM certificate")) } else { Ok(found) }
}

impl Tls {
    /// Reads this side's certificate chain, its private key, and the authorities' certificates.
    ///
    /// # Errors
    /// One of them is not valid PEM, or the key does not go with the certificate.
    pub fn from_pem(chain: &[u8], key: &[u8], authorities: &[u8]) -> Result<Self, Error> {
        let (chain, key) =
            (certificates(chain, "certificate chain")?, PrivateKeyDer::from_pem_slice(key).map_err(bad("key"))?);
        let mut roots = RootCertStore::empty();
        certificates(authorities, "authority")?
            .into_iter()
            .try_for_each(|authority| roots.add(authority))
            .map_err(bad("authority"))?;
        let (roots, provider) = (Arc::new(roots), Arc::new(crypto::aws_lc_rs::default_provider()));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(bad("authority"))?;
        let versions = [&futures_rustls::rustls::version::TLS13];
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(bad("version"))?;
        let server =
            ServerConfig::builder_with_provider(provider).with_protocol_versions(&versions).map_err(bad("version"))?;
        let client = client
            .with_root_certificates(roots)
            .with_client_auth_cert(chain.clone(), key.clone_key())
            .map_err(bad("key"))?;
        let server = server.with_client_cert_verifier(verifier).with_single_cert(chain, key).map_err(bad("key"))?;
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }

    /// Secures a stream as its client. The server's certificate must be for `name`.
    ///
    /// # Errors
    /// The name is not valid, or the TLS handshake fails.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        name: &str,
        stream: S,
    ) -> Result<impl AsyncRead + AsyncWrite + use<S>, Error> {
        let name = ServerName::try_from(name.to_owned()).map_err(bad("server name"))?;
        Ok(self.connector.connect(name, stream).await?)
    }

    /// Secures a stream as its server.
    ///
    /// # Errors
    /// The TLS handshake fails.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
    ) -> Result<impl AsyncRead + AsyncWrite + use<S>, Error> {
        Ok(self.acceptor.accept(stream).await?)
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

#[cfg(udi_linux)]
mod over_tcp {
    use std::net::SocketAddr;

    use super::Tls;
    use crate::error::Error;
    use crate::network::link::Stream;
    use crate::network::tcp::TcpStream;
    use crate::network::{Link, Options, TcpListener};
    use crate::runtime::timeout;
    use crate::typed::{End, OpsVector};

    impl Options {
        /// Connects to a [`TcpListener`] whose certificate is for `name`. Linux only.
        ///
        /// # Errors
        /// Either side refuses the other's certificate, or as for [`connect_tcp`](Self::connect_tcp).
        pub async fn connect_tls<V: OpsVector>(
            &self,
            address: SocketAddr,
            name: &str,
            tls: &Tls,
        ) -> Result<(End<V>, Link), Error> {
            let connect = async { tls.connect(name, TcpStream::connect(address, self).await?).await };
            self.link(timeout(self.handshake_timeout, connect).await??).await
        }

        /// Listens on any address, for clients with a certificate from one of the authorities. Linux only.
        ///
        /// # Errors
        /// The address cannot be bound.
        pub fn listen_tls<V: OpsVector>(&self, address: SocketAddr, tls: &Tls) -> Result<TcpListener<V>, Error> {
            let acceptor = tls.acceptor.clone();
            self.listen_wrapped(
                address,
                Box::new(move |stream| {
                    let accept = acceptor.accept(stream);
                    Box::pin(async { Ok(Box::pin(accept.await?) as Stream) })
                }),
            )
        }
    }
}
