//! The schema, as far as it is needed without decoding. The build writes a `SHAPE` for each message into [`field`].

/// For each message a module, and in it the number of each field under that field's name.
#[allow(dead_code, unused_imports)]
pub mod field {
    include!(concat!(env!("OUT_DIR"), "/fields.rs"));
}

/// The fields of a message.
pub type Shape = &'static [Rule];

#[derive(Debug)]
pub struct Rule {
    pub number: u32,
    pub name: &'static str,
    pub content: Content,
    pub repeated: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Content {
    Flag,
    Number32,
    Number64,
    Fixed(prost::encoding::WireType),
    Text,
    Bytes,
    Message(Shape),
    /// One entry of a map from text to text.
    Entry,
}

/// The shape of the message in field `number`. It is empty if the schema does not have one there.
pub fn nested(shape: Shape, number: u32) -> Shape {
    match shape.iter().find(|rule| rule.number == number) {
        Some(Rule { content: Content::Message(nested), .. }) => nested,
        _ => &[],
    }
}
