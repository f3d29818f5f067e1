# A public relay on dedicated nodes behind a load balancer, with its own certificate and tokens.
apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: relay, namespace: masque}
spec:
  hostnames: [relay.example.com]
  tls: {secretName: relay-tls}
  auth:
    tokens: {secretName: relay-tokens}
  targets:
    - {action: Deny, ports: [25]}
  priorities:
    rules:
      - {ports: [3478-3481], datagramUrgency: 0}
      - {mostUrgent: 2}
  limits:
    perIdentity:
      - {tunnels: 500, bitsPerSecond: 100000000}
  accessLog: Private
  drainTimeout: 2m
  service: {type: LoadBalancer}
  nodeSelector: {example.com/role: edge}
  tolerations:
    - {key: example.com/role, value: edge, effect: NoSchedule}
  resources:
    requests: {cpu: 2, memory: 512Mi}
    limits: {memory: 1Gi}
