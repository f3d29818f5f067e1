{{/* Leaves room for a suffix within the 63 characters of a label or a Service's name. */}}
{{- define "masque-operator.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 52 | trimSuffix "-" -}}
{{- end }}

{{- define "masque-operator.selectorLabels" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: operator
{{- end }}

{{- define "masque-operator.labels" -}}
{{ include "masque-operator.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | replace "+" "_" | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The metadata of an object that is named after the release and lives in its namespace. */}}
{{- define "masque-operator.metadata" -}}
name: {{ include "masque-operator.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "masque-operator.labels" . | nindent 2 }}
{{- end }}

{{- define "masque-operator.adminSecretName" -}}
{{- .Values.admin.tokenSecretName | default (printf "%s-admin" (include "masque-operator.fullname" .)) -}}
{{- end }}

{{/* A tag of digits alone arrives as a number, which toJson prints without an exponent. */}}
{{- define "masque-operator.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion | toJson | trimAll "\"" -}}
{{- .Values.image.repository }}{{ with .Values.image.digest }}@{{ . }}{{ else }}:{{ $tag }}{{ end -}}
{{- end }}

{{/* What the operator's pods and the test pod share. */}}
{{- define "masque-operator.podSettings" -}}
serviceAccountName: {{ include "masque-operator.fullname" . }}
securityContext: {{ toJson .Values.podSecurityContext }}
nodeSelector: {{ merge (dict) .Values.nodeSelector (dict "kubernetes.io/os" "linux") | toJson }}
{{- with .Values.tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}
