# What every script of the guest tests can use.

# configure [LINE...]
# The tests look at the page cache with fincore and dd, so fpd must not learn from those. Nor may
# it warm a file by itself. Sections and dotted keys do not mix, so LINE uses the latter.
configure() {
    mkdir -p /etc/fpd
    printf '%s\n' 'exclude.programs = ["fincore", "dd"]' "idle.enabled = ${idle:-false}" \
        "boot.enabled = ${boot:-false}" "$@" > /etc/fpd/fpd.toml
}

# drop_in [SETTING...]: changes the service as `systemctl edit` would, or changes it back.
drop_in() {
    local folder=/etc/systemd/system/fpd.service.d
    rm -rf $folder
    if (($#)); then
        mkdir $folder
        printf '%s\n' '[Service]' "$@" > $folder/test.conf
    fi
    systemctl daemon-reload
}

as() {
    setpriv --reuid "$1" --regid "$1" --init-groups "${@:2}"
}

# make_file USER FILE MIB
make_file() {
    as "$1" dd if=/dev/zero of="$2" bs=1M count="$3" conv=fsync status=none
}

# Prints how many bytes of FILE are in the page cache. Only root may ask: to a user who cannot write
# a file, the kernel calls every page resident, and a test that waits for that could not fail.
resident() {
    ((EUID == 0)) || { echo 'only root can see what is cached' >&2; return 1; }
    echo $(fincore --bytes --noheadings --output RES "$1")
}

evict() {
    await "dd if='$1' iflag=nocache count=0 status=none; (( \$(resident '$1') == 0 ))"
}

# Waits until the daemon has dealt with all that happened.
settle() {
    await '[[ $(fpd status --json) =~ \"queued\":\ ?0 ]]'
}

# The functions below start the reader with $launcher USER FILE [MIB...].
launcher=plain
plain() {
    as "$1" /opt/reader "${@:2}"
}

# The root of user one's container. Its /srv/data is the host's $inside.
inside=/home/one/image/srv/data
make_image() {
    as one mkdir -p /home/one/image/{usr,opt,srv,dev,old}
    as one ln -s usr/lib64 usr/lib /home/one/image
    make_file one $inside 1
}

contained() {
    as one unshare --map-root-user --mount --pid --fork sh -ec '
        mount --bind /home/one/image /mnt; cd /mnt
        for folder in usr opt dev; do mount --rbind /$folder $folder; done
        pivot_root . old; exec /opt/reader /srv/data'
}

# train USER FILE [MIB...]
train() {
    for _ in 1 2; do
        evict "$2"
        $launcher "$@" <<< go
        settle
    done
}

# launch_after WAIT USER FILE [MIB...]
# Launches the reader on the cold FILE, and holds it back while the command WAIT runs. Prints how
# much of FILE is cached by then.
launch_after() {
    evict "$3"
    coproc reader { $launcher "${@:2}"; }
    local pid=$reader_PID
    read -r <&"${reader[0]}" && eval "$1" && resident "$3" || return
    echo go >&"${reader[1]}"
    wait "$pid"
}

# prefetches USER FILE: succeeds if all of the cold FILE is cached before the reader opens it.
prefetches() {
    launch_after "await '(( \$(resident $2) == $(stat -Lc %s "$2") ))'" "$1" "$2" > /dev/null
}

# cached_ahead USER FILE [MIB...]: prints how much of the cold FILE fpd reads for a launch.
cached_ahead() {
    launch_after settle "$@"
}

# The daemon outside systemd.
start_daemon() {
    fpd run "$@" 2>> /run/fpd.log &
    echo $! > /run/fpd.pid
    await 'fpd status &> /dev/null || ! kill -0 $!'
    fpd status > /dev/null
}

stop_daemon() {
    [ -e /run/fpd.pid ] || return 0
    kill "$(< /run/fpd.pid)"
    await '[ ! -e /proc/$(< /run/fpd.pid)/exe ]'
    rm /run/fpd.pid
}

# leave_available MIB: fills the rest of the memory with a tmpfs at /mnt.
leave_available() {
    mount -t tmpfs -o size=100% tmpfs /mnt
    fallocate -l $(($(awk '/^MemAvailable/ { print $2 }' /proc/meminfo) - $1 * 1024))K /mnt/ballast
}

# With no swap, a process above its memory.high is stalled for as long as it allocates.
stall_on_memory() {
    local hog=/sys/fs/cgroup/hog
    echo +memory > /sys/fs/cgroup/cgroup.subtree_control
    mkdir $hog; echo 8M > $hog/memory.high
    (echo 0 > $hog/cgroup.procs; exec perl -e 'push @a, 1 x 4096 for 1..20000') &
}

end_stalls() {
    echo 1 > /sys/fs/cgroup/hog/cgroup.kill
    await 'rmdir /sys/fs/cgroup/hog'
}

# pressure memory|io: prints the whole percent of the last ten seconds.
pressure() {
    sed -nE 's/^some avg10=([0-9]+).*/\1/p' "/proc/pressure/$1"
}

# Fedora applies the presets to every unit at an image's first boot, and its last one disables all.
stays_enabled_at_a_first_boot() {
    mkdir -p /run/systemd/system-preset
    echo 'disable *' > /run/systemd/system-preset/99-default-disable.preset
    systemctl --no-reload preset fpd
    rm -r /run/systemd/system-preset
    systemctl is-enabled fpd
}

# Lists whatever has fpd in its path, but for the tests' own files.
traces_of_fpd() {
    find / /run /sys/fs/cgroup -xdev -path /opt -prune -o -path /run/log -prune -o -path '*fpd*' -print
}
