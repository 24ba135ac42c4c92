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
    podman run --rm --interactive --volume /usr:/usr:ro --volume /opt:/opt:ro localhost/app \
        /opt/reader /data
}

serves_container() {
    mkdir /srv/app
    ln -s usr/lib usr/lib64 /srv/app
    make_file root /srv/app/data 1
    tar -c -C /srv/app . | podman import - localhost/app
    local data launcher=in_container
    data=$(podman image inspect --format '{{.GraphDriver.Data.UpperDir}}' localhost/app)/data
    sync
    train root "$data"
    prefetches root "$data"
}

# Prometheus joins the pod's network, which has only a loopback device.
is_scraped() {
    local inside=(nsenter --net --target "$(daemon_pid exporter)")
    echo '{global: {scrape_interval: 3s, scrape_timeout: 3s},
           scrape_configs: [{job_name: fpd, static_configs: [{targets: ["127.0.0.1:9750"]}]}]}' \
        > /srv/prometheus.yml
    "${inside[@]}" prometheus --config.file /srv/prometheus.yml --storage.tsdb.path /srv/tsdb \
        --web.listen-address 127.0.0.1:9090 &> /srv/prometheus.log &
    await "${inside[*]} promtool query instant http://127.0.0.1:9090 'fpd_prefetched_bytes_total > 0' \
        2>&1 | grep '^fpd_prefetched_bytes_total'"
    kill $!
}

remembers() {
    prefetches one /home/one/data
}

needs_host_pids() {
    local said
    said=$(podman run --rm --volume /:/host:ro --cap-add BPF,PERFMON "$(podman images -q localhost/fpd)" 2>&1) &&
        return 1
    grep hostPID <<< "$said"
}
