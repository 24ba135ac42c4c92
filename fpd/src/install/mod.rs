//! Sets fpd up as a systemd service from the bare binary, and takes that back.
//!
//! The unit is the record of an installation: it is written first and removed last, and its first
//! line says who wrote it. So a run that was cut short can be repeated or undone.

mod config_page;
pub mod initramfs;
pub mod manuals;

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use manuals::Manual;

const UNIT_TEXT: &str = include_str!("../../fpd.service");
const BOOT_UNIT_TEXT: &str = include_str!("../../fpd-boot.service");
const PRESET_TEXT: &str = include_str!("../../80-fpd.preset");
const CONFIG_TEXT: &str = include_str!("../../fpd.toml");
const MARK: &str = "# Written by `fpd install`. Change it with `systemctl edit fpd`.\n";

const SERVICE: &str = "fpd.service";
const UNIT: &str = "/etc/systemd/system/fpd.service";
const BOOT_SERVICE: &str = "fpd-boot.service";
const BOOT_UNIT: &str = "/etc/systemd/system/fpd-boot.service";
const PRESET: &str = "/usr/local/lib/systemd/system-preset/80-fpd.preset";
const PACKAGE_UNITS: [&str; 2] =
    ["/usr/lib/systemd/system/fpd.service", "/lib/systemd/system/fpd.service"];
const PACKAGE_BINARY: &str = "/usr/bin/fpd";
const SHARE: &str = "/usr/local/share";
pub const BINARY: &str = "/usr/local/bin/fpd";
pub const CONFIG: &str = crate::daemon::config::DEFAULT_FILE;
const STATE: &str = "/var/lib/fpd";

/// When the service first runs.
pub enum Start {
    Now,
    /// systemd is not running, as while a machine image is built.
    AtBoot,
}

/// Installs or upgrades the service. An existing configuration and model stay as they are.
pub fn install(manuals: &[Manual]) -> Result<Start> {
    need_root("install")?;
    systemctl(&["--version"]).context("no systemd here; have your init system start `fpd run`")?;
    ensure!(
        !is_packaged(),
        "a package provides fpd already; start it with `systemctl enable --now fpd`, or remove it"
    );
    ensure!(
        is_ours(UNIT) || Path::new(UNIT).symlink_metadata().is_err(),
        "{UNIT} was not written by `fpd install`; move it away first"
    );

    write(Path::new(UNIT), 0o644, unit_text(UNIT_TEXT).as_bytes())?;
    // An administrator may have masked or replaced it.
    if is_ours(BOOT_UNIT) || Path::new(BOOT_UNIT).symlink_metadata().is_err() {
        write(Path::new(BOOT_UNIT), 0o644, unit_text(BOOT_UNIT_TEXT).as_bytes())?;
    }
    write(Path::new(PRESET), 0o644, PRESET_TEXT.as_bytes())?;
    let binary = File::open("/proc/self/exe").context("cannot read fpd's own binary")?;
    write(Path::new(BINARY), 0o755, binary)?;
    for manual in manuals {
        write(&Path::new(SHARE).join(&manual.path), 0o644, &manual.text[..])?;
    }
    if Path::new(CONFIG).symlink_metadata().is_err() {
        write(Path::new(CONFIG), 0o644, CONFIG_TEXT.as_bytes())?;
    }

    systemctl(&["enable", SERVICE])?;
    if !systemd_runs() {
        return Ok(Start::AtBoot);
    }
    restart().context("installed, but not running; see `fpd doctor` and `journalctl -u fpd`")?;
    Ok(Start::Now)
}

/// Undoes [`install`], and returns what it kept: the model and an edited configuration, unless
/// `purge` is set.
pub fn uninstall(manuals: &[Manual], purge: bool) -> Result<Vec<&'static str>> {
    need_root("uninstall")?;
    let ours = is_ours(UNIT);
    let packaged = is_packaged();
    if !ours {
        ensure!(!packaged, "a package provides fpd; remove it with your package manager");
        ensure!(
            Path::new(UNIT).symlink_metadata().is_err(),
            "{UNIT} was not written by `fpd install`, so it stays"
        );
        ensure!(purge, "the service is not installed");
    }
    ensure!(!(purge && packaged), "the configuration and the model belong to fpd's package too");

    initramfs::uninstall()?;
    if ours {
        remove_service(manuals)?;
    }
    if packaged {
        // It came after us, and our unit has hidden its own until now.
        systemctl(&["enable", SERVICE])?;
        if systemd_runs() {
            restart()?;
        }
        return Ok(Vec::new());
    }
    if purge || fs::read(CONFIG).is_ok_and(|text| text == CONFIG_TEXT.as_bytes()) {
        remove(Path::new(CONFIG), |path| fs::remove_file(path))?;
        // The folder stays if it holds files of the administrator's.
        let _ = Path::new(CONFIG).parent().map(fs::remove_dir);
    }
    if purge {
        remove(Path::new(STATE), |path| fs::remove_dir_all(path))?;
    }
    Ok([CONFIG, STATE].into_iter().filter(|path| Path::new(path).exists()).collect())
}

