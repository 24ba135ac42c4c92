# The checks on a node. They add to the functions of the guest tests.

manifests=/etc/kubernetes/manifests

# Like await, for what takes minutes under emulation on a busy host.
patiently() {
    local deadline=$((SECONDS + 270))
    until eval "$1" &> /dev/null; do
        if ((SECONDS > deadline)); then
            echo "gave up waiting for: $1"
            journalctl --no-pager --lines 20 | cut -c -400; tail /var/log/pods/*/*/*.log
            return 1
        fi
        sleep 2
    done
}

get() {
    /opt/busybox wget -q -O - "http://$1"
}

start_containerd() {
    ln -s /opt/fpd /usr/local/bin
    /opt/busybox ip address add 10.0.0.1/32 dev lo
    mkdir -p $manifests /etc/cni/net.d /srv/gate /srv/models
    echo '{"cniVersion": "0.4.0", "name": "pods", "type": "ptp",
           "ipam": {"type": "host-local", "subnet": "10.1.0.0/24"}}' > /etc/cni/net.d/10-pods.conf
    cat > /etc/containerd/config.toml <<EOF
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/app:1"
cni.bin_dir = "/usr/lib/cni"
containerd.runtimes.runc = {runtime_type = "io.containerd.runc.v2", options = {SystemdCgroup = true}}
EOF
    systemctl restart containerd
    for archive in /opt/*.oci.tar; do ctr --namespace k8s.io images import "$archive"; done
    ln -s /var/lib/containerd/*/snapshots/*/fs/data /srv/layer-data
    sync
}

# The kubelet runs alone, and takes its pods from a folder.
start_kubelet() {
    cat > /etc/kubernetes/kubelet.yaml <<EOF
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
staticPodPath: $manifests
cgroupDriver: systemd
enableServer: false
address: 127.0.0.1
readOnlyPort: 10255
authentication: {webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
makeIPTablesUtilChains: false
localStorageCapacityIsolation: false
resolvConf: ""
runtimeRequestTimeout: 5m
EOF
    systemd-run --unit kubelet /opt/kubelet --config /etc/kubernetes/kubelet.yaml --node-ip 10.0.0.1
    patiently 'get 127.0.0.1:10255/pods'
}

# start_pod FILE: returns once the kubelet's probes have passed.
start_pod() {
    cp "$1" $manifests/fpd.json
    patiently '[[ $(get 127.0.0.1:10255/pods) =~ \"type\":\"Ready\",\"status\":\"True\" ]]'
    fpd status
}

stop_pod() {
    rm $manifests/fpd.json
    patiently '[ -z "$(ctr --namespace k8s.io tasks list --quiet)" ]'
}

daemon_pid() {
    fpd status --json | sed -nE 's/.*"pid": ?([0-9]+).*/\1/p' | sed -n 1p
}

# serves_host CAPABILITIES
serves_host() {
    make_file one /home/one/data 1
    train one /home/one/data
    prefetches one /home/one/data
    # Warming has no process to follow, so it shows that the daemon's root is the host's.
    evict /home/one/data
    fpd warm reader
    await '(( $(resident /home/one/data) > 0 ))'
    # SYS_CHROOT has been given up, and the runtime's seccomp filter is on.
    grep -x "CapPrm:.$1" "/proc/$(daemon_pid)/status"
    grep -x 'Seccomp:.2' "/proc/$(daemon_pid)/status"
}

# What `kubectl exec` has the runtime do.
answers_in_its_container() {
    local id
    id=$(ctr --namespace k8s.io containers list --quiet 'labels."io.kubernetes.container.name"==fpd')
    ctr --namespace k8s.io tasks exec --exec-id status "$id" fpd status
}

