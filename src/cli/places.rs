//! Where the file and the state are when nobody says.

use std::env;
use std::path::{Path, PathBuf};

const CONFIG_VARIABLE: &str = "PROXY_SIDECAR_CONFIG";
const IN_A_CHECKOUT: &str = "configs/proxy-sidecar.yaml";
pub const SYSTEM_FILE: &str = "/etc/proxy-sidecar/config.yaml";
const SYSTEM_STATE: &str = "/var/lib/proxy-sidecar";
const USER_FILE: &str = "proxy-sidecar/config.yaml";
const USER_LOGINS: &str = "proxy-sidecar-logins";
const USER_STATE: &str = "proxy-sidecar";

/// The file for a command that has no `--config`. The error lists where there is none.
pub fn find_file() -> Result<PathBuf, String> {
    if let Some(named) = variable(CONFIG_VARIABLE) {
        return Ok(named);
    }
    let users = xdg_variable("XDG_CONFIG_HOME").or_else(|| at_home(".config")).map(|folder| folder.join(USER_FILE));
    let places: Vec<_> = [Some(IN_A_CHECKOUT.into()), users, Some(SYSTEM_FILE.into())].into_iter().flatten().collect();
    places.iter().find(|place| place.exists()).cloned().ok_or_else(|| {
        let places: Vec<_> = places.iter().map(|place| place.display().to_string()).collect();
        format!(
            "there is no file at {}; name one with --config or {CONFIG_VARIABLE}, or make one with `proxy-sidecar join`",
            places.join(", or at ")
        )
    })
}

/// The file that `--dev` waits for, while there is none anywhere.
pub fn file_in_a_checkout() -> PathBuf {
    IN_A_CHECKOUT.into()
}

/// Where `join` writes the file.
pub fn new_file() -> Result<PathBuf, String> {
    if let Some(named) = variable(CONFIG_VARIABLE) {
        return Ok(named);
    }
    let folder = users_folder("XDG_CONFIG_HOME", ".config")?;
    Ok(folder.map_or_else(|| SYSTEM_FILE.into(), |folder| folder.join(USER_FILE)))
}

/// Where `join` keeps the node's key.
pub fn new_state_dir() -> Result<PathBuf, String> {
    let folder = users_folder("XDG_STATE_HOME", ".local/state")?;
    Ok(folder.map_or_else(|| SYSTEM_STATE.into(), |folder| folder.join(USER_STATE)))
}

/// Where `login` keeps its tokens. They are a person's, so root's are at home too.
pub fn logins_dir() -> Result<PathBuf, String> {
    let folder = xdg_variable("XDG_STATE_HOME").or_else(|| at_home(".local/state"));
    Ok(folder.ok_or("this user has no home folder; set HOME or XDG_STATE_HOME")?.join(USER_LOGINS))
}

/// `None` for root, unless the variable is set.
fn users_folder(name: &str, default: &str) -> Result<Option<PathBuf>, String> {
    match xdg_variable(name) {
        None if !rustix::process::geteuid().is_root() => {
            at_home(default).map(Some).ok_or_else(|| format!("this user has no home folder; set HOME or {name}"))
        }
        named => Ok(named),
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The XDG specification has a relative path ignored.
fn xdg_variable(name: &str) -> Option<PathBuf> {
    variable(name).filter(|path| path.is_absolute())
}

fn at_home(folder: impl AsRef<Path>) -> Option<PathBuf> {
    env::home_dir().filter(|home| home.is_absolute()).map(|home| home.join(folder))
}
