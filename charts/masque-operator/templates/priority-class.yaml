{{- if not .Values.proxy.priorityClassName }}
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: {{ include "masque-operator.fullname" . }}-proxy
  labels: {{- include "masque-operator.labels" . | nindent 4 }}
  annotations:
    # Proxies outlive the release, and the API server refuses a pod whose class is gone.
    helm.sh/resource-policy: keep
description: The pods of every MasqueProxy, which come before ordinary pods and after the system's own.
value: 1000000
{{- end }}
