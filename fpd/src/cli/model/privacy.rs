//! Which paths an export leaves out, since they are private to someone other than its maker.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use foldhash::HashMap;
use rustix::fs::{AtFlags, CWD, FileType, Mode, StatxAttributes, StatxFlags, statx};
use rustix::io::Errno;

/// As many as the kernel follows.
const MAX_SYMLINKS: u32 = 40;

pub struct Privacy {
    /// Whoever runs this command, also through sudo.
    caller: u32,
    own_home: Option<PathBuf>,
    /// People's homes are left out even where their owners have not closed them.
    homes: Vec<PathBuf>,
    seen: RefCell<HashMap<PathBuf, Entry>>,
}

/// What one name on the way to a file turned out to be.
#[derive(Clone)]
enum Entry {
    Open,
    Private,
    Symlink(PathBuf),
    Missing,
}

impl Privacy {
    pub fn of_this_machine() -> Self {
        let sudo_uid = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
        let caller = sudo_uid.unwrap_or(rustix::process::getuid().as_raw());
        let own = nix::unistd::User::from_uid(caller.into()).ok().flatten().map(|user| user.dir);
        let people = crate::accounts::all()
            .into_iter()
            .filter(|account| (account.uid == 0 || account.uid >= 1000) && account.home.len() > 1);
        // The probes see a home by its real path.
        let homes = people
            .map(|account| PathBuf::from(account.home))
            .flat_map(|home| [home.canonicalize().ok(), Some(home)])
            .flatten();
        Self {
            caller,
            own_home: own.filter(|home| home != "/").map(|it| it.canonicalize().unwrap_or(it)),
            homes: homes.collect(),
            seen: RefCell::default(),
        }
    }

    /// A lookup's path is as it was typed, so every folder on its way counts, also behind symlinks.
    pub fn is_private(&self, path: &[u8]) -> bool {
        let mut symlinks = 0;
        path.starts_with(b"/")
            && self
                .walk(PathBuf::new(), Path::new(OsStr::from_bytes(path)), &mut symlinks)
                .is_none()
    }

    /// Where `path` leads from `folder`, unless it passes something private.
    fn walk(&self, mut folder: PathBuf, path: &Path, symlinks: &mut u32) -> Option<PathBuf> {
        for part in path.components() {
            if part == Component::ParentDir {
                folder.pop();
                continue;
            }
            let name = folder.join(part);
            folder = match self.entry(&name) {
                Entry::Private => return None,
                Entry::Open | Entry::Missing => name,
                Entry::Symlink(target) => {
                    *symlinks = Some(*symlinks + 1).filter(|&count| count <= MAX_SYMLINKS)?;
                    self.walk(folder, &target, symlinks)?
                }
            };
        }
        Some(folder)
    }

    fn entry(&self, name: &Path) -> Entry {
        let mut seen = self.seen.borrow_mut();
        seen.entry(name.into()).or_insert_with(|| self.examine(name)).clone()
    }

    fn examine(&self, name: &Path) -> Entry {
        let is_home = name.parent().is_some_and(|above| above == "/home" || above == "/var/home")
            || self.homes.iter().any(|home| home == name);
        if is_home && self.own_home.as_deref() != Some(name) {
            return Entry::Private;
        }
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
        let wanted = StatxFlags::TYPE | StatxFlags::MODE | StatxFlags::UID;
        let stat = match statx(CWD, name, flags, wanted) {
            Ok(stat) => stat,
            Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => return Entry::Missing,
            // Such as a network home that is closed to root too.
            Err(_) => return Entry::Private,
        };
        // What is not mounted now cannot be checked, and homes are what is most often automounted.
        if stat.stx_attributes.contains(StatxAttributes::AUTOMOUNT) {
            return Entry::Private;
        }
        let needed = match FileType::from_raw_mode(stat.stx_mode.into()) {
            FileType::Symlink => return name.read_link().map_or(Entry::Private, Entry::Symlink),
            FileType::Directory => Mode::ROTH | Mode::XOTH,
            _ => Mode::ROTH,
        };
        let anyone_may_read = Mode::from_raw_mode(stat.stx_mode.into()).contains(needed);
        if anyone_may_read || stat.stx_uid == self.caller { Entry::Open } else { Entry::Private }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

    use super::*;

    fn privacy(caller: u32) -> Privacy {
        let homes = vec!["/srv/people/you".into()];
        Privacy { caller, own_home: Some("/home/me".into()), homes, seen: RefCell::default() }
    }

    #[test]
    fn every_spelling_of_another_users_home_is_left_out() {
        for path in [
            "/home/you",
            "/home/me2/x",
            "//home/./you/x",
            "/home/me/../you/x",
            "/home/you/../me",
            "/srv/people/you/x",
        ] {
            assert!(privacy(0).is_private(path.as_bytes()), "{path}");
        }
        for path in ["/home", "/home/me/x", "/usr/home/you", "boot"] {
            assert!(!privacy(0).is_private(path.as_bytes()), "{path}");
        }
    }

    #[test]
    fn what_not_everyone_may_read_is_exported_only_by_its_owner() {
        let top = tempfile::tempdir_in("/tmp").unwrap();
        let path = |name: &str| top.path().join(name);
        for folder in ["closed/open", "unlisted"] {
            fs::create_dir_all(path(folder)).unwrap();
        }
        ["secret", "plain"].into_iter().for_each(|name| fs::write(path(name), "").unwrap());
        symlink("closed/open", path("link")).unwrap();
        symlink("circle", path("circle")).unwrap();
        for (name, mode) in [
            ("", 0o755),
            ("closed", 0o750),
            ("unlisted", 0o711),
            ("secret", 0o600),
            ("plain", 0o644),
        ] {
            fs::set_permissions(path(name), Permissions::from_mode(mode)).unwrap();
        }
        let owner = top.path().metadata().unwrap().uid();
        let is_private =
            |caller, name| privacy(caller).is_private(path(name).as_os_str().as_bytes());

        for name in ["closed/open/x", "closed/../plain", "link/x", "unlisted/x", "secret"] {
            assert!(is_private(owner + 1, name) && !is_private(owner, name), "{name}");
        }
        assert!(!is_private(owner + 1, "plain") && !is_private(owner + 1, "absent/x"));
        assert!(is_private(owner, "circle"));
    }
}
