#!/bin/sh
# Written by `fpd install --initramfs`. Copies fpd into the initramfs, and never fails its build.
[ "${1:-}" = prereqs ] && exit 0
. /usr/share/initramfs-tools/hook-functions

if [ -x /usr/bin/fpd ]; then
    copy_exec /usr/bin/fpd /usr/bin/@fpd || echo 'fpd: left out of the initramfs' >&2
fi
