# UDP and TCP tunnels on every node, with a generated CA, certificate and token.
apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: edge, namespace: masque}
spec:
  port: 4443
