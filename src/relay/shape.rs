//! What a gateway's protobuf reader insists on. It ends the whole stream at a field that it cannot read.
//!
//! Only text, nested messages and packed numbers can be unreadable, so a shape lists just those. Checking by shape
//! allocates nothing, whereas decoding a frame of empty map entries takes over twenty times its size.

use prost::encoding::decode_varint;

use self::Content::{Bulk, Message, Numbers, Text};
use crate::wire::{Malformed, fields};

/// The fields of a message, by number.
pub type Shape = &'static [(u32, Content)];

#[derive(Debug, Clone, Copy)]
pub enum Content {
    Text,
    Numbers,
    Message(Shape),
    /// Any bytes, of any length.
    Bulk,
}

const PAIR: Content = Message(&[(1, Text), (2, Text)]);
const AUTHORIZATION: Content = Message(&[(1, Text), (2, PAIR), (3, Text), (10, RESOLVED)]);
const RESOLVED: Content = Message(&[(1, PAIR), (2, Text), (3, Text), (5, Text)]);
// These two are newer than Aether 0.2.2.
const CHECKED_ACCESS: Content = Message(&[(1, Text), (2, Text), (3, Text), (4, Text), (6, Text)]);
const CONTINUATION: Content = Message(&[(2, Text), (3, Message(&[(1, Text), (2, PAIR), (3, Text)]))]);
#[rustfmt::skip]
const TASK_FILTER: Content = Message(&[
    (2, Text), (3, Text), (6, Numbers), (7, Text), (8, Text), (9, Text), (10, Text), (11, Text), (12, Text),
    (14, Numbers), (15, Text), (16, Numbers), (17, PAIR), (19, Text), (23, Text), (24, Text),
]);
const HIBERNATION: Content = Message(&[(1, Text), (2, Text), (3, Text), (4, Text)]);
const WAIT_SPEC: Content = Message(&[(2, Text), (3, PAIR), (4, Text), (5, Text), (9, HIBERNATION)]);
const PROGRESS_STEP: Content = Message(&[(1, Text), (2, Text), (5, Text)]);

pub const SEND_MESSAGE: Shape = &[(1, Text), (4, AUTHORIZATION), (5, Text), (6, CHECKED_ACCESS), (7, CONTINUATION)];
pub const SWITCH_WORKSPACE: Shape = &[(1, Text)];
pub const KV_OPERATION: Shape =
    &[(3, Text), (4, Bulk), (5, Text), (6, Text), (8, Text), (9, AUTHORIZATION), (12, Bulk), (14, Text), (15, Text)];
pub const CHECKPOINT_OPERATION: Shape = &[(2, Text), (3, Bulk), (5, Text)];
pub const TASK_QUERY: Shape = &[(2, Text), (3, TASK_FILTER), (4, Text)];
pub const TASK_OPERATION: Shape = &[(2, Text), (3, Text), (4, Text), (5, WAIT_SPEC)];
pub const PROGRESS_REPORT: Shape =
    &[(1, Text), (2, Text), (4, Text), (5, PROGRESS_STEP), (6, Text), (7, Text), (8, PAIR)];
#[rustfmt::skip]
pub const HTTP_REQUEST: Shape = &[
    (1, Text), (2, Text), (3, Text), (4, Text), (5, PAIR), (8, AUTHORIZATION), (9, Text), (12, Text),
    (17, CHECKED_ACCESS),
];
pub const HTTP_RESPONSE: Shape = &[(1, Text), (3, PAIR), (6, Message(&[(2, Text)]))];
pub const TUNNEL_OPEN: Shape = &[(1, Text), (2, Text), (4, Text), (5, PAIR), (6, AUTHORIZATION), (9, Text), (10, Text)];
pub const TUNNEL_CLOSE: Shape = &[(1, Text), (3, Text)];
pub const ONLY_AN_ID: Shape = &[(1, Text)];

/// Checks that a gateway can read `message`. Returns the size of its fields that are not bulk.
pub fn check(message: &[u8], shape: Shape) -> Result<usize, Malformed> {
    let mut size = message.len();
    for field in fields(message) {
        let field = field?;
        let Some((number, expected)) = shape.iter().find(|(number, _)| *number == field.number) else { continue };
        let fault = |what: &str| Malformed(format!("field {number} {what}"));
        match (expected, field.content) {
            (Numbers, mut packed) => {
                while let Some(rest) = packed.as_mut().filter(|rest| !rest.is_empty()) {
                    decode_varint(rest).map_err(|_| fault("is not a list of numbers"))?;
                }
            }
            (_, None) => return Err(fault("has the wrong type")),
            (Text, Some(text)) => str::from_utf8(text).map(drop).map_err(|_| fault("is not UTF-8"))?,
            (Message(shape), Some(nested)) => {
                check(nested, shape).map_err(|Malformed(why)| fault(&format!("is a message whose {why}")))?;
            }
            (Bulk, Some(_)) => size -= field.raw.len(),
        }
    }
    Ok(size)
}