fn remove_service(manuals: &[Manual]) -> Result<()> {
    if systemd_runs() {
        systemctl(&["stop", SERVICE])?;
        // This fails only for a unit that is not loaded, which has nothing to reset.
        let _ = systemctl(&["reset-failed", SERVICE, BOOT_SERVICE]);
    }
    systemctl(&["disable", "--no-reload", SERVICE])?;
    let manuals = manuals.iter().map(|manual| Path::new(SHARE).join(&manual.path));
    let boot_unit = is_ours(BOOT_UNIT).then(|| BOOT_UNIT.into());
    for file in manuals.chain(boot_unit).chain([PRESET, BINARY, UNIT].map(Into::into)) {
        remove(&file, |path| fs::remove_file(path))?;
    }
    if systemd_runs() {
        systemctl(&["daemon-reload"])?;
    }
    Ok(())
}

fn restart() -> Result<()> {
    systemctl(&["restart", SERVICE])?;
    // A start that a condition of the unit skips counts as a success.
    systemctl(&["is-active", SERVICE])
}

fn unit_text(packaged: &str) -> String {
    MARK.to_owned() + &packaged.replace(PACKAGE_BINARY, BINARY)
}

fn need_root(command: &str) -> Result<()> {
    if rustix::process::geteuid().is_root() {
        return Ok(());
    }
    // sudo's PATH does not hold ~/.cargo/bin.
    let fpd = std::env::current_exe().unwrap_or_else(|_| "fpd".into());
    let fpd = crate::text::escape(fpd.as_os_str().as_encoded_bytes());
    bail!("this needs root: run `sudo {fpd} {command}`")
}

fn is_ours(unit: &str) -> bool {
    fs::read(unit).is_ok_and(|text| text.starts_with(MARK.as_bytes()))
}

fn is_packaged() -> bool {
    PACKAGE_UNITS.iter().any(|unit| Path::new(unit).exists())
}

/// The test of sd_booted(3).
fn systemd_runs() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

fn systemctl(args: &[&str]) -> Result<()> {
    let output = Command::new("systemctl").args(args).output().context("cannot run systemctl")?;
    let said = [output.stderr, output.stdout].concat();
    let said = String::from_utf8_lossy(&said);
    let reason = said.lines().next().unwrap_or("no reason given");
    ensure!(output.status.success(), "`systemctl {}`: {reason}", args.join(" "));
    Ok(())
}

/// Replaces `path` in one step, which also works on a binary that is running.
fn write(path: &Path, mode: u32, mut content: impl Read) -> Result<()> {
    let mut attempt = || -> io::Result<()> {
        let folder = path.parent().ok_or(ErrorKind::InvalidInput)?;
        create_public_folder(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        io::copy(&mut content, &mut file)?;
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Anyone may enter the folders that this makes, whatever the umask.
fn create_public_folder(folder: &Path) -> io::Result<()> {
    let missing: Vec<_> = folder.ancestors().take_while(|folder| !folder.exists()).collect();
    missing.into_iter().rev().try_for_each(|folder| {
        fs::create_dir(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o755))
    })
}

fn remove(path: &Path, how: fn(&Path) -> io::Result<()>) -> Result<()> {
    match how(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", path.display())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_installed_unit_names_only_the_installed_binary() {
        for unit in [UNIT_TEXT, BOOT_UNIT_TEXT].map(unit_text) {
            assert!(unit.contains("\nExecStart=/usr/local/bin/fpd r"));
            assert!(!unit.contains(PACKAGE_BINARY));
        }
    }

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/fpd");
        write(&path, 0o755, &b"old"[..]).unwrap();

        let unreadable = File::open(folder.path()).unwrap();
        write(&path, 0o755, b"new".chain(unreadable)).unwrap_err();

        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(folder.path().join("new")).unwrap().count(), 1);
    }
}
