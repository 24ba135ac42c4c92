image:
  # There is no public image: push fpd's to your own registry.
  repository: localhost/fpd
  # Empty for the chart's version.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The text of fpd.toml. Paths are the node's. A change restarts the pods.
config: |
  # A pod starts too late to help the node's boot.
  boot.enabled = false

models:
  # Any volume that holds exported models, such as {configMap: {name: models}} or
  # {persistentVolumeClaim: {claimName: models}}. It hides the models that fpd's image carries.
  volume: {}

# The kubelet counts the prefetched pages that are in use as fpd's memory. Without a priority, fpd
# would be the first pod to be evicted, although that frees none of them.
priorityClass:
  # Empty for a class of the chart's own, which never preempts another pod. Or else a class that
  # exists, such as system-node-critical.
  existing: ""
  value: 1000000

# Two daemons cannot share a node, so maxSurge must stay 0. Pods only start more slowly while fpd is
# away, so many nodes can be updated at once.
updateStrategy:
  type: RollingUpdate
  rollingUpdate: {maxUnavailable: 25%, maxSurge: 0}

# The request covers the daemon with a model of the default budget. A memory limit is refused: it
# would evict the prefetched pages, which are charged to fpd.
resources:
  requests: {cpu: 20m, memory: 128Mi}

exporter:
  port: 9750
  resources:
    requests: {cpu: 1m, memory: 8Mi}

nodeSelector:
  kubernetes.io/os: linux
affinity: {}
tolerations:
  - operator: Exists
podLabels: {}
podAnnotations: {}

# These two need the Prometheus Operator. Give them the labels that your Prometheus selects.
podMonitor:
  enabled: false
  interval: 60s
  labels: {}
alerts:
  enabled: false
  labels: {}

# A ConfigMap, with the label that Grafana's sidecar looks for.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
