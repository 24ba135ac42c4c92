//! The models that measured launches start from. Each is a copy of the daemon's state folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};

use super::history;
use super::image::Image;
use super::programs::Program;
use super::report::name;
use super::rig::{DiskKind, Drive, IDLE_OFF, Rig, copy_folder};

/// Trains each model when it is first asked for.
///
/// All are trained on the 1 ms disk, and serve on every disk: a model knows files by their paths.
pub struct Models<'a> {
    rig: &'a Rig,
    image: &'a Image,
    folder: PathBuf,
}

impl<'a> Models<'a> {
    /// Models that are in `folder` already are used as they are.
    pub fn new(rig: &'a Rig, image: &'a Image, folder: &Path) -> Result<Self> {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(Self { rig, image, folder: folder.into() })
    }

    /// After all the days of the [`history`].
    pub fn lived_in(&self) -> Result<PathBuf> {
        self.model("lived-in", |drive| {
            for (number, day) in (1..).zip(history::days()) {
                let start = Instant::now();
                self.live(drive, day.iter().map(|words| words.iter().map(|it| &**it).collect()))?;
                let seconds = start.elapsed().as_secs();
                eprintln!("training, day {number}: {} launches in {seconds} s", day.len());
            }
            Ok(())
        })
    }

    /// After one launch of `program`, and nothing else.
    pub fn seen_once(&self, program: Program) -> Result<PathBuf> {
        let title = format!("once-{}", name(&program));
        self.model(&title, |drive| self.live(drive, [program.words().to_vec()]))
    }

    fn model(&self, title: &str, train: impl FnOnce(&Drive) -> Result<()>) -> Result<PathBuf> {
        let model = self.folder.join(title);
        if !model.exists() {
            self.rig.reset_fpd(None, IDLE_OFF)?;
            let drive = self.rig.attach(self.image, DiskKind::OneMillisecond)?;
            train(&drive).with_context(|| format!("cannot train the model {title}"))?;
            copy_folder(&self.rig.fpd.state(), &model)?;
        }
        Ok(model)
    }

    /// One day: the cache starts empty, and the daemon starts from what it last saved.
    fn live<'w>(&self, drive: &Drive, day: impl IntoIterator<Item = Vec<&'w str>>) -> Result<()> {
        let rig = self.rig;
        rig.mounted(drive, || {
            let daemon = rig.fpd.start(&rig.scope, &[])?;
            for words in day {
                rig.launch(&words)?;
                daemon.settle()?;
            }
            daemon.stop()
        })
    }
}
