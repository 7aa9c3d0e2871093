//! YAML text becomes a tree that keeps each scalar as it was written, and knows its line.
//!
//! `serde_yaml` gives a scalar's own text (`1.10`, `007`) only when asked for a string, so a first pass finds where
//! the scalars are and a second reads them. It lends that text out of the source, and its address gives the line.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

/// What a document may grow to, in bytes, once its aliases are expanded.
const MAX_EXPANDED: usize = 32 << 20;
const NODE_COST: usize = 64;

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
    List(Vec<Node>),
    /// In order, with repeats. Merge keys are resolved, and a value has the line of its key.
    Map(Vec<(String, Node)>),
}

pub struct Tree {
    pub root: Node,
    /// The text goes on after `---`, and that part was not read.
    pub more_documents: bool,
}

pub fn parse(text: &str) -> Result<Tree, serde_yaml::Error> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let source = Source {
        text: &text,
        line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
        budget: Cell::new(MAX_EXPANDED),
    };
    let mut documents = serde_yaml::Deserializer::from_str(&text);
    let outline = documents.next().map_or(Ok(Outline::Null), |first| Survey(&source).deserialize(first))?;
    let more_documents =
        documents.next().is_some_and(|second| !matches!(Survey(&source).deserialize(second), Ok(Outline::Null)));
    let first = serde_yaml::Deserializer::from_str(&text).next();
    let root = first.map(|first| Read(&source, &outline).deserialize(first)).transpose()?.unwrap_or_default();
    Ok(Tree { root, more_documents })
}

struct Source<'t> {
    text: &'t str,
    line_ends: Vec<usize>,
    budget: Cell<usize>,
}

impl Source<'_> {
    fn spend<E: de::Error>(&self, text_len: usize) -> Result<(), E> {
        let left = self.budget.get().checked_sub(NODE_COST + text_len);
        left.map(|left| self.budget.set(left)).ok_or_else(|| E::custom("it is too large once its aliases are expanded"))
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
struct Survey<'s>(&'s Source<'s>);

impl<'de> DeserializeSeed<'de> for Survey<'_> {
    type Value = Outline;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Outline, D::Error> {
        self.0.spend(0)?;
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
        self.0.spend(text.len()).map(|()| Outline::Scalar)
    }

    fn visit_unit<E>(self) -> Result<Outline, E> {
        Ok(Outline::Null)
    }

    fn visit_none<E>(self) -> Result<Outline, E> {
        Ok(Outline::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Outline, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect::<Result<_, _>>().map(Outline::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Outline, A::Error> {
        let mut values = Vec::new();
        while entries.next_key::<IgnoredAny>()?.is_some() {
            values.push(entries.next_value_seed(self)?);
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
        let (mut entries, mut merged, mut first_line) = (Vec::new(), Vec::new(), None);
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
