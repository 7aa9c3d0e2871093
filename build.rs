//! Generates the wire messages. `protox` parses the schemas, so the build needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut schemas = Vec::new();
    for entry in std::fs::read_dir("proto")? {
        schemas.push(entry?.path());
    }
    schemas.retain(|path| path.extension().is_some_and(|extension| extension == "proto"));
    schemas.sort();
    prost_build::Config::new().bytes(["."]).compile_fds(protox::compile(schemas, ["proto"])?)?;
    Ok(())
}
