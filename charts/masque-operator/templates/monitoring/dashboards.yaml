{{- $settings := .Values.monitoring.dashboards }}
{{- if $settings.enabled }}
{{- range $path, $_ := .Files.Glob "monitoring/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "masque-operator.fullname" $ }}-{{ base $path | trimPrefix "masque-" | trimSuffix ".json" }}
  namespace: {{ $settings.namespace | default $.Release.Namespace | quote }}
  labels: {{ merge (dict) $settings.labels (include "masque-operator.labels" $ | fromYaml) | toJson }}
  annotations: {{ $settings.annotations | default dict | toJson }}
data:
  {{ base $path }}: {{ $.Files.Get $path | fromJson | toJson | quote }}
{{- end }}
{{- end }}
