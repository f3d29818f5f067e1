//! The part of a connection ID that a load balancer reads (draft-ietf-quic-load-balancers).

use aws_lc_rs::cipher::{AES_128, EncryptingKey, UnboundCipherKey};
use napi::bindgen_prelude::Uint8Array;
use napi_derive::napi;
use std::io;

/// The config ID of a server that has no configuration. A balancer routes its packets by their addresses.
pub const UNROUTABLE: u8 = 0b111;
const BLOCK: usize = 16;

#[napi(object, object_to_js = false)]
pub struct QuicLb {
    pub config_id: u8,
    pub server_id: Uint8Array,
    /// For AES-128. Left out, the server ID is in the clear.
    pub key: Option<Uint8Array>,
}

pub fn first_octet(config_id: u8, id_length: usize) -> u8 {
    config_id << 5 | (id_length - 1) as u8
}

pub struct Encoder {
    config_id: u8,
    pub server_id: Vec<u8>,
    key: Option<EncryptingKey>,
}

impl Encoder {
    pub fn new(QuicLb { config_id, server_id, key }: &QuicLb) -> io::Result<Self> {
        if *config_id >= UNROUTABLE || server_id.is_empty() {
            return Err(io::Error::other("QUIC-LB needs a config ID from 0 to 6 and a server ID"));
        }
        let key = key.as_ref().map(|key| UnboundCipherKey::new(&AES_128, key).and_then(EncryptingKey::ecb));
        let key = key.transpose().map_err(|_| io::Error::other("a QUIC-LB key must have 16 bytes"))?;
        Ok(Self { config_id: *config_id, server_id: server_id.to_vec(), key })
    }

    /// Writes `id[..end]`. What is there after the server ID's place becomes the nonce.
    pub fn encode(&self, id: &mut [u8], end: usize) {
        id[0] = first_octet(self.config_id, id.len());
        let text = &mut id[1..end];
        text[..self.server_id.len()].copy_from_slice(&self.server_id);
        match &self.key {
            Some(key) if text.len() == BLOCK => encrypt_block(key, text),
            Some(key) => encrypt_in_four_passes(key, text),
            None => {}
        }
    }
}

fn encrypt_block(key: &EncryptingKey, block: &mut [u8]) {
    key.encrypt(block).expect("it is one whole block");
}

/// A Feistel network. If the length is odd, the two halves share the middle byte, four bits each.
fn encrypt_in_four_passes(key: &EncryptingKey, text: &mut [u8]) {
    let (length, half) = (text.len(), text.len().div_ceil(2));
    let (mut left_mask, mut right_mask) = ([0xff; BLOCK], [0xff; BLOCK]);
    if length % 2 == 1 {
        (left_mask[half - 1], right_mask[0]) = (0xf0, 0x0f);
    }
    let (mut from, mut to) = ((0, left_mask), (length - half, right_mask));
    for pass in 1..=4 {
        let mut block = [0; BLOCK];
        for index in 0..half {
            block[index] = text[from.0 + index] & from.1[index];
        }
        (block[BLOCK - 2], block[BLOCK - 1]) = (length as u8, pass);
        encrypt_block(key, &mut block);
        for index in 0..half {
            text[to.0 + index] ^= block[index] & to.1[index];
        }
        (from, to) = (to, from);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(hex: &str) -> Vec<u8> {
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
    }

    #[test]
    fn ids_match_the_drafts_vectors() {
        let key = Some("8f95f09245765f80256934e50c66207f");
        for (config_id, key, server_id, nonce, expected) in [
            (0, None, "c4605e", "4504cc4f", "07c4605e4504cc4f"),
            // The draft prints the nonce without its leading zero, and the first octet as 20a.
            (1, None, "350d28b420", "03487d970b", "2a350d28b42003487d970b"),
            (0, key, "ed793a", "ee080dbf", "0720b1d07b359d3c"),
            (1, key, "ed793a51d49b8f5fab65", "ee080dbf48", "2fcc381bc74cb4fbad2823a3d1f8fed2"),
            (2, key, "ed793a51d49b8f5f", "ee080dbf48c0d1e5", "504dd2d05a7b0de9b2b9907afb5ecf8cc3"),
            // The draft gives the config ID as 3, but its first octet has 0.
            (0, key, "ed793a51d49b8f5fab", "ee080dbf48c0d1e55d", "125779c9cc86beb3a3a4a3ca96fce4bfe0cdbc"),
        ] {
            let key = key.map(|key| bytes(key).into());
            let encoder =
                Encoder::new(&QuicLb { config_id, server_id: bytes(server_id).into(), key }).unwrap();
            let mut id = [vec![0; 1 + server_id.len() / 2], bytes(nonce)].concat();
            let end = id.len();
            encoder.encode(&mut id, end);
            assert_eq!(id, bytes(expected));
        }
    }
}
