//! What each `*` of a pattern matched, and the `$1` to `$9` that put it into an identity.

use super::topics::valid_segment;

/// Checks that `pattern` has a `*` for each number in `template`.
pub fn check(pattern: &str, template: &str) -> Result<(), String> {
    for (_, number) in placeholders(template) {
        if number == 0 {
            return Err("$0 stands for nothing; $1 is what the first * matched".into());
        }
        if number > pattern.matches('*').count() {
            return Err(format!(
                "${number} is what * number {number} matched, and there is none; add one, or remove ${number}"
            ));
        }
        if pattern.contains(['?', '[', '\\']) || pattern.contains("**") {
            return Err(format!(
                "${number} needs a pattern of plain text and single stars; remove ?, [, \\ and ** from {pattern:?}"
            ));
        }
    }
    Ok(())
}

pub fn has_placeholder(template: &str) -> bool {
    placeholders(template).next().is_some()
}

/// Where each `$` and digit starts, and its number.
fn placeholders(template: &str) -> impl Iterator<Item = (usize, usize)> {
    let digit_after = |at: usize| template.as_bytes().get(at + 1).filter(|byte| byte.is_ascii_digit());
    template.match_indices('$').filter_map(move |(at, _)| Some((at, usize::from(digit_after(at)? - b'0'))))
}

/// What each `*` matched. Each takes as little as it can, and the last takes the rest.
pub fn capture<'t>(pattern: &str, text: &'t str) -> Option<Vec<&'t str>> {
    let mut literals = pattern.split('*');
    let mut rest = text.strip_prefix(literals.next()?)?;
    let Some(last) = literals.next_back() else { return rest.is_empty().then(Vec::new) };
    rest = rest.strip_suffix(last)?;
    let mut captures = Vec::new();
    for literal in literals {
        let (captured, after) = rest.split_once(literal)?;
        captures.push(captured);
        rest = after;
    }
    captures.push(rest);
    Some(captures)
}

/// `None` unless all that is inserted is one valid part of an identity, and stays one beside the text around it.
pub fn fill(template: &str, captures: &[&str]) -> Option<String> {
    let parts = template.split("::").map(|part| fill_part(part, captures));
    Some(parts.collect::<Option<Vec<_>>>()?.join("::"))
}

fn fill_part(template: &str, captures: &[&str]) -> Option<String> {
    let mut filled = String::new();
    let mut copied = 0;
    for (at, number) in placeholders(template) {
        filled.push_str(&template[copied..at]);
        filled.push_str(captures.get(number.checked_sub(1)?).filter(|text| is_insertable(text))?);
        copied = at + "$1".len();
    }
    filled.push_str(&template[copied..]);
    // A `*` here is the template's own, since none can be inserted.
    (copied == 0 || valid_segment(&filled.replace('*', ""))).then_some(filled)
}

/// It can neither start another part nor act as a wildcard.
fn is_insertable(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && !br":/*>?[]\".contains(&byte))
}
