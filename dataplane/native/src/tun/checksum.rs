//! The Internet checksum (RFC 1071).

/// The folded one's-complement sum of `bytes` and `initial`, not yet inverted.
pub fn sum(bytes: &[u8], initial: u32) -> u16 {
    // Byte order does not matter to this sum, so add native words, which the compiler vectorises.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let total: u64 = words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum();
    let native = fold(total + u64::from(u32::from_ne_bytes(last)));
    fold(u64::from(u16::from_be(native)) + u64::from(initial))
}

fn fold(mut total: u64) -> u16 {
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}
