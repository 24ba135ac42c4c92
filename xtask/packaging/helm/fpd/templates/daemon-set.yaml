{{- if dig "limits" "memory" "" .Values.resources }}
{{- fail "remove resources.limits.memory: prefetched pages are charged to fpd, and a limit would evict them" }}
{{- end }}
{{- if not (has (dig "rollingUpdate" "maxSurge" 0 .Values.updateStrategy | toString) (list "0" "0%")) }}
{{- fail "set updateStrategy.rollingUpdate.maxSurge to 0: a new daemon cannot start while the old one holds the node's model" }}
{{- end }}
{{- $port := int .Values.exporter.port }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "fpd.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "fpd.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "fpd.selector" . | nindent 6 }}
  {{- if eq .Values.updateStrategy.type "OnDelete" }}
  updateStrategy: {type: OnDelete}
  {{- else }}
  updateStrategy: {{- toYaml .Values.updateStrategy | nindent 4 }}
  {{- end }}
  template:
    metadata:
      labels:
        {{- include "fpd.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}{{ toYaml . | nindent 8 }}{{ end }}
      annotations:
        checksum/config: {{ sha256sum .Values.config | quote }}
        kubectl.kubernetes.io/default-container: fpd
        {{- if not .Values.podMonitor.enabled }}
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ quote $port }}
        {{- end }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      # fpd finds each process's files through /proc/PID/root.
      hostPID: true
      priorityClassName: {{ .Values.priorityClass.existing | default (include "fpd.name" .) }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with pick .Values "imagePullSecrets" "nodeSelector" "affinity" "tolerations" }}
      {{- range $key, $value := . }}
      {{- if $value }}
      {{ $key }}: {{- toYaml $value | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- end }}
      containers:
        - name: fpd
          {{- include "fpd.image" . | nindent 10 }}
          args: [run, --host-root=/host, --config=/run/fpd/config/fpd.toml]
          resources: {{- toYaml .Values.resources | nindent 12 }}
          # The exporter answers 200 only if the daemon has answered it. An exec probe would start
          # programs on every node all day, which fpd would then trace.
          startupProbe:
            httpGet: {path: /metrics, port: {{ $port }}}
            periodSeconds: 5
            timeoutSeconds: 10
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /metrics, port: {{ $port }}}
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
            {{- if .Values.models.volume }}
            - {name: models, mountPath: /usr/share/fpd/models.d, readOnly: true}
            {{- end }}
        # Only this container listens on the network, and it has no privileges.
        - name: exporter
          {{- include "fpd.image" . | nindent 10 }}
          args: [exporter, "--listen=:{{ $port }}"]
          ports:
            - {name: metrics, containerPort: {{ $port }}}
          readinessProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 30
            timeoutSeconds: 10
          livenessProbe:
            tcpSocket: {port: metrics}
            periodSeconds: 60
            timeoutSeconds: 10
          resources: {{- toYaml .Values.exporter.resources | nindent 12 }}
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
        - {name: config, configMap: {name: {{ include "fpd.name" . }}}}
        {{- with .Values.models.volume }}
        - name: models
          {{- toYaml . | nindent 10 }}
        {{- end }}
