//! YAML text becomes a tree that keeps each scalar as it was written, and knows its line.
//!
//! `serde_yaml` gives a scalar's own text (`1.10`, `007`) only when asked for a string, so a first pass finds where
//! the scalars are and a second reads them. It lends that text out of the source, and its address gives the line.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::nesting::{self, Excess, MAX_DEPTH};

/// What a document may grow to once its aliases are expanded: this many bytes, and `GROWTH` times its own length.
const MAX_EXPANDED: usize = 32 << 20;
const GROWTH: usize = 16;
const NODE_COST: usize = 64;
const TOO_LARGE: &str = "it is too large once its aliases are expanded";

#[derive(Default)]
pub struct Node {
    pub line: Option<usize>,
    pub value: Value,
}

#[derive(Default)]
pub enum Value {
    #[default]
    Null,
    Scalar(String),
    /// A scalar from an overlay, in which no variable is replaced.
    Verbatim(String),
    List(Vec<Node>),
    /// In order, with repeats. Merge keys are resolved, and a value has the line of its key.
    Map(Vec<(String, Node)>),
}

pub struct Tree {
    pub root: Node,
    /// The text goes on after `---`, and that part was not read.
    pub more_documents: bool,
}

#[derive(Debug)]
pub enum Fault {
    Syntax(serde_yaml::Error),
    /// It passes a limit.
    Excess(Excess),
}

pub fn parse(text: &str) -> Result<Tree, Fault> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    nesting::check(&text).map_err(Fault::Excess)?;
    let source = Source {
        text: &text,
        line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
        budget: Cell::new(MAX_EXPANDED + GROWTH * text.len()),
        excess: Cell::default(),
    };
    read(&source).map_err(|error| {
        // The parser has a limit of its own on aliases, and names it only in words.
        let repeats_too_much = error.to_string().starts_with("repetition limit");
        match source.excess.take().or(repeats_too_much.then(|| TOO_LARGE.into())) {
            Some(cause) => {
                Fault::Excess(Excess { line: error.location().map_or(1, |location| location.line()), cause })
            }
            None => Fault::Syntax(error),
        }
    })
}

fn read(source: &Source) -> Result<Tree, serde_yaml::Error> {
    let survey = Survey { source, depth: 0 };
    let mut documents = serde_yaml::Deserializer::from_str(source.text);
    let outline = documents.next().map_or(Ok(Outline::Null), |first| survey.deserialize(first))?;
    let more_documents =
        documents.next().is_some_and(|second| !matches!(survey.deserialize(second), Ok(Outline::Null)));
    let first = serde_yaml::Deserializer::from_str(source.text).next();
    let root = first.map(|first| Read(source, &outline).deserialize(first)).transpose()?.unwrap_or_default();
    Ok(Tree { root, more_documents })
}

struct Source<'t> {
    text: &'t str,
    line_ends: Vec<usize>,
    budget: Cell<usize>,
    /// The limit that ended the parse.
    excess: Cell<Option<String>>,
}

impl Source<'_> {
    fn spend<E: de::Error>(&self, text_len: usize) -> Result<(), E> {
        let Some(left) = self.budget.get().checked_sub(NODE_COST + text_len) else {
            return Err(self.exceeded(TOO_LARGE.into()));
        };
        self.budget.set(left);
        Ok(())
    }

    fn exceeded<E: de::Error>(&self, cause: String) -> E {
        let error = E::custom(&cause);
        self.excess.set(Some(cause));
        error
    }

    /// `None` for text that was unescaped or folded, and so is not a part of the source.
    fn line_of(&self, part: &str) -> Option<usize> {
        let offset = part.as_ptr().addr().checked_sub(self.text.as_ptr().addr()).filter(|&at| at < self.text.len())?;
        Some(self.line_ends.partition_point(|&end| end < offset) + 1)
    }
}

enum Outline {
    Null,
    Scalar,
    List(Vec<Outline>),
    /// The values only.
    Map(Vec<Outline>),
}