scrape() {
    [[ $(get 127.0.0.1:10255/pods) =~ \"podIP\":\"([0-9.]+) ]]
    get "${BASH_REMATCH[1]}:9750/metrics"
}

# A launcher: the reader runs in a new pod, with $limits. Two FIFOs stand for its input and output.
in_pod() {
    local name=app-$RANDOM
    rm -f /srv/gate/*; mkfifo /srv/gate/{in,out}
    cat > /srv/app.yaml <<EOF
apiVersion: v1
kind: Pod
metadata: {name: $name, namespace: shop}
spec:
  restartPolicy: Never
  containers:
    - name: server
      image: localhost/app:1
      command: [/usr/bin/sh, -c, exec /opt/reader /data < /gate/in > /gate/out]
      env: [{name: PASSWORD, value: swordfish}]
      resources: {limits: {${limits:-}}}
      volumeMounts:
        - {name: usr, mountPath: /usr, readOnly: true}
        - {name: opt, mountPath: /opt, readOnly: true}
        - {name: gate, mountPath: /gate}
  volumes:
    - {name: usr, hostPath: {path: /usr}}
    - {name: opt, hostPath: {path: /opt}}
    - {name: gate, hostPath: {path: /srv/gate}}
EOF
    mv /srv/app.yaml $manifests/
    cat /srv/gate/out &
    head -n 1 > /srv/gate/in
    wait $!
    rm $manifests/app.yaml
}

# A launcher: the reader runs in a new container of Docker's, with $limits.
in_docker() {
    docker run --rm --interactive --name "web-$RANDOM" --env PASSWORD=swordfish --network none ${limits:-} \
        --volume /usr:/usr:ro --volume /opt:/opt:ro --entrypoint /opt/reader localhost/app:1 /data
}

# The functions below use $launcher on the image's file of 32 MiB.
learns() {
    evict /srv/layer-data
    $launcher <<< go
    settle
}

serves() {
    local seconds
    seconds=$(launch_after 'start=$SECONDS; await "((\$(resident /srv/layer-data) == 32 << 20))" &&
                            echo $((SECONDS - start))' root /srv/layer-data)
    echo "figure: all 32 MiB were read ahead in ${seconds%%$'\n'*} s"
}

# names PATTERN: the launch is served, and `fpd tail` shows the container as PATTERN.
names() {
    fpd tail --launches > /srv/tail &
    local tail=$!
    serves
    await "grep -E '$1' /srv/tail"; kill $tail
}

keeps_to_20_mib() {
    local bytes
    bytes=$(cached_ahead root /srv/layer-data)
    echo "figure: $bytes bytes were read ahead"
    ((bytes <= 20 << 20))
}

# Two seconds are allowed for the burst that a limit lets through, and for rounding.
keeps_to_2_mb_a_second() {
    local printed
    printed=($(launch_after 'start=$SECONDS; settle; echo $((SECONDS - start))' root /srv/layer-data))
    echo "figure: ${printed[1]} bytes were read ahead in ${printed[0]} s"
    ((4 << 20 < printed[1] && printed[1] <= (printed[0] + 2) * (2 << 20)))
}

# A pod cannot ask for a limit on I/O, so an administrator sets it on a slice of pods.
limit_pods_reads() {
    systemctl set-property --runtime kubepods-besteffort.slice "IOReadBandwidthMax=$1"
}

# The model goes into the volume as the kubelet lays out a ConfigMap's files.
moves_model_to_volume() {
    mkdir /srv/models/..1
    fpd model export --program reader --output /srv/models/..1/app.fpd.zst
    ln -s ..1 /srv/models/..data; ln -s ..data/app.fpd.zst /srv/models
    stop_pod
    rm -r /var/lib/fpd
}

start_docker() {
    systemctl stop kubelet
    configure
    # The guest's kernel has no modules for a bridge or a firewall.
    systemd-run --unit dockerd dockerd --bridge none --iptables=false --containerd /run/containerd/containerd.sock
    patiently 'docker version'
    docker load --input /opt/app.oci.tar
    ln -sf "$(docker image inspect --format '{{.GraphDriver.Data.UpperDir}}' localhost/app:1)/data" /srv/layer-data
    sync
}

# fails_with WORDS COMMAND...
fails_with() {
    local said
    said=$("${@:2}" 2>&1) && return 1
    grep -e "$1" <<< "$said" || { echo "$said"; return 1; }
}
