//! OpenSSH, against an `sshd` of the test's own.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::Command;

use crate::support::chain::{Chain, tcp_backend};
use crate::support::{Folder, noise, serve};

const SSHD: &str = "/usr/sbin/sshd";

/// What `nc -X connect` does, for a system that has only a shell. SSH's parting SIGHUP is ignored, or the reader
/// would outlive the script and keep the tunnel open.
const THROUGH_CONNECT: &str = r#"
exec 3<>"/dev/tcp/127.0.0.1/$1"
printf 'CONNECT office:22 HTTP/1.1\r\nHost: office:22\r\n\r\n' >&3
while IFS= read -r line <&3 && [ "$line" != $'\r' ]; do :; done
trap '' HUP
cat <&3 &
cat >&3
kill $! 2>/dev/null
"#;

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn scp_copies_50_mb_up_through_the_command_and_down_through_http_connect() {
    if !Path::new(SSHD).exists() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{SSHD} is missing; install openssh-server");
        // Unlike `eprintln!`, this is not captured.
        return std::io::Write::write_all(&mut std::io::stderr(), b"SKIPPED: the SSH test needs sshd\n").unwrap();
    }
    if rustix::process::geteuid().is_root() && cfg!(target_os = "linux") {
        // Root's sshd insists on this empty folder, which no init script has made in a container.
        fs::create_dir_all("/run/sshd").unwrap();
    }
    let folder = Folder::new();
    let [host_key, user_key, original, up, down] =
        ["host", "user", "original", "up", "down"].map(|name| folder.path(name));
    for key in [&host_key, &user_key] {
        run(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(key));
    }
    let settings = format!(
        "HostKey {}\nAuthorizedKeysFile {}.pub\nStrictModes no\nAuthenticationMethods publickey\n\
         Subsystem sftp internal-sftp\n",
        host_key.display(),
        user_key.display()
    );
    let settings = folder.write("sshd_config", settings);
    // As under inetd, each connection gets an sshd that ends with it.
    let sshd = serve(move |socket| {
        socket.set_read_timeout(None).unwrap();
        let (input, output) = (OwnedFd::from(socket.try_clone().unwrap()), OwnedFd::from(socket));
        let mut sshd = Command::new(SSHD);
        sshd.args(["-i", "-e", "-o", "LogLevel=ERROR", "-f"]).arg(&settings).stdin(input).stdout(output);
        sshd.status().unwrap();
    });
    let chain = Chain::start(&tcp_backend(sshd, ""), "connect: {enabled: true}");
    let content = noise(50_000_000);
    fs::write(&original, &content).unwrap();
    let scp = |proxy: String, from: String, to: String| {
        let options = ["BatchMode=yes", "IdentitiesOnly=yes", "IdentityAgent=none", "StrictHostKeyChecking=no"];
        let options = options.into_iter().chain(["UserKnownHostsFile=/dev/null", "ServerAliveInterval=10"]);
        let mut scp = Command::new("scp");
        scp.args(["-F", "/dev/null", "-i"]).arg(&user_key).args(options.flat_map(|option| ["-o", option]));
        run(scp.args(["-o", &format!("ProxyCommand={proxy}"), &from, &to]));
    };
    let (local, remote) =
        (|path: &Path| path.display().to_string(), |path: &Path| format!("office:{}", path.display()));

    let connect = chain.initiator.command("connect");
    let words = [connect.get_program()].into_iter().chain(connect.get_args());
    let words: String = words.map(|word| format!("'{}' ", word.display())).collect();
    scp(words + "sv::api", local(&original), remote(&up));
    let script = folder.write("through-connect", THROUGH_CONNECT);
    scp(format!("bash '{}' {}", script.display(), chain.http().port()), remote(&up), local(&down));
    assert!(fs::read(down).unwrap() == content);
    chain.wait_idle();
}
