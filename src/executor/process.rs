//! Starts a program that inherits nothing from the sidecar.

use std::ffi::{CString, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rustix::fs::Mode;
use rustix::process::{self as system, Resource, Rlimit, Signal};
use tokio::sync::oneshot;

use super::account::{Account, Ids};
use super::sessions::{Leader, Session};
use crate::{background, children};

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The sidecar raises its own limit, but a program that uses select() breaks under a higher one.
const OPEN_FILES: u64 = 1024;

pub struct Launch {
    command: Command,
    on_terminal: bool,
    user: Option<Ids>,
    home: CString,
}

pub struct Process {
    pub session: Session,
    pub leader: Option<Leader>,
    /// Its exit code, or 128 plus the signal that ended it.
    pub exit: BoxFuture<'static, Result<u8, String>>,
}

impl Launch {
    /// With no `argv` it is the account's shell, as at a login.
    pub fn new(argv: &[String], account: &Account, [stdin, stdout, stderr]: [OwnedFd; 3]) -> Self {
        let mut command = Command::new(argv.first().map_or(account.shell.as_os_str(), |program| program.as_ref()));
        if argv.is_empty() {
            command.arg0(OsString::from_iter(["-".as_ref(), account.shell.file_name().unwrap_or_default()]));
        }
        command.args(argv.iter().skip(1)).stdin(stdin).stdout(stdout).stderr(stderr);
        command.env_clear().env("PATH", PATH).env("HOME", &account.home).env("SHELL", &account.shell);
        command.env("USER", &account.name).env("LOGNAME", &account.name);
        let home = CString::new(account.home.as_os_str().as_bytes()).unwrap_or_default();
        Self { command, on_terminal: false, user: account.other.clone(), home }
    }

    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.command.env(name, value);
    }

    /// Its standard input is a terminal of this kind, which becomes the session's.
    pub fn set_terminal(&mut self, term: &str) {
        self.on_terminal = true;
        self.command.env("TERM", term).env("LANG", "C.UTF-8");
    }

    /// The program is killed when the thread that has started it ends, so that same thread waits for it.
    pub async fn start(self) -> Result<Process, String> {
        let program = self.command.get_program().display().to_string();
        let (sender, started) = oneshot::channel();
        let thread = background::spawn("job", move || {
            let pid = children::spawn(self.into_command())?;
            if sender.send((Session(pid), Leader::of(pid))).is_err() {
                Session(pid).signal_group(Signal::KILL);
            }
            let status = children::wait(pid).ok_or_else(|| io::Error::other("its status was lost"))?;
            let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
            io::Result::Ok(code.and_then(|code| code.try_into().ok()).unwrap_or(u8::MAX))
        });
        let exit = thread.map(move |outcome| outcome?.map_err(|error| cannot_run(&program, &error)));
        match started.await {
            Ok((session, leader)) => Ok(Process { session, leader, exit: exit.boxed() }),
            Err(_) => Err(exit.await.err().unwrap_or_default()),
        }
    }

    #[expect(unsafe_code, reason = "only code between fork and exec can set these up")]
    fn into_command(self) -> Command {
        let Self { mut command, on_terminal, user, home } = self;
        let Rlimit { current, maximum } = system::getrlimit(Resource::Nofile);
        let open_files = Rlimit { current: Some(current.map_or(OPEN_FILES, |own| own.min(OPEN_FILES))), maximum };
        let last_signal = libc::SIGRTMAX();
        let set_up = move || {
            system::setsid()?;
            if on_terminal {
                system::ioctl_tiocsctty(rustix::stdio::stdin())?;
            }
            restore_signals(last_signal);
            close_on_exec_from(3, current.unwrap_or(OPEN_FILES));
            system::setrlimit(Resource::Nofile, open_files)?;
            system::umask(Mode::WGRP | Mode::WOTH);
            // A service unit may grant some to the sidecar. A kernel that refuses this has none.
            let _ = rustix::thread::clear_ambient_capability_set();
            if let Some(user) = &user {
                user.assume()?;
            }
            system::chdir(home.as_c_str()).or_else(|_| system::chdir(c"/"))?;
            // With the sidecar gone, nothing would time it out. A change of user clears this, so it comes last.
            Ok(system::set_parent_process_death_signal(Some(Signal::KILL))?)
        };
        // SAFETY: `set_up` only makes system calls. It allocates nothing and takes no lock.
        unsafe { command.pre_exec(set_up) };
        command
    }
}

fn cannot_run(program: &str, error: &io::Error) -> String {
    if error.kind() == io::ErrorKind::NotFound && !program.contains('/') {
        return format!("cannot run {program}: it is not in {PATH}; give its whole path");
    }
    format!("cannot run {program}: {error}")
}

/// A signal that is ignored or blocked stays so across exec. The C library hides two of them, so this asks the kernel.
#[expect(unsafe_code, reason = "rustix has no calls for signal handling")]
fn restore_signals(last: i32) {
    // To the kernel, zeros are both the default action and the empty set.
    let zeros = [0_u64; 8];
    let nowhere = std::ptr::null_mut::<u64>();
    let set_bytes = (last as usize + 1) / 8;
    // SAFETY: `zeros` is larger than what either call reads, and the default action runs no code of ours.
    unsafe {
        for signal in 1..=last {
            libc::syscall(libc::SYS_rt_sigaction, signal, zeros.as_ptr(), nowhere, set_bytes);
        }
        libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, zeros.as_ptr(), nowhere, set_bytes);
    }
}

/// Our own descriptors close on exec. Those that the sidecar has inherited may not.
#[expect(unsafe_code, reason = "rustix has no calls for descriptors that nobody owns")]
fn close_on_exec_from(first: u32, limit: u64) {
    // SAFETY: setting the flag closes nothing in this process, and does no harm to a number that is not open.
    unsafe {
        let has_failed = libc::syscall(libc::SYS_close_range, first, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) != 0;
        // Linux before 5.11 needs a call for each. Inherited descriptors have low numbers.
        if has_failed {
            for descriptor in first as i32..limit.min(1 << 16) as i32 {
                libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
            }
        }
    }
}
