fn main() {
    napi_build::setup();
    // Has napi-derive describe every `#[napi]` item there. scripts/boundary.js makes boundary.ts from that.
    let folder = std::env::var("OUT_DIR").expect("cargo sets OUT_DIR");
    println!("cargo::rustc-env=NAPI_TYPE_DEF_TMP_FOLDER={folder}");
}
