#!/bin/bash
# Runs the host's scripts. Each comes as one line of printf escapes. The answer is what the script
# printed, and then a line with its exit status.
export PATH=/usr/local/bin:/usr/sbin:/usr/bin HOME=/root LANG=C

# Repeats a command until it succeeds, for up to a minute.
await() {
    local deadline=$((SECONDS + 60))
    until eval "$1"; do
        if ((SECONDS > deadline)); then
            echo "gave up waiting for: $1" >&2
            return 1
        fi
        sleep 0.3
    done
}

await 'port=$(echo /dev/vport*); [ -e $port ]'
exec 3<>"$port"
echo '@agent 0' >&3
while read -r line <&3; do
    printf -v script %b "$line"
    # A new file each time, since what runs in the background still holds the last.
    output=/run/agent.$((++count))
    (
        set -eu -o pipefail
        trap 'echo "failed: $BASH_COMMAND" >&2' ERR
        eval "$script"
    ) </dev/null >$output 2>&1 3>&-
    status=$?
    IFS= read -r -d '' text <$output
    printf '%s\n@agent %d\n' "$text" $status >&3
done
