apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "fpd.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "fpd.labels" . | nindent 4 }}
data:
  fpd.toml: {{ .Values.config | toJson }}
