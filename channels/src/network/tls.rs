//! Mutual TLS, through rustls.

use std::fmt;
use std::sync::Arc;

use futures_io::{AsyncRead, AsyncWrite};
use futures_rustls::pki_types::ServerName;
use futures_rustls::rustls::client::Resumption;
use futures_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use futures_rustls::rustls::sign::SingleCertAndKey;
use futures_rustls::rustls::{ClientConfig, ServerConfig, crypto};
use futures_rustls::{TlsAcceptor, TlsConnector};

use super::pem::{self, bad};
use crate::error::Error;

/// One side's certificate and key, and the authorities whose certificates it accepts. Both sides
/// must present one. Only TLS 1.3 is spoken, and sessions are never resumed.
#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    /// Reads this side's certificate chain, its private key, and the authorities' certificates.
    ///
    /// # Errors
    /// One of them is not valid PEM, the key is encrypted, or it does not go with the chain's first certificate.
    pub fn from_pem(chain: &[u8], key: &[u8], authorities: &[u8]) -> Result<Self, Error> {
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let identity = Arc::new(SingleCertAndKey::from(pem::identity(chain, key, &provider)?));
        let roots = Arc::new(pem::authorities(authorities)?);
        let versions = [&futures_rustls::rustls::version::TLS13];
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(bad("version"))?
            .with_root_certificates(roots)
            .with_client_cert_resolver(identity.clone());
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(bad("version"))?
            .with_client_cert_verifier(verifier.build().map_err(bad("authority"))?)
            .with_cert_resolver(identity);
        // A session that is resumed skips the check of certificates, which may have expired since.
        client.resumption = Resumption::disabled();
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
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

    use futures_rustls::pki_types::ServerName;
    use futures_rustls::rustls::CommonState;

    use super::{Tls, bad};
    use crate::error::Error;
    use crate::network::link::Stream;
    use crate::network::listener::{Wrap, bind};
    use crate::network::tcp::TcpStream;
    use crate::network::{Link, Options, Peer, TcpListener};
    use crate::runtime::timeout;
    use crate::typed::{End, OpsVector};

    /// The names in the certificate that the handshake has verified.
    fn verified_names(session: &CommonState) -> Vec<String> {
        let first = session.peer_certificates().and_then(<[_]>::first);
        let Some(Ok(certificate)) = first.map(webpki::EndEntityCert::try_from) else { return Vec::new() };
        certificate.valid_dns_names().chain(certificate.valid_uri_names()).map(Into::into).collect()
    }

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
            let stream = timeout(self.handshake_timeout, TcpStream::connect(address, self)).await??;
            self.secure(stream, address, name, tls).await
        }

        /// As [`connect_tls`](Self::connect_tls), to a `host` such as `"store.example:7000"`. The
        /// certificate must be for that host. Linux only.
        ///
        /// # Errors
        /// As for `connect_tls` and [`connect_tcp_host`](Self::connect_tcp_host).
        pub async fn connect_tls_host<V: OpsVector>(&self, host: &str, tls: &Tls) -> Result<(End<V>, Link), Error> {
            let (stream, address) = self.dial(host).await?;
            let name = host.rsplit_once(':').map_or(host, |(name, _port)| name);
            self.secure(stream, address, name.trim_matches(['[', ']']), tls).await
        }

        async fn secure<V: OpsVector>(
            &self,
            stream: TcpStream,
            address: SocketAddr,
            name: &str,
            tls: &Tls,
        ) -> Result<(End<V>, Link), Error> {
            let name = ServerName::try_from(name.to_owned()).map_err(bad("server name"))?;
            let mut peer = Peer { address, names: Vec::new() };
            let secured = timeout(self.handshake_timeout, tls.connector.connect(name, stream)).await?;
            let stream = secured.map_err(|error| peer.name_in(error.into()))?;
            peer.names = verified_names(stream.get_ref().1);
            self.link_to(stream, peer).await
        }

        /// Listens on any address, for clients with a certificate from one of the authorities. Linux only.
        ///
        /// # Errors
        /// The address cannot be bound.
        pub fn listen_tls<V: OpsVector>(&self, address: SocketAddr, tls: &Tls) -> Result<TcpListener<V>, Error> {
            self.listen_tls_on(bind(address)?, tls)
        }

        /// As [`listen_tls`](Self::listen_tls), on a socket that is listening already, such as one
        /// inherited from systemd. Linux only.
        ///
        /// # Errors
        /// It is not a TCP socket that listens.
        pub fn listen_tls_on<V: OpsVector>(
            &self,
            socket: std::net::TcpListener,
            tls: &Tls,
        ) -> Result<TcpListener<V>, Error> {
            let acceptor = tls.acceptor.clone();
            let wrap: Wrap = Box::new(move |stream| {
                let accept = acceptor.accept(stream);
                Box::pin(async {
                    let stream = accept.await?;
                    let names = verified_names(stream.get_ref().1);
                    Ok((Box::pin(stream) as Stream, names))
                })
            });
            self.listen_wrapped(socket, wrap)
        }
    }
}
