//! The daemon is root, and reads on the word of users.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{MetadataExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FileType, Mode, inotify, makedev, mknodat};
use xtask::lab::Mount;
use xtask::lab::workload::Paused;

use crate::lab::{ALICE, BOB, Lab, MIB, Result, skipped};

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn one_users_lesson_serves_another_only_where_anyone_may_read() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("public private closed/inside group")?;
    lab.restrict("private", ALICE, 0o600)?;
    lab.restrict("closed", ALICE, 0o700)?;
    // Bob may read this one, but it is not his business that Alice does.
    lab.restrict("group", ALICE, 0o640)?;
    std::os::unix::fs::chown(lab.path("group"), None, Some(BOB))?;
    lab.run((ALICE, "app read private read closed/inside read group read public"))?;

    // They stay alive, since a launch that read nothing would be a lesson too.
    let mut launches = Vec::new();
    for uid in [BOB, 0] {
        lab.evict("public private closed/inside group")?;
        launches.push(lab.hold((uid, "app pause"))?);
        lab.expect_cached("public")?;
        for name in ["private", "closed/inside", "group"] {
            assert_eq!(lab.cached(name)?, 0, "{name} for uid {uid}");
        }
    }
    lab.expect_prefetch((ALICE, "app pause read private"), "private")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_file_that_its_user_may_no_longer_read_is_not_read() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("file folder/file kept")?;
    lab.run((ALICE, "app read file read folder/file read kept"))?;
    lab.restrict("file", 0, 0o640)?;
    lab.restrict("folder", 0, 0o750)?;
    lab.evict("file folder/file kept")?;

    let _paused = lab.hold((ALICE, "app pause"))?;

    lab.expect_cached("kept")?;
    assert_eq!(lab.cached("file")? + lab.cached("folder/file")?, 0);
    assert!(skipped(&lab.settle()?, "denied") >= 2);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_path_that_became_a_fifo_a_device_or_a_symlink_is_not_opened() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("fifo device link folder/file kept target elsewhere/file")?;
    lab.run("app read fifo read device read link read folder/file read kept")?;
    ["fifo", "device", "link"].iter().try_for_each(|name| fs::remove_file(lab.path(name)))?;
    fs::remove_dir_all(lab.path("folder"))?;
    let zero = makedev(1, 5);
    mknodat(CWD, lab.path("fifo"), FileType::Fifo, Mode::RUSR, 0)?;
    mknodat(CWD, lab.path("device"), FileType::CharacterDevice, Mode::RUSR, zero)?;
    symlink("target", lab.path("link"))?;
    symlink("elsewhere", lab.path("folder"))?;
    lab.evict("kept target elsewhere/file")?;
    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK)?;
    for name in ["fifo", "device", "target", "elsewhere/file"] {
        inotify::add_watch(&watcher, lab.path(name), inotify::WatchFlags::OPEN)?;
    }

    let _paused = lab.hold("app pause")?;

    lab.expect_cached("kept")?;
    assert_eq!(rustix::io::read(&watcher, &mut [0; 256]), Err(rustix::io::Errno::AGAIN));
    assert!(skipped(&lab.settle()?, "not_a_file") >= 4);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn access_times_do_not_change() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("folder/data")?;
    lab.run((ALICE, "app list folder read folder/data"))?;
    // Older than their last change, so even `relatime` would move them.
    let long_ago = FileTimes::new().set_accessed(UNIX_EPOCH + Duration::from_secs(1000));
    for name in ["folder", "folder/data"] {
        File::open(lab.path(name))?.set_times(long_ago)?;
    }

    lab.expect_prefetch((ALICE, "app pause"), "folder/data")?;

    for name in ["folder", "folder/data"] {
        assert_eq!(fs::metadata(lab.path(name))?.atime(), 1000, "{name}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_lease_is_not_broken() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("leased kept")?;
    lab.program("holder")?;
    lab.expect_learned("app pause read leased read kept", "leased")?;
    let mut holder = lab.command("holder lease leased pause");
    let holder = Paused::start(&mut holder)?;

    lab.expect_prefetch("app pause", "kept")?;

    assert!(skipped(&lab.settle()?, "leased") > 0);
    holder.finish()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_lease_that_no_traced_event_follows_is_not_broken_either() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("leased")?;
    lab.expect_learned("app pause read leased", "leased")?;
    let mut outside = std::process::Command::new(lab.path("app"));
    let holder = Paused::start(outside.arg("lease").arg(lab.path("leased")).arg("pause"))?;

    xtask::command::Run::read(&mut lab.fpd.client(&["warm", "app"]))?;

    assert!(skipped(&lab.settle()?, "leased") > 0);
    holder.finish()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_disk_unmounts_once_the_exit_is_seen_however_much_was_planned() -> Result<()> {
    let mut lab = Lab::running(&["budget.per_second = '1 MiB'"])?;
    lab.file("data", 64 * MIB)?;
    lab.run("app list . read data")?;
    lab.volume.remount()?;
    let paused = Paused::start(&mut lab.command("app pause"))?;
    lab.daemon().status_when("the plan to start", |it| it.count("prefetched_bytes") > 0)?;

    paused.finish()?;

    assert!(lab.settle()?.count("prefetched_bytes") < 32 * MIB);
    lab.volume.remount()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_mount_that_has_come_to_cover_a_path_is_not_entered_unless_it_may_be_read() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("folder/data kept")?;
    lab.run("app read folder/data read kept")?;
    let _cover = Mount::new("proc", "proc", &lab.path("folder"), "")?;

    lab.expect_prefetch("app pause", "kept")?;

    assert!(skipped(&lab.settle()?, "filesystem") > 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_lease_holds_up_no_file_with_the_same_inode_number_on_another_disk() -> Result<()> {
    use std::os::unix::fs::MetadataExt;
    let [lab, other] = [Lab::running(&[])?, Lab::new()?];
    [&lab, &other].into_iter().try_for_each(|lab| lab.files("data"))?;
    assert_eq!(lab.path("data").metadata()?.ino(), other.path("data").metadata()?.ino());
    let holder = Paused::start(&mut other.command("app lease data pause"))?;

    lab.expect_learned("app pause read data", "data")?;

    holder.finish()
}
