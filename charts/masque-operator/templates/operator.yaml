{{- $scheme := ternary "HTTP" "HTTPS" (empty .Values.admin.tlsSecretName) -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "masque-operator.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "masque-operator.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (include "masque-operator.labels" . | fromYaml) .Values.podLabels | toJson }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      {{- include "masque-operator.podSettings" . | nindent 6 }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . }}
      {{- end }}
      {{- with .Values.affinity }}
      affinity: {{ toJson . }}
      {{- else }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "masque-operator.selectorLabels" . | nindent 14 }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "masque-operator.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [masque-operator]
          args:
            - --proxy-image={{ .Values.proxy.image | default (include "masque-operator.image" .) }}
            - --proxy-image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.image.pullSecrets }}
            - --proxy-image-pull-secret={{ . }}
            {{- end }}
            {{- with .Values.proxy.priorityClassName }}
            - --proxy-priority-class={{ . }}
            {{- else }}
            - --default-priority-class={{ include "masque-operator.fullname" . }}-proxy
            {{- end }}
            - --tun-access={{ .Values.proxy.tunAccess }}
            - --certificate-lifetime={{ .Values.proxy.certificateLifetime }}
            - --progress-deadline={{ .Values.proxy.progressDeadline }}
            - --block-cool-down={{ .Values.blockCoolDown }}
            {{- range .Values.watchNamespaces }}
            - --watch-namespace={{ . }}
            {{- end }}
            {{- range .Values.clusterCidrs }}
            - {{ printf "--cluster-cidr=%s" . | quote }}
            {{- end }}
            - --admin-port={{ .Values.admin.port }}
            - --admin-token-file=/etc/masque-operator/admin/token
            {{- if .Values.admin.tlsSecretName }}
            - --admin-tls-dir=/etc/masque-operator/tls
            {{- end }}
            {{- if not .Values.monitoring.podMonitors }}
            - --no-pod-monitors
            {{- end }}
            {{- range $key, $value := .Values.monitoring.labels }}
            - --pod-monitor-label={{ $key }}={{ $value }}
            {{- end }}
            - --log-level={{ .Values.logLevel }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
          ports:
            - {name: admin, containerPort: {{ .Values.admin.port }}}
          startupProbe:
            httpGet: {path: /healthz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: admin, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            periodSeconds: 5
          resources: {{ toJson .Values.resources }}
          securityContext: {{ toJson .Values.securityContext }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: admin, mountPath: /etc/masque-operator/admin, readOnly: true}
            {{- if .Values.admin.tlsSecretName }}
            - {name: tls, mountPath: /etc/masque-operator/tls, readOnly: true}
            {{- end }}
      volumes:
        - name: admin
          secret: {secretName: {{ include "masque-operator.adminSecretName" . | quote }}}
        {{- with .Values.admin.tlsSecretName }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
{{- if gt (int .Values.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "masque-operator.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "masque-operator.selectorLabels" . | nindent 6 }}
{{- end }}
