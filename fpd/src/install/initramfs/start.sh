#!/bin/sh
# Written by `fpd install --initramfs`. Starts reading the boot's files, and returns at once.
# initramfs-tools runs this and dracut sources it, both once the root is mounted.
[ "${1:-}" = prereqs ] && exit 0

read -r fpd_arguments < /proc/cmdline
case " $fpd_arguments " in
*" fpd.initramfs=0 "*) ;;
*)
    # Only the background process touches the root. It goes there first, since the root may have been
    # moved by the time that fpd runs. When systemd switches roots, it spares a name that starts with @.
    { (cd "${NEWROOT:-${rootmnt:-}}" && exec @fpd read-boot --root .) & } > /dev/kmsg 2>&1
    # It must also leave the cgroup of the service that runs this script, which is about to stop.
    for fpd_cgroup in /sys/fs/cgroup /sys/fs/cgroup/unified /sys/fs/cgroup/systemd; do
        if [ -e $fpd_cgroup/cgroup.procs ]; then echo $! 2> /dev/null > $fpd_cgroup/cgroup.procs || :; fi
    done
    ;;
esac
