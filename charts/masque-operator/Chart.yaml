apiVersion: v2
name: masque-operator
description: MASQUE proxies (UDP, IP and TCP over HTTP/3, /2 and /1.1) on Kubernetes
type: application
version: 0.1.0
appVersion: 0.1.0
# The CRDs' rules use CEL's CIDR functions.
kubeVersion: ">=1.31.0-0"
keywords: [masque, proxy, quic, http3, vpn]
