//! Which texts are identities.

use crate::observe::printable;
use crate::policy::valid_segment;

/// Whether `name` is the topic of one principal. Other common names, such as `_anonymous`, prove no identity.
pub fn is_identity(name: &str) -> bool {
    let segments: Vec<_> = name.split("::").collect();
    // A third colon would leave it open where one segment ends and the next begins.
    matches!(segments[..], ["sv" | "br" | "us", _, _] | ["ag" | "tu" | "ta", _, _, _])
        && !name.contains(":::")
        && segments.iter().all(|segment| !segment.is_empty() && valid_segment(segment))
}

/// Whether a reader can see all of `name`, so that it cannot pass for another by what it hides.
pub fn is_all_visible(name: &str) -> bool {
    !name.contains(char::is_whitespace) && printable(name) == name
}
