# The checks of the pod. They add to the functions of the guest tests.

prepare_podman() {
    mkdir -p /etc/containers
    printf '%s\n' '[containers]' 'netns = "none"' > /etc/containers/containers.conf
    podman load --input /opt/fpd-*.oci.tar
    # The host's own client, since `podman exec` is slow here.
    cp /srv/fpd-*/fpd /usr/local/bin
    # The one change to the manifest: fpd must not learn from the tools that watch the cache.
    sed 's/^\( *\)boot.enabled = false/&\n\1idle.enabled = false\n\1exclude.programs = ["fincore", "dd"]/' \
        /opt/fpd-kubernetes.yaml > /srv/pod.yaml
}

start_pod() {
    podman kube play --network none /srv/pod.yaml
    await 'fpd status &> /dev/null' || { podman logs fpd-pod-fpd; return 1; }
    podman exec fpd-pod-fpd fpd status
}

stop_pod() {
    podman kube down /srv/pod.yaml
}

daemon_pid() {
    podman inspect --format '{{.State.Pid}}' "fpd-pod-$1"
}

serves_host() {
    make_file one /home/one/data 1
    train one /home/one/data
    prefetches one /home/one/data
    # Warming has no process to follow, so it shows that the daemon's root is the host's.
    evict /home/one/data
    podman exec fpd-pod-fpd fpd warm reader
    await '(( $(resident /home/one/data) > 0 ))'
    # Seven capabilities are left, as in the service.
    grep -x 'CapPrm:.000000c0000800cc' "/proc/$(daemon_pid fpd)/status"
}

in_container() {
    podman run --rm --interactive --volume /usr:/usr:ro --volume /opt:/opt:ro ${limit:-} \
        localhost/app /opt/reader "/${2##*/}"
}

serves_container() {
    mkdir /srv/app
    ln -s usr/lib usr/lib64 /srv/app
    make_file root /srv/app/data 1
    make_file root /srv/app/large 32
    tar -c -C /srv/app . | podman import - localhost/app
    ln -s "$(podman image inspect --format '{{.GraphDriver.Data.UpperDir}}' localhost/app)" /srv/layer
    sync
    local launcher=in_container
    train root /srv/layer/data
    prefetches root /srv/layer/data
    fpd explain reader | grep -E 'podman:[0-9a-f]{12}'
}

# The pod has a cgroup namespace of its own, from which the other container's limit is out of sight.
keeps_to_limit() {
    local launcher=in_container limit=
    train root /srv/layer/large
    prefetches root /srv/layer/large
    limit=--memory=16m
    (($(cached_ahead root /srv/layer/large) <= 16 << 20))
}

# get PORT PATH: asks a server in the pod's network, which has only a loopback device.
get() {
    nsenter --net --target "$exporter" bash -c \
        'exec 3<> "/dev/tcp/127.0.0.1/$1"; printf "GET %s HTTP/1.0\r\n\r\n" "$2" >&3; cat <&3' get "$@"
}

is_scraped() {
    local exporter
    exporter=$(daemon_pid exporter)
    get 9750 /metrics | grep ^fpd_events_total
    echo '{global: {scrape_interval: 10s},
           scrape_configs: [{job_name: fpd, static_configs: [{targets: ["127.0.0.1:9750"]}]}]}' \
        > /srv/prometheus.yml
    nsenter --net --target "$exporter" prometheus --config.file /srv/prometheus.yml \
        --storage.tsdb.path /srv/tsdb --web.listen-address 127.0.0.1:9090 &> /srv/prometheus.log &
    await 'get 9090 /-/ready 2> /dev/null | grep "200 OK"'
    await 'get 9090 "/api/v1/query?query=fpd_events_total" | grep __name__' ||
        { get 9090 /api/v1/targets; return 1; }
    kill $!
}

remembers() {
    await 'fpd status &> /dev/null'
    prefetches one /home/one/data
}

needs_host_pids() {
    local said
    said=$(podman run --rm --volume /:/host:ro --cap-add BPF,PERFMON "$(podman images -q localhost/fpd)" 2>&1) &&
        return 1
    grep hostPID <<< "$said"
}
