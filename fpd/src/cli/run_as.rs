//! The options that say as whom `fpd try` and `fpd record` run their command.

use std::path::PathBuf;

use anyhow::Result;

use super::names;
use crate::daemon::config::User;
use crate::launcher::{Identity, sudo};
use crate::probe::check_privileges;

#[derive(clap::Args)]
#[group(skip)]
pub struct RunAs {
    /// Run CMD as this user, by name or uid, with that user's groups
    #[arg(long, requires = "command")]
    user: Option<User>,
    #[arg(long = sudo::SOCKET_OPTION, hide = true)]
    caller_socket: Option<PathBuf>,
}

impl RunAs {
    /// Whether we have yet to get root.
    pub fn needs_sudo(&self) -> bool {
        let is_root = rustix::process::geteuid().is_root();
        !is_root && self.caller_socket.is_none() && check_privileges().is_err()
    }

    pub fn identity(&self) -> Result<Identity> {
        let mut identity =
            self.caller_socket.as_deref().map_or_else(Identity::own, sudo::receive_caller)?;
        if let Some(User(uid)) = self.user {
            identity.switch_to(uid)?;
        }
        Ok(identity)
    }

    /// Under sudo, says as whom and how often the command will run.
    pub fn announce(&self, identity: &Identity, command: &[std::ffi::OsString], how_often: &str) {
        let (Some((caller, _)), Some(program)) = (crate::sudo_caller::caller(), command.first())
        else {
            return;
        };
        let advice = if identity.uid == 0 && self.user.is_none() {
            format!("; start fpd without sudo to run it as {}", names::user(caller))
        } else {
            String::new()
        };
        let program = names::shown(program);
        let user = names::user(identity.uid);
        eprintln!("fpd: {program} will run {how_often} as {user}{advice}");
    }
}
