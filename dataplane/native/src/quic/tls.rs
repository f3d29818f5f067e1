//! rustls, configured from PEM.

mod by_name;
mod client_proof;

use super::config::{ClientOptions, ServerOptions};
use by_name::ByName;
use client_proof::ProofOfKey;
use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use std::io;
use std::sync::Arc;

/// Its key exchanges are X25519MLKEM768 and the classical ones.
fn provider() -> Arc<CryptoProvider> {
    use aws_lc_rs::cipher_suite::*;
    // AES-128 first: it is the cheapest for each packet.
    let cipher_suites =
        vec![TLS13_AES_128_GCM_SHA256, TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256];
    Arc::new(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() })
}

fn certificates(pem: &str) -> io::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().map_err(io::Error::other)
}

fn private_key(pem: &str) -> io::Result<PrivateKeyDer<'static>> {
    // The parser's own message can quote the key.
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| io::Error::other("the private key is not PEM"))
}

fn roots(certificates: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates.iter().cloned());
    Arc::new(store)
}

pub fn server_identity(cert: &str, key: &str) -> io::Result<CertifiedKey> {
    CertifiedKey::from_der(certificates(cert)?, private_key(key)?, &provider()).map_err(io::Error::other)
}

pub fn server(options: &ServerOptions) -> io::Result<QuicServerConfig> {
    let verifier: Arc<dyn ClientCertVerifier> = match &options.client_ca {
        Some(pem) => Arc::new(ProofOfKey {
            hints: roots(&certificates(pem)?).subjects(),
            algorithms: provider().signature_verification_algorithms,
        }),
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut identities = vec![server_identity(&options.cert, &options.key)?];
    for alternate in options.alternates.iter().flatten() {
        identities.push(server_identity(&alternate.cert, &alternate.key)?);
    }
    let mut config = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(io::Error::other)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(ByName(identities.into_iter().map(Arc::new).collect())));
    config.alpn_protocols = vec![options.alpn.clone().into_bytes()];
    // A resumed session would skip the check of a client certificate that has since expired.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    config.try_into().map_err(io::Error::other)
}

pub fn client(options: &ClientOptions) -> io::Result<QuicClientConfig> {
    let trusted = options.ca.as_deref().map(certificates).transpose()?;
    let web_pki =
        |trusted: &Vec<_>| WebPkiServerVerifier::builder_with_provider(roots(trusted), provider()).build();
    let web_pki = trusted.as_ref().map(web_pki).transpose().map_err(io::Error::other)?;
    let verifier = Verifier { web_pki, trusted: trusted.unwrap_or_default(), provider: provider() };
    let builder = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match (&options.cert, &options.key) {
        (Some(cert), Some(key)) => {
            // Left unparsed, so that a version 1 certificate is presented here as it is over TCP.
            let key =
                provider().key_provider.load_private_key(private_key(key)?).map_err(io::Error::other)?;
            let identity = CertifiedKey::new(certificates(cert)?, key);
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
        }
        _ => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![options.alpn.clone().into_bytes()];
    config.try_into().map_err(io::Error::other)
}

/// WebPKI, except that a trusted certificate may serve as its own leaf, as OpenSSL allows on the other
/// HTTP versions: `openssl req -x509` marks its self-signed certificates as CAs.
#[derive(Debug)]
struct Verifier {
    /// None accepts any certificate.
    web_pki: Option<Arc<WebPkiServerVerifier>>,
    trusted: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(web_pki) = &self.web_pki else { return Ok(ServerCertVerified::assertion()) };
        match web_pki.verify_server_cert(leaf, intermediates, name, ocsp, now) {
            // WebPKI checks the dates before it gets to this.
            Err(Error::InvalidCertificate(CertificateError::Other(cause)))
                if cause.to_string().contains("CaUsedAsEndEntity") && self.trusted.contains(leaf) =>
            {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, cert, signature, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, cert, signature, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
