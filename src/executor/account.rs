//! The user as whom a job runs its programs and opens its files.

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use uzers::os::unix::UserExt;
use uzers::{User, get_user_by_name, get_user_by_uid};

use crate::background;

const PLAIN_SHELL: &str = "/bin/sh";

pub struct Account {
    pub name: String,
    pub home: PathBuf,
    pub shell: PathBuf,
    /// `None` for the sidecar's own user.
    pub other: Option<Ids>,
}

#[derive(Clone)]
pub struct Ids {
    user: Uid,
    group: Gid,
    groups: Vec<Gid>,
}

pub fn find_user(name_or_number: &str) -> Result<User, String> {
    let found = name_or_number.parse().map_or_else(|_| get_user_by_name(name_or_number), get_user_by_uid);
    found.ok_or_else(|| format!("the context's user {name_or_number} does not exist"))
}

impl Account {
    /// `None` is the sidecar's own user. It blocks.
    pub fn find(name: Option<&str>) -> Result<Self, String> {
        let own = geteuid();
        let Some(name) = name else {
            // In a container, that user often has no entry.
            let nameless = || Self { name: own.to_string(), home: "/".into(), shell: PLAIN_SHELL.into(), other: None };
            return Ok(get_user_by_uid(own.as_raw()).as_ref().map_or_else(nameless, Self::of));
        };
        let user = find_user(name)?;
        if user.uid() == own.as_raw() {
            return Ok(Self::of(&user));
        }
        if !own.is_root() {
            return Err(format!(
                "the context's user is {name}, and only a sidecar that runs as root can act as another"
            ));
        }
        let groups = user.groups().ok_or_else(|| format!("cannot look up the groups of the context's user {name}"))?;
        let ids = Ids {
            user: Uid::from_raw(user.uid()),
            group: Gid::from_raw(user.primary_group_id()),
            groups: groups.iter().map(|group| Gid::from_raw(group.gid())).collect(),
        };
        Ok(Self { other: Some(ids), ..Self::of(&user) })
    }

    /// The context grants the terminal, so an account that is closed to logins still gets a shell.
    fn of(user: &User) -> Self {
        let has_shell = user.shell().file_name().is_some_and(|name| name != "nologin" && name != "false");
        Self {
            name: user.name().to_string_lossy().into_owned(),
            home: user.home_dir().to_owned(),
            shell: if has_shell { user.shell().to_owned() } else { PLAIN_SHELL.into() },
            other: None,
        }
    }

    /// Lets its programs open a pipe or a terminal again, as through `/dev/stdout`.
    pub fn give(&self, descriptor: impl AsFd) -> io::Result<()> {
        match &self.other {
            Some(ids) => Ok(rustix::fs::fchown(descriptor, Some(ids.user), None)?),
            None => Ok(()),
        }
    }

    /// Does `work` on a thread that has this user's rights, and no others.
    pub async fn act<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let account = self.clone();
        let act = move || {
            if let Some(ids) = &account.other {
                ids.borrow().map_err(|error| format!("cannot act as {}: {error}", account.name))?;
            }
            work()
        };
        background::spawn("file copy", act).await?
    }
}

/// These change only the calling thread, and neither allocates.
impl Ids {
    /// For good, in a child that has just been forked.
    pub fn assume(&self) -> rustix::io::Result<()> {
        set_thread_groups(&self.groups)?;
        set_thread_res_gid(self.group, self.group, self.group)?;
        set_thread_res_uid(self.user, self.user, self.user)
    }

    /// The real user stays, or the other one could send signals to the whole sidecar through this thread.
    fn borrow(&self) -> rustix::io::Result<()> {
        set_thread_groups(&self.groups)?;
        set_thread_res_gid(None, self.group, None)?;
        set_thread_res_uid(None, self.user, None)
    }
}
