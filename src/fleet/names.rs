//! Which names a node may have.

use crate::observe::printable;

/// Whether a reader can see all of `name`, so that it cannot pass for another by what it hides.
pub fn is_all_visible(name: &str) -> bool {
    !name.contains(char::is_whitespace) && printable(name) == name
}
