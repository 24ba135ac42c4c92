#!/bin/bash
# Written by `fpd install --initramfs`. Copies fpd into the initramfs.

check() {
    [[ -x /usr/bin/fpd ]]
}

install() {
    inst_binary /usr/bin/fpd /usr/bin/@fpd
    inst_hook pre-pivot 10 "$moddir/fpd.sh"
}
