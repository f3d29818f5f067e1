//! Chooses among a server's certificates by the name that the client asks for (SNI).

use rustls::client::verify_server_name;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use std::sync::Arc;

/// The first that is valid for the name is chosen. If none is, or there is no name, the first of all.
#[derive(Debug)]
pub struct ByName(pub Vec<Arc<CertifiedKey>>);

fn is_valid_for(identity: &CertifiedKey, name: &ServerName) -> bool {
    let leaf = identity.end_entity_cert().and_then(ParsedCertificate::try_from);
    leaf.and_then(|leaf| verify_server_name(&leaf, name)).is_ok()
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().filter(|_| self.0.len() > 1).and_then(|name| name.try_into().ok());
        let named = name.and_then(|name| self.0.iter().find(|identity| is_valid_for(identity, &name)));
        named.or(self.0.first()).cloned()
    }
}
