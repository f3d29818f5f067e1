# A proxy with two names, whose certificates cert-manager issues and renews. It needs cert-manager's CRDs.
#
# The issuer here is a private CA, so that the example works on any cluster. For certificates that browsers trust,
# leave out the first three objects and name an ACME issuer of yours that uses DNS-01.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {name: self-signed, namespace: masque}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {name: relay-ca, namespace: masque}
spec:
  isCA: true
  commonName: Relay CA
  duration: 87600h
  secretName: relay-ca
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
  issuerRef: {kind: Issuer, name: self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata: {name: relay-ca, namespace: masque}
spec:
  ca: {secretName: relay-ca}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {name: relay-com, namespace: masque}
spec:
  dnsNames: [relay.example.com]
  secretName: relay-com-tls
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {kind: Issuer, name: relay-ca}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {name: relay-org, namespace: masque}
spec:
  dnsNames: [relay.example.org]
  secretName: relay-org-tls
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {kind: Issuer, name: relay-ca}
---
apiVersion: masque-operator.dev/v1alpha1
kind: MasqueProxy
metadata: {name: relay, namespace: masque}
spec:
  hostnames: [relay.example.com, relay.example.org]
  tls: {secretName: relay-com-tls}
  additionalCertificates:
    - {secretName: relay-org-tls}