/// The first pass.
#[derive(Clone, Copy)]
struct Survey<'s> {
    source: &'s Source<'s>,
    depth: usize,
}

impl Survey<'_> {
    /// Aliases, and the forms that YAML writes without a bracket or an indent, nest further than the scanner sees.
    fn inside<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == MAX_DEPTH {
            return Err(self.source.exceeded(nesting::too_deep()));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Survey<'_> {
    type Value = Outline;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Outline, D::Error> {
        self.source.spend(0)?;
        deserializer.deserialize_any(self)
    }
}

macro_rules! visit_scalars {
    ($($method:ident($kind:ty)),*) => {
        $(fn $method<E>(self, _: $kind) -> Result<Outline, E> {
            Ok(Outline::Scalar)
        })*
    };
}

impl<'de> Visitor<'de> for Survey<'_> {
    type Value = Outline;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value without a !tag (quote text that starts with !)")
    }

    visit_scalars!(
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_i128(i128),
        visit_u128(u128),
        visit_f64(f64)
    );

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Outline, E> {
        self.source.spend(text.len()).map(|()| Outline::Scalar)
    }

    fn visit_unit<E>(self) -> Result<Outline, E> {
        Ok(Outline::Null)
    }

    fn visit_none<E>(self) -> Result<Outline, E> {
        Ok(Outline::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Outline, A::Error> {
        let inside = self.inside()?;
        std::iter::from_fn(|| items.next_element_seed(inside).transpose()).collect::<Result<_, _>>().map(Outline::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Outline, A::Error> {
        let inside = self.inside()?;
        let mut values = Vec::new();
        while entries.next_key::<IgnoredAny>()?.is_some() {
            values.push(entries.next_value_seed(inside)?);
        }
        Ok(Outline::Map(values))
    }
}

/// The second pass.
struct Read<'s>(&'s Source<'s>, &'s Outline);

impl<'de> DeserializeSeed<'de> for Read<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        match self.1 {
            Outline::Null => deserializer.deserialize_ignored_any(IgnoredAny).map(|_| Node::default()),
            Outline::Scalar => deserializer.deserialize_str(self),
            Outline::List(_) | Outline::Map(_) => deserializer.deserialize_any(self),
        }
    }
}

impl<'s> Read<'s> {
    fn children(&self) -> impl Iterator<Item = Read<'s>> {
        let children = match self.1 {
            Outline::List(children) | Outline::Map(children) => children.as_slice(),
            Outline::Null | Outline::Scalar => &[],
        };
        children.iter().map(|child| Read(self.0, child))
    }
}

impl<'de> Visitor<'de> for Read<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a plain key (quote text that starts with { or [)")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.0.spend(text.len())?;
        Ok(Node { line: self.0.line_of(text), value: Value::Scalar(text.to_owned()) })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        let items = self.children().filter_map(|item| items.next_element_seed(item).transpose());
        let items: Vec<Node> = items.collect::<Result<_, _>>()?;
        Ok(Node { line: items.first().and_then(|item| item.line), value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut first_line = None;
        for value in self.children() {
            let Some(Node { line, value: Value::Scalar(key) }) =
                access.next_key_seed(Read(self.0, &Outline::Scalar))?
            else {
                break;
            };
            first_line = first_line.or(line);
            match access.next_value_seed(value)?.value {
                value if key != "<<" => entries.push((key, Node { line, value })),
                Value::List(sources) => merged.extend(sources.into_iter().map(|source| source.value)),
                source => merged.push(source),
            }
        }
        let mut taken: HashSet<String> = entries.iter().map(|(key, _)| key.clone()).collect();
        for source in merged {
            let Value::Map(mut inherited) = source else {
                return Err(de::Error::custom("<< takes a mapping or a list of mappings, as in <<: *defaults"));
            };
            inherited.retain(|(key, _)| !taken.contains(key));
            taken.extend(inherited.iter().map(|(key, _)| key.clone()));
            entries.append(&mut inherited);
        }
        Ok(Node { line: first_line, value: Value::Map(entries) })
    }
}
