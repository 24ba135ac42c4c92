{{- define "fpd.selector" -}}
app.kubernetes.io/name: fpd
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "fpd.labels" -}}
{{ include "fpd.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* A release with "fpd" in its name keeps that name. */}}
{{- define "fpd.name" -}}
{{ ternary .Release.Name (printf "%s-fpd" .Release.Name) (contains "fpd" .Release.Name) }}
{{- end }}

{{- define "fpd.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}
