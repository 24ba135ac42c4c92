//! How commands find the daemon, or the model of a stopped one.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::de::DeserializeOwned;

use crate::daemon::config::{Config, Level};
use crate::daemon::core::Core;
use crate::daemon::output::logging;
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;
use crate::daemon::state::store::{Claim, Store};

#[derive(clap::Args)]
pub struct SocketArgs {
    /// The daemon's socket [default: /run/fpd/fpd.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl SocketArgs {
    pub fn path(&self) -> PathBuf {
        // A daemon keeps running on a file that has since gone bad.
        self.socket.clone().unwrap_or_else(|| Config::load(None).unwrap_or_default().socket)
    }
}

#[derive(clap::Args)]
pub struct TargetArgs {
    #[command(flatten)]
    socket: SocketArgs,
    /// Use the model in this folder, also while its daemon is stopped
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl TargetArgs {
    pub fn open(&self) -> Result<Target> {
        match &self.state_dir {
            Some(folder) if self.socket.socket.is_none() || !self.socket.path().exists() => {
                ensure!(folder.exists(), "there is no state folder {}", folder.display());
                Target::of_state(folder, Config::load(None)?)
            }
            _ => Ok(Target::Running(self.socket.path())),
        }
    }
}

pub enum Target {
    Running(PathBuf),
    Stopped(Store, Box<Core>),
}

impl Target {
    pub fn of_state(folder: &Path, config: Config) -> Result<Self> {
        match Store::claim(folder)? {
            Claim::Taken(socket) => {
                ensure!(
                    socket.exists(),
                    "another fpd is using {}; try again when it is done",
                    folder.display()
                );
                Ok(Self::Running(socket))
            }
            Claim::Ours(store) => {
                logging::start(Level::Warn);
                let engine = store.load(&config.settings().unbounded())?;
                Ok(Self::Stopped(store, Box::new(Core::new(config, engine)?)))
            }
        }
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let (store, core) = match self {
            Self::Running(socket) => return client::ask(socket, request),
            Self::Stopped(store, core) => (store, core),
        };
        let answer = core.answer_from_model(request, 0)?;
        if matches!(request, Request::Forget(_)) {
            store.save(core.engine.saved_jobs(), core.engine.lifetime())?;
        }
        Ok(serde_json::from_str(answer.get())?)
    }
}
