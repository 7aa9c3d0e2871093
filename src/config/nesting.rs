//! Refuses YAML that is nested too deeply, before it is parsed.
//!
//! The parser reads a whole document before it reports anything, in a time that grows with the square of the depth.
//! Its own scanner can be stopped early, and no other agrees with it on which brackets are only text.

#![expect(unsafe_code, reason = "the scanner has only a C-style interface")]

use std::marker::PhantomData;
use std::mem::MaybeUninit;

use libyaml_rs::{self as yaml, yaml_parser_t, yaml_token_t, yaml_token_type_t};

/// Lists and sections, one inside another. The keys of this program need six.
pub const MAX_DEPTH: usize = 64;
/// The parser compares each `%TAG` with all before it.
const MAX_DIRECTIVES: usize = 64;

#[derive(Debug)]
pub struct Excess {
    pub line: usize,
    pub cause: String,
}

pub fn too_deep() -> String {
    format!("it is nested more than {MAX_DEPTH} levels deep")
}

/// Other faults are left for the parser, which stops at the same place.
pub fn check(text: &str) -> Result<(), Excess> {
    let mut depth: usize = 0;
    let mut directives = 0;
    for (kind, line) in Scanner::new(text) {
        match kind {
            yaml::YAML_BLOCK_SEQUENCE_START_TOKEN
            | yaml::YAML_BLOCK_MAPPING_START_TOKEN
            | yaml::YAML_FLOW_SEQUENCE_START_TOKEN
            | yaml::YAML_FLOW_MAPPING_START_TOKEN => depth += 1,
            yaml::YAML_BLOCK_END_TOKEN | yaml::YAML_FLOW_SEQUENCE_END_TOKEN | yaml::YAML_FLOW_MAPPING_END_TOKEN => {
                depth = depth.saturating_sub(1);
            }
            yaml::YAML_TAG_DIRECTIVE_TOKEN => directives += 1,
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(Excess { line, cause: too_deep() });
        }
        if directives > MAX_DIRECTIVES {
            return Err(Excess { line, cause: format!("it has more than {MAX_DIRECTIVES} %TAG lines") });
        }
    }
    Ok(())
}

/// Gives the kind and the line of each token, up to the end or the first fault.
struct Scanner<'t> {
    /// It points at itself, so it stays on the heap and no reference to it is made.
    parser: *mut yaml_parser_t,
    text: PhantomData<&'t str>,
}

impl<'t> Scanner<'t> {
    fn new(text: &'t str) -> Self {
        let parser = Box::into_raw(Box::<yaml_parser_t>::new_uninit()).cast();
        // SAFETY: the pointer is to room for a parser, which the first call fills. The text outlives the parser.
        unsafe {
            assert!(yaml::yaml_parser_initialize(parser).ok, "it fails only by aborting, when memory has run out");
            yaml::yaml_parser_set_encoding(parser, yaml::YAML_UTF8_ENCODING);
            yaml::yaml_parser_set_input_string(parser, text.as_ptr(), text.len() as u64);
        }
        Self { parser, text: PhantomData }
    }
}

impl Iterator for Scanner<'_> {
    type Item = (yaml_token_type_t, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let mut token = MaybeUninit::<yaml_token_t>::uninit();
        // SAFETY: the parser is set up. A scan that succeeds fills the token, which is read and then freed once.
        unsafe {
            if !yaml::yaml_parser_scan(self.parser, token.as_mut_ptr()).ok {
                return None;
            }
            let token = token.assume_init_mut();
            let found = (token.type_, token.start_mark.line as usize + 1);
            yaml::yaml_token_delete(token);
            (found.0 != yaml::YAML_NO_TOKEN).then_some(found)
        }
    }
}

impl Drop for Scanner<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` made the parser and its box, and nothing uses either after this.
        unsafe {
            yaml::yaml_parser_delete(self.parser);
            drop(Box::from_raw(self.parser.cast::<MaybeUninit<yaml_parser_t>>()));
        }
    }
}
