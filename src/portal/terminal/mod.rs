//! Shells in the browser.
//!
//! The portal orders the shell and follows its job, so the shell outlasts any one page. A page is only a viewer.

mod screen;
mod shell;
mod table;
mod viewer;

pub use self::shell::{Wish, run};
pub use self::table::{Terminal, Terminals};
pub use self::viewer::view;
#[cfg(any(fuzzing, test))]
pub use self::{
    screen::{Screen, ToPage},
    viewer::take_message,
};
