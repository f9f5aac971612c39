//! Compiles the private `.proto` files, which import the public ones from `neap-proto`.

use std::{env, error::Error};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let public = env::var("DEP_NEAP_PROTO_INCLUDE")?;
    let files = protox::compile(["store.proto", "log.proto", "peer.proto"], ["proto", &public])?;
    tonic_prost_build::configure()
        .bytes(".")
        .extern_path(".neap.v1", "::neap_proto::v1")
        .compile_fds(files)?;
    Ok(())
}
