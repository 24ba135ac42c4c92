//! Filesystems whose files have another identity in the kernel than `stat` reports.

use xtask::guest::Kernel;

use crate::machine::{bare, on_each_kernel};

on_each_kernel!(a_btrfs_subvolume_is_prefetched_and_unmounts);
fn a_btrfs_subvolume_is_prefetched_and_unmounts(kernel: Kernel) {
    bare(kernel).sh("mkfs.btrfs -qf /dev/vdb; mount /dev/vdb /mnt
         btrfs subvolume create /mnt/volume; make_file root /mnt/volume/data 4
         start_daemon; train one /mnt/volume/data
         prefetches one /mnt/volume/data
         umount /mnt");
}

on_each_kernel!(an_overlay_is_prefetched_and_unmounts);
fn an_overlay_is_prefetched_and_unmounts(kernel: Kernel) {
    bare(kernel).sh("cd /srv; mkdir lower upper work; make_file root lower/data 4
         mount -t overlay overlay -o lowerdir=/srv/lower,upperdir=/srv/upper,workdir=/srv/work /mnt
         start_daemon; train one /mnt/data
         prefetches one /mnt/data
         umount /mnt");
}
