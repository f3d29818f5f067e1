# A relay for calls: each client may have a public UDP port, and finds the proxy's settings by its name.
apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: calls, namespace: masque}
spec:
  port: 8443
  admin: {port: 9465}
  hostnames: [calls.example.com]
  boundUDP:
    enabled: true
    ports: 40000-49999
    publicAddresses: [203.0.113.7=10.0.0.7, 203.0.113.8=10.0.0.8]
  pvd: {enabled: true}
