apiVersion: v1
kind: Pod
metadata:
  name: {{ include "masque-operator.fullname" . }}-test
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  {{- include "masque-operator.podSettings" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: test
      image: {{ include "masque-operator.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command:
        - node
        - --input-type=module
        - --eval
        - | {{- .Files.Get "files/check-leader.js" | trim | nindent 10 }}
      env:
        - {name: NODE_EXTRA_CA_CERTS, value: /var/run/secrets/kubernetes.io/serviceaccount/ca.crt}
      resources: {{ toJson .Values.resources }}
      securityContext: {{ toJson .Values.securityContext }}
