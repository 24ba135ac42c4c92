# Runs fpd on every Linux node, for all of the node's containers and programs.
# Push the image to your registry, and name it in both `image` lines.
# The release check keeps this pod the same as that of the Helm chart's defaults.
apiVersion: v1
kind: Namespace
metadata:
  name: fpd
  labels:
    # The baseline standard allows neither the node's pids nor its files.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: fpd
description: Keeps fpd from being evicted for the pages that it read for other pods.
value: 1000000
preemptionPolicy: Never
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: fpd
  namespace: fpd
data:
  # Paths are the node's. Restart the DaemonSet after a change.
  fpd.toml: |
    # A pod starts too late to help the node's boot.
    boot.enabled = false
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: fpd
  namespace: fpd
  labels:
    app.kubernetes.io/name: fpd
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: fpd
  # Two daemons cannot share a node. Pods only start more slowly while fpd is away.
  updateStrategy:
    rollingUpdate: {maxUnavailable: 25%, maxSurge: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: fpd
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9750"
    spec:
      # fpd finds each process's files through /proc/PID/root.
      hostPID: true
      priorityClassName: fpd
      automountServiceAccountToken: false
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: fpd
          image: localhost/fpd:@VERSION@
          args: [run, --host-root=/host, --config=/run/fpd/config/fpd.toml]
          # No memory limit: it would evict the prefetched pages, which are charged to fpd.
          resources:
            requests: {cpu: 20m, memory: 128Mi}
          # The exporter answers 200 only if the daemon has answered it.
          startupProbe:
            httpGet: {path: /metrics, port: 9750}
            periodSeconds: 5
            timeoutSeconds: 10
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /metrics, port: 9750}
            periodSeconds: 60
            timeoutSeconds: 10
            failureThreshold: 5
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add:
                - BPF # To load the probes,
                - PERFMON # and attach them.
                - SYS_CHROOT # To enter /host. fpd then gives it up.
                - SYS_PTRACE # To resolve a path in the root of the process that used it.
                - SETUID # To open a file as the user for whom it is read,
                - SETGID # with that user's groups.
                - DAC_READ_SEARCH # To read for root.
                - FOWNER # To leave access times alone, and ask which pages are cached.
            # The runtimes' own policies keep a container from looking into other processes.
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: spc_t}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: host, mountPath: /host, readOnly: true, mountPropagation: HostToContainer}
            - {name: state, mountPath: /host/var/lib/fpd}
            - {name: socket, mountPath: /host/run/fpd}
            - {name: config, mountPath: /host/run/fpd/config, readOnly: true}
            # For `kubectl exec ... -- fpd status`, which starts outside /host.
            - {name: socket, mountPath: /run/fpd}
        # Only this container listens on the network, and it has no privileges.
        - name: exporter
          image: localhost/fpd:@VERSION@
          args: [exporter, "--listen=:9750"]
          ports:
            - {name: metrics, containerPort: 9750}
          readinessProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 30
            timeoutSeconds: 10
          livenessProbe:
            tcpSocket: {port: metrics}
            periodSeconds: 60
            timeoutSeconds: 10
          resources:
            requests: {cpu: 1m, memory: 8Mi}
          securityContext:
            runAsUser: 65534
            runAsGroup: 65534
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            # The socket is the node's, and a confined container may not connect to it.
            seLinuxOptions: {type: spc_t}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: socket, mountPath: /run/fpd, readOnly: true}
      volumes:
        - {name: host, hostPath: {path: /, type: Directory}}
        - {name: state, hostPath: {path: /var/lib/fpd, type: DirectoryOrCreate}}
        - {name: socket, hostPath: {path: /run/fpd, type: DirectoryOrCreate}}
        - {name: config, configMap: {name: fpd}}
