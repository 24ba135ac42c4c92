#!/bin/busybox sh
# The initramfs's init. It mounts the Debian root, and hands over to the agent or to systemd.
# The kernel's command line sets $modules and $next.
set -e
/bin/busybox --install -s /bin
mkdir -p /proc /sys /dev /run /root
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t tmpfs -o mode=755 tmpfs /run
for module in $(echo "$modules" | tr , ' '); do
    modprobe "$module"
done

# In /run, these leave no mark on the disk under test.
mv /lib/modules /run/modules
cp /agent.sh /run/agent
chmod 755 /run/agent
mkdir -p /run/systemd/system/multi-user.target.wants
cp /agent.service /run/systemd/system/
ln -s ../agent.service /run/systemd/system/multi-user.target.wants/

if [ "$next" = /run/agent ]; then
    rm -r /run/systemd
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    ln -s /proc/self/fd /dev/fd
    mount -t ext4 /dev/vda /root
else
    # As Debian's own initramfs leaves it.
    mount -t ext4 -o ro /dev/vda /root
fi
# The boot's benchmark may add fpd's hook.
if [ -e /fpd-hook ]; then rootmnt=/root sh /fpd-hook; fi
for api in proc sys dev run; do
    mount -o move /$api /root/$api
done
exec switch_root /root "$next"
