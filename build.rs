//! Generates the wire messages, and the names and shapes of their fields. `protox` parses the schemas, so the build
//! needs no `protoc`.

use std::error::Error;
use std::fmt::{self, Write};
use std::path::PathBuf;

use protox::prost_reflect::{FieldDescriptor, Kind, MessageDescriptor};

/// The schemas of what travels on the link.
const ON_THE_LINK: [&str; 3] = ["aether.proto", "extension.proto", NEVER_DECODED];
const NEVER_DECODED: &str = "envelope.proto";
/// Rare, and large.
const BOXED: [&str; 3] = [
    ".aether.v1.ProxyHttpRequest.checked_access",
    ".aether.v1.SendMessage.checked_access",
    ".aether.v1.SendMessage.authority_continuation",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut schemas = Vec::new();
    for entry in std::fs::read_dir("proto")? {
        schemas.push(entry?.path());
    }
    schemas.retain(|path| path.extension().is_some_and(|extension| extension == "proto"));
    schemas.sort();
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).include_imports(true).open_files(schemas)?;

    let mut fields = String::new();
    for message in compiler.descriptor_pool().all_messages() {
        if ON_THE_LINK.contains(&message.parent_file().name()) && !message.is_map_entry() {
            write_fields(&mut fields, &message)?;
        }
    }
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("fields.rs"), fields)?;

    let mut decoded = compiler.file_descriptor_set();
    decoded.file.retain(|file| file.name() != NEVER_DECODED);
    let mut config = prost_build::Config::new();
    for field in BOXED {
        config.boxed(field);
    }
    config.bytes(["."]).compile_fds(decoded)?;
    Ok(())
}

/// Writes one module of `wire::field`.
fn write_fields(out: &mut String, message: &MessageDescriptor) -> fmt::Result {
    assert!(message.fields().len() <= 64, "the checker keeps one bit for each field of {}", message.name());
    writeln!(out, "pub mod {} {{", snake_case(message.name()))?;
    writeln!(out, "use crate::wire::shape::{{Content, Rule, Shape}};")?;
    for field in message.fields() {
        writeln!(out, "pub const {}: u32 = {};", field.name().to_uppercase(), field.number())?;
    }
    writeln!(out, "pub const SHAPE: Shape = &[")?;
    for field in message.fields() {
        writeln!(
            out,
            "Rule {{ number: {}, name: {:?}, content: Content::{}, repeated: {} }},",
            field.number(),
            field.name(),
            content(&field),
            field.is_list() || field.is_map(),
        )?;
    }
    writeln!(out, "];\n}}")
}

fn content(field: &FieldDescriptor) -> String {
    match field.kind() {
        Kind::Bool => "Flag".into(),
        Kind::Int32 | Kind::Uint32 | Kind::Sint32 | Kind::Enum(_) => "Number32".into(),
        Kind::Int64 | Kind::Uint64 | Kind::Sint64 => "Number64".into(),
        Kind::Float | Kind::Fixed32 | Kind::Sfixed32 => "Fixed(prost::encoding::WireType::ThirtyTwoBit)".into(),
        Kind::Double | Kind::Fixed64 | Kind::Sfixed64 => "Fixed(prost::encoding::WireType::SixtyFourBit)".into(),
        Kind::String => "Text".into(),
        Kind::Bytes => "Bytes".into(),
        Kind::Message(entry) if entry.is_map_entry() || entry.name() == "MapEntry" => "Entry".into(),
        Kind::Message(message) => format!("Message(super::{}::SHAPE)", snake_case(message.name())),
    }
}

/// `KVOperation` becomes `kv_operation`.
fn snake_case(name: &str) -> String {
    let mut snake = String::new();
    for (index, letter) in name.char_indices() {
        let starts_word = letter.is_uppercase() && name[index + 1..].starts_with(char::is_lowercase);
        if starts_word && index > 0 {
            snake.push('_');
        }
        snake.push(letter.to_ascii_lowercase());
    }
    snake
}
