# A dual-stack VPN: each client leases addresses, and its packets leave from the node's address.
apiVersion: masque-operator.dev/v1alpha1
kind: AddressPool
metadata: {name: clients}
spec:
  cidrs: [10.77.0.0/16, "fd77::/64"]
---
apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: edge, namespace: masque}
spec:
  port: 4443
  addressPools: [clients]
