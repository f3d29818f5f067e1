apiVersion: v1
kind: Service
metadata: {{- include "masque-operator.metadata" . | nindent 2 }}
spec:
  selector: {{- include "masque-operator.selectorLabels" . | nindent 4 }}
  ports:
    - {name: admin, port: {{ .Values.admin.port }}, targetPort: admin}
{{- if not .Values.admin.tokenSecretName }}
{{- $name := include "masque-operator.adminSecretName" . }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "masque-operator.labels" . | nindent 4 }}
data:
  token: {{ lookup "v1" "Secret" .Release.Namespace $name | dig "data" "token" (randAlphaNum 43 | b64enc) | quote }}
{{- end }}
