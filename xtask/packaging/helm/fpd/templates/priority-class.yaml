{{- if not .Values.priorityClass.existing }}
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: {{ include "fpd.name" . }}
  labels: {{- include "fpd.labels" . | nindent 4 }}
description: Keeps fpd from being evicted for the pages that it read for other pods.
value: {{ int .Values.priorityClass.value }}
preemptionPolicy: Never
{{- end }}
