//! Compiles the private `.proto` files, which import the public ones from `neap-proto`.

use std::{env, error::Error, fs, path::Path};

#[allow(clippy::disallowed_methods, reason = "it is no part of a node")]
fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let public = env::var("DEP_NEAP_PROTO_INCLUDE")?;
    let mut compiler = protox::Compiler::new(["proto", &public])?;
    compiler.include_source_info(true).include_imports(true).open_files([
        "store.proto",
        "log.proto",
        "peer.proto",
    ])?;
    fs::write(
        Path::new(&env::var("OUT_DIR")?).join("descriptor.bin"),
        compiler.encode_file_descriptor_set(),
    )?;
    tonic_prost_build::configure()
        .bytes(".")
        .extern_path(".neap.v1", "::neap_proto::v1")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
