//! Certificates, for both sides.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{
    ClientConfig, DigitallySignedStruct, NamedGroup, RootCertStore, ServerConfig, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsConnector};

use crate::config::{Protocol, ServerTls, Upstream};

const MAX_FILE_SIZE: u64 = 4 << 20;

/// How to reach one upstream over TLS.
#[derive(Clone)]
pub struct Connectors {
    pub usual: TlsConnector,
    /// For a request that only HTTP/1.1 can carry.
    pub http1: TlsConnector,
    pub server_name: Option<ServerName<'static>>,
}

fn provider() -> Arc<crypto::CryptoProvider> {
    let provider = crypto::aws_lc_rs::default_provider();
    // The first random number takes some 60 ms to seed, which would hold up a worker's first handshake.
    let _ = provider.secure_random.fill(&mut [0]);
    Arc::new(provider)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = crate::text::read(path, MAX_FILE_SIZE)?;
    let found = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{} holds no PEM certificate", path.display()))
}

/// A certificate's chain and its key. `table` is where they are named, for an error.
fn identity(
    table: &str,
    cert: &Path,
    key: &Path,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), String> {
    let chain = certificates(cert).map_err(|why| format!("{table}.cert: {why}"))?;
    let text =
        crate::text::read(key, MAX_FILE_SIZE).map_err(|why| format!("{table}.key: {why}"))?;
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| {
        format!(
            "{table}.key: {} holds no unencrypted PEM private key",
            key.display()
        )
    })?;
    Ok((chain, key))
}

fn mismatch(table: &str, error: rustls::Error) -> String {
    format!("{table}: the key and the certificate do not work together: {error}")
}

/// Accepts only clients with a certificate from an authority in the file `ca`.
fn client_verifier(ca: &Path) -> Result<Arc<dyn ClientCertVerifier>, String> {
    let builder = WebPkiClientVerifier::builder_with_provider(roots(Some(ca))?.into(), provider());
    builder.build().map_err(|error| error.to_string())
}

/// The listener's side of a handshake.
///
/// rustls picks P-384 from any client that lists it and has no post-quantum group. Such a client has
/// sent its key for X25519 or P-256, so that costs a round trip and a far slower key exchange.
/// So P-384 is only for a client that has nothing else.
#[derive(Clone)]
pub struct Acceptor {
    usual: Arc<ServerConfig>,
    with_p384: Arc<ServerConfig>,
}

impl Acceptor {
    pub(crate) async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let start = LazyConfigAcceptor::new(Default::default(), stream).await?;
        let usual_groups = &self.usual.crypto_provider().kx_groups;
        let is_usual = |group: &NamedGroup| usual_groups.iter().any(|ours| ours.name() == *group);
        let hello = start.client_hello();
        let config = match hello.named_groups() {
            Some(groups) if !groups.iter().any(is_usual) => &self.with_p384,
            _ => &self.usual,
        };
        start.into_stream(config.clone()).await
    }
}

pub fn acceptor(files: &ServerTls) -> Result<Acceptor, String> {
    let (chain, key) = identity("server.tls", &files.cert, &files.key)?;
    let clients = match &files.client_ca {
        Some(ca) => client_verifier(ca).map_err(|why| format!("server.tls.client_ca: {why}"))?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let config = |provider| -> Result<_, String> {
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(clients.clone())
                    .with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(|error| mismatch("server.tls", error))?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        Ok(Arc::new(config))
    };
    let mut usual = Arc::unwrap_or_clone(provider());
    usual
        .kx_groups
        .retain(|group| group.name() != NamedGroup::secp384r1);
    Ok(Acceptor {
        usual: config(Arc::new(usual))?,
        with_p384: config(provider())?,
    })
}

/// `None` if none of the upstream's URLs is https.
pub fn connectors(name: &str, upstream: &Upstream) -> Result<Option<Connectors>, String> {
    if !upstream.url.0.iter().any(|endpoint| endpoint.tls) {
        return Ok(None);
    }
    let settings = upstream.tls.clone().unwrap_or_default();
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = if settings.verify {
        let roots = roots(settings.ca.as_deref())
            .map_err(|why| format!("upstream.{name}.tls.ca: {why}"))?;
        builder.with_root_certificates(roots)
    } else {
        let anyone = AnyCertificate(provider().signature_verification_algorithms);
        builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(anyone))
    };
    let config = match (&settings.cert, &settings.key) {
        (Some(cert), Some(key)) => {
            let table = format!("upstream.{name}.tls");
            let (chain, key) = identity(&table, cert, key)?;
            let config = builder.with_client_auth_cert(chain, key);
            config.map_err(|error| mismatch(&table, error))?
        }
        _ => builder.with_no_client_auth(),
    };
    let offering = |protocols: &[&str]| {
        let mut config = config.clone();
        config.alpn_protocols = protocols.iter().map(|&protocol| protocol.into()).collect();
        TlsConnector::from(Arc::new(config))
    };
    let server_name = settings.server_name.map(ServerName::try_from).transpose();
    Ok(Some(Connectors {
        usual: offering(match upstream.protocol {
            Protocol::Auto => &["h2", "http/1.1"],
            Protocol::Http1 => &["http/1.1"],
            Protocol::Http2 => &["h2"],
        }),
        http1: offering(&["http/1.1"]),
        server_name: server_name
            .map_err(|_| format!("upstream.{name}.tls.server_name: it is not a host name"))?,
    }))
}

fn roots(private: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(private.map_or_else(
        || Ok(rustls_native_certs::load_native_certs().certs),
        certificates,
    )?);
    match private {
        _ if !roots.is_empty() => Ok(roots),
        Some(path) => Err(format!("{} holds no usable CA certificate", path.display())),
        None => Err(
            "this system has no trusted certificates; install them, or name a file of them here"
                .into(),
        ),
    }
}

/// For `verify = false`: the handshake must be signed by the certificate shown, but anyone may have issued that.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        crypto::verify_tls12_signature(message, cert, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        crypto::verify_tls13_signature(message, cert, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
