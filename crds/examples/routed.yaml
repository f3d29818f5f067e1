# Access to a private network that sees each client's own address. The network's router needs a
# route for each entry of the pool's status.blocks.
apiVersion: masque-operator.dev/v1alpha1
kind: AddressPool
metadata: {name: staff}
spec:
  cidrs: [10.78.0.0/20]
  blockSize: {ipv4: 24}
  egress: Routed
  namespaces: [masque]
---
apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: office, namespace: masque}
spec:
  port: 8443
  admin: {port: 9466}
  addressPools: [staff]
  auth:
    jwt: {issuer: "https://login.example.com", audience: office, jwksUrl: "https://login.example.com/keys"}
  targets:
    - {action: Allow, cidrs: [10.0.0.0/12]}
    - {action: Deny}
