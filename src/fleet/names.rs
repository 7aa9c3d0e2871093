//! Which names a node may have.

use crate::observe::printable;
use crate::policy::is_identity;

/// For the identity of a group's token, such as `sv::web::*`: how the identities of its nodes start.
pub fn group_stem(identity: &str) -> Option<&str> {
    identity.strip_suffix('*').filter(|stem| stem.ends_with("::"))
}

pub fn check_token_identity(identity: &str) -> Result<(), String> {
    let example = group_stem(identity).map_or_else(|| identity.to_owned(), |stem| format!("{stem}1"));
    if is_identity(&example) && is_all_visible(identity) {
        return Ok(());
    }
    Err(format!(
        "{identity:.600?} is not one node's identity, nor a group's; write sv::NAME::INSTANCE, such as sv::db::eu-1, or \
         sv::NAME::*"
    ))
}

/// The identity of a node that has chosen its own last part.
///
/// That part is kept plain, so that it cannot pass for another's, nor slip past a pattern such as `sv::web::*`.
pub fn identity_in_group(stem: &str, specifier: &str) -> Option<String> {
    let is_plain = specifier.starts_with(|letter: char| letter.is_ascii_alphanumeric())
        && specifier.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter));
    Some(format!("{stem}{specifier}")).filter(|identity| is_plain && is_identity(identity))
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

/// Whether a reader can see all of `name`, so that it cannot pass for another by what it hides.
fn is_all_visible(name: &str) -> bool {
    !name.contains(char::is_whitespace) && printable(name) == name
}
