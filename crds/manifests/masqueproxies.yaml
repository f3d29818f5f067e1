# Generated from the schemas in crds/ by `npm run generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: masqueproxies.masque-operator.dev
spec:
  group: masque-operator.dev
  scope: Namespaced
  names:
    kind: MasqueProxy
    plural: masqueproxies
    singular: masqueproxy
    shortNames:
      - mproxy
    categories:
      - masque
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
        scale:
          specReplicasPath: .spec.replicas
          statusReplicasPath: .status.replicas
          labelSelectorPath: .status.selector
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Desired
          type: integer
          jsonPath: .status.pods
        - name: Available
          type: integer
          jsonPath: .status.readyPods
        - name: Endpoint
          type: string
          jsonPath: .status.authorities[0]
        - name: Pools
          type: string
          jsonPath: .spec.addressPools
          priority: 1
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          description: A MASQUE proxy on each selected node.
          required:
            - spec
          properties:
            apiVersion:
              type: string
            kind:
              type: string
            metadata:
              type: object
            spec:
              description: What is wanted.
              default: {}
              type: object
              properties:
                port:
                  x-kubernetes-int-or-string: true
                  maxLength: 5
                  description: UDP for HTTP/3, and TCP for HTTP/2 and /1.1.
                  pattern: ^[0-9]+$
                  x-kubernetes-validations:
                    - rule: int(self) >= 1 && int(self) <= 65535
                      message: must be from 1 to 65535
                  default: 443
                hostnames:
                  default: []
                  description: Names that clients dial.
                  maxItems: 32
                  type: array
                  items:
                    type: string
                    maxLength: 253
                    pattern: ^((\*\.)?[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?|[0-9A-Fa-f:.]+)$
                tls:
                  description: A kubernetes.io/tls Secret. Left out, a CA and certificate are issued.
                  type: object
                  required:
                    - secretName
                  properties:
                    secretName:
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      description: A Secret in the proxy's namespace.
                additionalCertificates:
                  description: More kubernetes.io/tls Secrets. The name that a client asks for (SNI) chooses among them.
                  maxItems: 16
                  type: array
                  items:
                    type: object
                    required:
                      - secretName
                    properties:
                      secretName:
                        type: string
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        description: A Secret in the proxy's namespace.
                auth:
                  description: With no kind of credential given, a token is generated.
                  default: {}
                  type: object
                  properties:
                    tokens:
                      description: Each key is an identity, and its value that identity's token.
                      type: object
                      required:
                        - secretName
                      properties:
                        secretName:
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          description: A Secret in the proxy's namespace.
                    clientCertificates:
                      description: The key `ca.crt` holds the CAs of client certificates.
                      type: object
                      required:
                        - secretName
                      properties:
                        secretName:
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          description: A Secret in the proxy's namespace.
                    jwt:
                      description: Admit clients that present a signed JWT.
                      type: object
                      required:
                        - issuer
                        - audience
                      x-kubernetes-validations:
                        - rule: "!(has(self.jwksUrl) && has(self.secretName))"
                          message: give at most one of jwksUrl and secretName
                        - rule: has(self.jwksUrl) || has(self.secretName) || self.issuer.startsWith('https://')
                          message: must be an https URL for OIDC discovery; or else give jwksUrl or secretName
                          fieldPath: .issuer
                      properties:
                        issuer:
                          type: string
                          minLength: 1
                          maxLength: 2048
                          description: The required `iss`.
                        audience:
                          type: string
                          minLength: 1
                          maxLength: 2048
                          description: The required `aud`.
                        jwksUrl:
                          description: Where to fetch the signing keys. With no secretName either, OIDC discovery finds them.
                          type: string
                          maxLength: 2048
                          pattern: ^https:\/\/
                        secretName:
                          description: Each value is a JWKS or a public key in PEM.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        caSecretName:
                          description: Its key `ca.crt` holds the CAs of the provider's server. Left out, the public ones.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        clientId:
                          description: The OAuth client that `masque login` uses.
                          type: string
                          minLength: 1
                          maxLength: 253
                        scopes:
                          description: The scopes that `masque login` asks for.
                          maxItems: 16
                          type: array
                          items:
                            type: string
                            minLength: 1
                            maxLength: 253
                        identityClaim:
                          default: sub
                          description: The claim that holds the identity.
                          type: string
                          maxLength: 253
                        groupsClaim:
                          description: The claim that holds the groups, such as realm_access.roles. Left out, groups; "" is none.
                          type: string
                          maxLength: 253
                        identityPrefix:
                          description: Put before each identity. Left out, ISSUER# in jwtProviders and nothing in jwt.
                          type: string
                          maxLength: 128
                          pattern: ^[^*@,; \t\n]*$
                        groupPrefix:
                          description: Put before each group. Left out, ISSUER# in jwtProviders too.
                          type: string
                          maxLength: 128
                          pattern: ^[^*@,; \t\n]*$
                    jwtProviders:
                      description: More issuers of JWTs. The identities and groups of each are kept apart by a prefix.
                      maxItems: 16
                      type: array
                      items:
                        type: object
                        required:
                          - issuer
                          - audience
                        x-kubernetes-validations:
                          - rule: "!(has(self.jwksUrl) && has(self.secretName))"
                            message: give at most one of jwksUrl and secretName
                          - rule: has(self.jwksUrl) || has(self.secretName) || self.issuer.startsWith('https://')
                            message: must be an https URL for OIDC discovery; or else give jwksUrl or secretName
                            fieldPath: .issuer
                        properties:
                          issuer:
                            type: string
                            minLength: 1
                            maxLength: 2048
                            description: The required `iss`.
                          audience:
                            type: string
                            minLength: 1
                            maxLength: 2048
                            description: The required `aud`.
                          jwksUrl:
                            description: Where to fetch the signing keys. With no secretName either, OIDC discovery finds them.
                            type: string
                            maxLength: 2048
                            pattern: ^https:\/\/
                          secretName:
                            description: Each value is a JWKS or a public key in PEM.
                            type: string
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          caSecretName:
                            description: Its key `ca.crt` holds the CAs of the provider's server. Left out, the public ones.
                            type: string
                            maxLength: 253
                            pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          clientId:
                            description: The OAuth client that `masque login` uses.
                            type: string
                            minLength: 1
                            maxLength: 253
                          scopes:
                            description: The scopes that `masque login` asks for.
                            maxItems: 16
                            type: array
                            items:
                              type: string
                              minLength: 1
                              maxLength: 253
                          identityClaim:
                            default: sub
                            description: The claim that holds the identity.
                            type: string
                            maxLength: 253
                          groupsClaim:
                            description: The claim that holds the groups, such as realm_access.roles. Left out, groups; "" is none.
                            type: string
                            maxLength: 253
                          identityPrefix:
                            description: Put before each identity. Left out, ISSUER# in jwtProviders and nothing in jwt.
                            type: string
                            maxLength: 128
                            pattern: ^[^*@,; \t\n]*$
                          groupPrefix:
                            description: Put before each group. Left out, ISSUER# in jwtProviders too.
                            type: string
                            maxLength: 128
                            pattern: ^[^*@,; \t\n]*$
                    groups:
                      description: Each group's members, exact or as *@example.com, whatever their kind of credential.
                      type: object
                      additionalProperties:
                        maxItems: 16384
                        type: array
                        items:
                          type: string
                          maxLength: 253
                          pattern: \S
                    blocked:
                      description: Identities that are refused whatever their credential. Their open tunnels are closed.
                      maxItems: 4096
                      type: array
                      items:
                        type: string
                        maxLength: 253
                        pattern: \S
                    anonymous:
                      default: false
                      description: Admit clients without credentials, as `anonymous`.
                      type: boolean
                    header:
                      description: One more header to read credentials from.
                      type: string
                      maxLength: 64
                      pattern: ^[A-Za-z0-9-]+$
                targets:
                  description: The first match wins, then the default policy.
                  maxItems: 128
                  type: array
                  x-kubernetes-validations:
                    - rule: "oldSelf.all(o, !(o.action == 'Allow') || o in self || !self.exists(r, size(dyn(r)) - (has(r.name) ? 1 : 0) < size(dyn(o)) - (has(o.name) ? 1 : 0) && r.action == 'Allow' && (!has(r.identities) || has(o.identities) && r.identities == o.identities) && (!has(r.groups) || has(o.groups) && r.groups == o.groups) && (!has(r.cidrs) || has(o.cidrs) && r.cidrs == o.cidrs) && (!has(r.hosts) || has(o.hosts) && r.hosts == o.hosts) && (!has(r.ports) || has(o.ports) && r.ports == o.ports) && (!has(r.protocols) || has(o.protocols) && r.protocols == o.protocols) && (!has(r.services) || has(o.services) && r.services == o.services) && !(r in oldSelf)))"
                      message: 'a rule would lose a selector and so match more; an emptied field counts as left out. Remove the rule, or write [] to match nothing. To widen it, write identities: ["*"], or add the wider rule first and remove this one afterwards'
                    - rule: "self.map(r, r.action == 'Allow' ? 1 : 0).sum() < oldSelf.map(r, r.action == 'Allow' ? 1 : 0).sum() || self.map(r, r.action == 'Allow' ? size(dyn(r)) - (has(r.name) ? 1 : 0) : 0).sum() >= oldSelf.map(r, r.action == 'Allow' ? size(dyn(r)) - (has(r.name) ? 1 : 0) : 0).sum() || oldSelf.all(o, !(o.action == 'Allow') || o in self || !self.exists(r, size(dyn(r)) - (has(r.name) ? 1 : 0) < size(dyn(o)) - (has(o.name) ? 1 : 0) && r.action == 'Allow' && (!has(r.identities) || has(o.identities)) && (!has(r.groups) || has(o.groups)) && (!has(r.cidrs) || has(o.cidrs)) && (!has(r.hosts) || has(o.hosts)) && (!has(r.ports) || has(o.ports)) && (!has(r.protocols) || has(o.protocols)) && (!has(r.services) || has(o.services)) && !(r in oldSelf)))"
                      message: 'a rule would lose a selector and so match more; an emptied field counts as left out. Remove the rule, or write [] to match nothing. To widen it, write identities: ["*"], or add the wider rule first and remove this one afterwards'
                  default: []
                  items:
                    type: object
                    required:
                      - action
                    properties:
                      name:
                        description: What the log, the metrics and `explain` call this rule.
                        type: string
                        maxLength: 63
                        pattern: ^[A-Za-z0-9][A-Za-z0-9_.-]*$
                      action:
                        type: string
                        enum:
                          - Allow
                          - Deny
                        description: What happens to traffic that matches.
                      identities:
                        maxItems: 64
                        type: array
                        items:
                          type: string
                          maxLength: 253
                        description: Identities, exact or as *@example.com. Left out, all.
                        nullable: true
                      groups:
                        maxItems: 64
                        type: array
                        items:
                          type: string
                          maxLength: 253
                          pattern: ^[^*]*[^* \t\n][^*]*$
                        description: Members of any of these groups.
                        nullable: true
                      cidrs:
                        maxItems: 64
                        type: array
                        items:
                          type: string
                          maxLength: 49
                          x-kubernetes-validations:
                            - rule: isCIDR(self) || isIP(self)
                              message: must be an address or a CIDR such as 10.0.0.0/8 or fd00::/64
                            - rule: "!isCIDR(self) || cidr(self) in [cidr(self).masked()]"
                              messageExpression: "'has host bits set; did you mean %s?'.format([string(cidr(self).masked())])"
                        description: Target addresses.
                        nullable: true
                      hosts:
                        maxItems: 64
                        type: array
                        items:
                          type: string
                          maxLength: 253
                        description: Target names, exact or as *.example.com.
                        nullable: true
                      ports:
                        maxItems: 64
                        type: array
                        items:
                          x-kubernetes-int-or-string: true
                          maxLength: 11
                          pattern: ^0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])(-0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?$
                          minimum: 1
                          maximum: 65535
                          x-kubernetes-validations:
                            - rule: "type(self) in [int] || [size(self) > 1 && self.charAt(1) == '-' ? 1 : size(self) > 2 && self.charAt(2) == '-' ? 2 : size(self) > 3 && self.charAt(3) == '-' ? 3 : size(self) > 4 && self.charAt(4) == '-' ? 4 : size(self) > 5 && self.charAt(5) == '-' ? 5 : 0].all(dash, dash == 0 || (dash - 1 > -1 ? int(self.charAt(dash - 1)) * 1 : 0) + (dash - 2 > -1 ? int(self.charAt(dash - 2)) * 10 : 0) + (dash - 3 > -1 ? int(self.charAt(dash - 3)) * 100 : 0) + (dash - 4 > -1 ? int(self.charAt(dash - 4)) * 1000 : 0) + (dash - 5 > -1 ? int(self.charAt(dash - 5)) * 10000 : 0) <= (size(self) - 1 > dash ? int(self.charAt(size(self) - 1)) * 1 : 0) + (size(self) - 2 > dash ? int(self.charAt(size(self) - 2)) * 10 : 0) + (size(self) - 3 > dash ? int(self.charAt(size(self) - 3)) * 100 : 0) + (size(self) - 4 > dash ? int(self.charAt(size(self) - 4)) * 1000 : 0) + (size(self) - 5 > dash ? int(self.charAt(size(self) - 5)) * 10000 : 0))"
                              message: must give the lower port first, as in 8000-9000
                        description: Target ports, or ranges such as 8000-9000.
                        nullable: true
                      protocols:
                        maxItems: 16
                        type: array
                        items:
                          x-kubernetes-int-or-string: true
                          maxLength: 6
                          pattern: ^([Ii][Cc][Mm][Pp]|[Tt][Cc][Pp]|[Uu][Dd][Pp]|[Ii][Cc][Mm][Pp][Vv]6|[Ss][Cc][Tt][Pp]|[01]?[0-9]{1,2}|2[0-4][0-9]|25[0-5])$
                          minimum: 0
                          maximum: 255
                        description: IP protocols, by name or number.
                        nullable: true
                      services:
                        maxItems: 16
                        type: array
                        items:
                          type: string
                          maxLength: 127
                          pattern: ^[a-z0-9][-a-z0-9]*\/[a-z0-9][-a-z0-9]*$
                        description: "Services as NAMESPACE/NAME: their addresses and those of their endpoints, each at its ports."
                        nullable: true
                addressPools:
                  default: []
                  description: AddressPools to lease from. Turns CONNECT-IP on.
                  maxItems: 16
                  type: array
                  items:
                    type: string
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                clientDNS:
                  description: The DNS configuration that IP tunnels are sent.
                  type: object
                  x-kubernetes-validations:
                    - rule: size(self.servers) > 0 || size(self.domains) + size(self.searches) == 0
                      message: is needed beside domains and searches
                      fieldPath: .servers
                  properties:
                    servers:
                      default: []
                      description: The addresses of the name servers, the preferred first. A target rule must open them.
                      maxItems: 8
                      type: array
                      items:
                        type: string
                        maxLength: 45
                        x-kubernetes-validations:
                          - rule: isIP(self)
                            message: must be an IP address, with no port or prefix length
                    domains:
                      default: []
                      description: The domains that they answer, with their subdomains. Left out or empty, every name.
                      maxItems: 64
                      type: array
                      items:
                        type: string
                        maxLength: 253
                        pattern: ^([A-Za-z0-9_][-A-Za-z0-9_]{0,62}\.)*[A-Za-z0-9_][-A-Za-z0-9_]{0,62}$
                    searches:
                      default: []
                      description: Domains to try for a short name.
                      maxItems: 32
                      type: array
                      items:
                        type: string
                        maxLength: 253
                        pattern: ^([A-Za-z0-9_][-A-Za-z0-9_]{0,62}\.)*[A-Za-z0-9_][-A-Za-z0-9_]{0,62}$
                    pref64:
                      default: []
                      description: The prefixes of a NAT64 that the clients can reach.
                      maxItems: 8
                      type: array
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) && self.contains(':') && cidr(self).prefixLength() in [32, 40, 48, 56, 64, 96] && cidr(self) in [cidr(self).masked()]
                            message: must be an IPv6 prefix such as 64:ff9b::/96, of 32, 40, 48, 56, 64, 96 bits
                boundUDP:
                  description: "Bound UDP, which WebRTC needs: one port that talks to many peers."
                  type: object
                  properties:
                    enabled:
                      default: false
                      description: Give a public UDP port to each client that asks.
                      type: boolean
                    ports:
                      x-kubernetes-int-or-string: true
                      maxLength: 11
                      default: 40000-49999
                      description: The ports to give out, on each node.
                      pattern: ^0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])(-0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?$
                      minimum: 1
                      maximum: 65535
                      x-kubernetes-validations:
                        - rule: "type(self) in [int] || [size(self) > 1 && self.charAt(1) == '-' ? 1 : size(self) > 2 && self.charAt(2) == '-' ? 2 : size(self) > 3 && self.charAt(3) == '-' ? 3 : size(self) > 4 && self.charAt(4) == '-' ? 4 : size(self) > 5 && self.charAt(5) == '-' ? 5 : 0].all(dash, dash == 0 || (dash - 1 > -1 ? int(self.charAt(dash - 1)) * 1 : 0) + (dash - 2 > -1 ? int(self.charAt(dash - 2)) * 10 : 0) + (dash - 3 > -1 ? int(self.charAt(dash - 3)) * 100 : 0) + (dash - 4 > -1 ? int(self.charAt(dash - 4)) * 1000 : 0) + (dash - 5 > -1 ? int(self.charAt(dash - 5)) * 10000 : 0) <= (size(self) - 1 > dash ? int(self.charAt(size(self) - 1)) * 1 : 0) + (size(self) - 2 > dash ? int(self.charAt(size(self) - 2)) * 10 : 0) + (size(self) - 3 > dash ? int(self.charAt(size(self) - 3)) * 100 : 0) + (size(self) - 4 > dash ? int(self.charAt(size(self) - 4)) * 1000 : 0) + (size(self) - 5 > dash ? int(self.charAt(size(self) - 5)) * 10000 : 0))"
                          message: must give the lower port first, as in 8000-9000
                    publicAddresses:
                      default: []
                      description: "What peers send to: addresses, or PUBLIC=LOCAL behind NAT. Left out, the node's own."
                      maxItems: 256
                      type: array
                      items:
                        type: string
                        maxLength: 91
                        pattern: ^([0-9]{1,3}([.][0-9]{1,3}){3}(=[0-9]{1,3}([.][0-9]{1,3}){3})?|[0-9A-Fa-f]*:[0-9A-Fa-f:.]+(=[0-9A-Fa-f]*:[0-9A-Fa-f:.]+)?)$
                        x-kubernetes-validations:
                          - rule: self.contains('=') || isIP(self)
                            message: must be an address such as 203.0.113.7, or two of one family such as 203.0.113.7=10.0.0.7
                egress:
                  description: How traffic leaves for targets.
                  type: object
                  properties:
                    sourceAddresses:
                      default: []
                      description: What targets see as the source. Of these, each node uses the addresses that it holds.
                      maxItems: 64
                      type: array
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) || isIP(self)
                            message: must be an address or a CIDR such as 10.0.0.0/8 or fd00::/64
                          - rule: "!isCIDR(self) || cidr(self) in [cidr(self).masked()]"
                            messageExpression: "'has host bits set; did you mean %s?'.format([string(cidr(self).masked())])"
                admin:
                  description: "The admin API of each pod: health, metrics and listings."
                  default: {}
                  type: object
                  properties:
                    port:
                      x-kubernetes-int-or-string: true
                      maxLength: 5
                      description: A TCP port on each node.
                      pattern: ^[0-9]+$
                      x-kubernetes-validations:
                        - rule: int(self) >= 1 && int(self) <= 65535
                          message: must be from 1 to 65535
                      default: 9464
                    tokenSecretName:
                      description: Its key `token` is the admin token. Left out, generated.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    controlTokenSecretName:
                      description: Its key `token` may end sessions and take traces. Left out, generated on a cluster.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    tls:
                      default: false
                      description: Serve the admin API over TLS, with the proxy's certificate.
                      type: boolean
                    maxSeries:
                      default: 1000
                      description: The cap on series of each per-item metric.
                      type: integer
                      minimum: 0
                workers:
                  description: Forwarding threads. Left out, from the CPUs available.
                  type: integer
                  minimum: 1
                  maximum: 64
                priorities:
                  description: How tunnels share a connection.
                  default: {}
                  type: object
                  properties:
                    floorPercent:
                      default: 5
                      description: The share kept for less urgent tunnels that wait.
                      type: integer
                      minimum: 0
                      maximum: 50
                    datagramPercent:
                      default: 50
                      description: Datagrams' share beside equally urgent streams.
                      type: integer
                      minimum: 1
                      maximum: 99
                    contextPriorityCapsuleType:
                      default: 729783553
                      description: The type of CONTEXT_PRIORITY.
                      type: integer
                      minimum: 4
                    rules:
                      description: Defaults and caps. The first match wins.
                      maxItems: 64
                      type: array
                      x-kubernetes-validations:
                        - rule: "oldSelf.all(o, !(true) || o in self || !self.exists(r, size(dyn(r)) - (has(r.name) ? 1 : 0) < size(dyn(o)) - (has(o.name) ? 1 : 0) && (!has(r.identities) || has(o.identities) && r.identities == o.identities) && (!has(r.groups) || has(o.groups) && r.groups == o.groups) && (!has(r.cidrs) || has(o.cidrs) && r.cidrs == o.cidrs) && (!has(r.hosts) || has(o.hosts) && r.hosts == o.hosts) && (!has(r.ports) || has(o.ports) && r.ports == o.ports) && (!has(r.protocols) || has(o.protocols) && r.protocols == o.protocols) && has(r.urgency) == has(o.urgency) && (!has(r.urgency) || has(o.urgency) && r.urgency == o.urgency) && has(r.datagramUrgency) == has(o.datagramUrgency) && (!has(r.datagramUrgency) || has(o.datagramUrgency) && r.datagramUrgency == o.datagramUrgency) && has(r.incremental) == has(o.incremental) && (!has(r.incremental) || has(o.incremental) && r.incremental == o.incremental) && has(r.mostUrgent) == has(o.mostUrgent) && (!has(r.mostUrgent) || has(o.mostUrgent) && r.mostUrgent == o.mostUrgent) && !(r in oldSelf)))"
                          message: 'a rule would lose a selector and so match more; an emptied field counts as left out. Remove the rule, or write [] to match nothing. To widen it, write identities: ["*"], or add the wider rule first and remove this one afterwards'
                      default: []
                      items:
                        type: object
                        properties:
                          name:
                            description: What `explain` calls this rule.
                            type: string
                            maxLength: 63
                            pattern: ^[A-Za-z0-9][A-Za-z0-9_.-]*$
                          identities:
                            maxItems: 64
                            type: array
                            items:
                              type: string
                              maxLength: 253
                            description: Identities, exact or as *@example.com. Left out, all.
                            nullable: true
                          groups:
                            maxItems: 64
                            type: array
                            items:
                              type: string
                              maxLength: 253
                              pattern: ^[^*]*[^* \t\n][^*]*$
                            description: Members of any of these groups.
                            nullable: true
                          cidrs:
                            maxItems: 64
                            type: array
                            items:
                              type: string
                              maxLength: 49
                              x-kubernetes-validations:
                                - rule: isCIDR(self) || isIP(self)
                                  message: must be an address or a CIDR such as 10.0.0.0/8 or fd00::/64
                                - rule: "!isCIDR(self) || cidr(self) in [cidr(self).masked()]"
                                  messageExpression: "'has host bits set; did you mean %s?'.format([string(cidr(self).masked())])"
                            description: Target addresses.
                            nullable: true
                          hosts:
                            maxItems: 64
                            type: array
                            items:
                              type: string
                              maxLength: 253
                            description: Target names, exact or as *.example.com.
                            nullable: true
                          ports:
                            maxItems: 64
                            type: array
                            items:
                              x-kubernetes-int-or-string: true
                              maxLength: 11
                              pattern: ^0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])(-0*([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?$
                              minimum: 1
                              maximum: 65535
                              x-kubernetes-validations:
                                - rule: "type(self) in [int] || [size(self) > 1 && self.charAt(1) == '-' ? 1 : size(self) > 2 && self.charAt(2) == '-' ? 2 : size(self) > 3 && self.charAt(3) == '-' ? 3 : size(self) > 4 && self.charAt(4) == '-' ? 4 : size(self) > 5 && self.charAt(5) == '-' ? 5 : 0].all(dash, dash == 0 || (dash - 1 > -1 ? int(self.charAt(dash - 1)) * 1 : 0) + (dash - 2 > -1 ? int(self.charAt(dash - 2)) * 10 : 0) + (dash - 3 > -1 ? int(self.charAt(dash - 3)) * 100 : 0) + (dash - 4 > -1 ? int(self.charAt(dash - 4)) * 1000 : 0) + (dash - 5 > -1 ? int(self.charAt(dash - 5)) * 10000 : 0) <= (size(self) - 1 > dash ? int(self.charAt(size(self) - 1)) * 1 : 0) + (size(self) - 2 > dash ? int(self.charAt(size(self) - 2)) * 10 : 0) + (size(self) - 3 > dash ? int(self.charAt(size(self) - 3)) * 100 : 0) + (size(self) - 4 > dash ? int(self.charAt(size(self) - 4)) * 1000 : 0) + (size(self) - 5 > dash ? int(self.charAt(size(self) - 5)) * 10000 : 0))"
                                  message: must give the lower port first, as in 8000-9000
                            description: Target ports, or ranges such as 8000-9000.
                            nullable: true
                          protocols:
                            maxItems: 16
                            type: array
                            items:
                              x-kubernetes-int-or-string: true
                              maxLength: 6
                              pattern: ^([Ii][Cc][Mm][Pp]|[Tt][Cc][Pp]|[Uu][Dd][Pp]|[Ii][Cc][Mm][Pp][Vv]6|[Ss][Cc][Tt][Pp]|[01]?[0-9]{1,2}|2[0-4][0-9]|25[0-5])$
                              minimum: 0
                              maximum: 255
                            description: IP protocols, by name or number.
                            nullable: true
                          urgency:
                            description: "`u` where the client gives none."
                            type: integer
                            minimum: 0
                            maximum: 7
                          datagramUrgency:
                            description: "`du` where the client gives neither `du` nor `u`."
                            type: integer
                            minimum: 0
                            maximum: 7
                          incremental:
                            description: "`i` where the client gives none."
                            type: boolean
                          mostUrgent:
                            description: "The cap: a lower `u` or `du` from the client becomes this."
                            type: integer
                            minimum: 0
                            maximum: 7
                ecn:
                  description: ECN and DSCP marks on tunnelled packets.
                  default: {}
                  type: object
                  properties:
                    enabled:
                      default: true
                      description: Offer ECN to clients that ask.
                      type: boolean
                    allowedDscp:
                      default: []
                      description: DSCP values that clients may set.
                      maxItems: 64
                      type: array
                      items:
                        type: integer
                        minimum: 0
                        maximum: 63
                limits:
                  description: What clients may use of each pod.
                  default: {}
                  type: object
                  properties:
                    connections:
                      default: 20000
                      description: Open connections in one pod.
                      type: integer
                      minimum: 1
                      maximum: 250000
                    tunnels:
                      default: 100000
                      description: Open tunnels in one pod.
                      type: integer
                      minimum: 1
                      maximum: 250000
                    tunnelsPerConnection:
                      default: 1024
                      description: Concurrent requests on one connection.
                      type: integer
                      minimum: 1
                      maximum: 65536
                    unauthenticatedConnections:
                      default: 4096
                      description: Connections that have had no tunnel yet.
                      type: integer
                      minimum: 1
                    handshakes:
                      default: 2048
                      description: Handshakes in progress. Past a quarter of it, QUIC uses Retry.
                      type: integer
                      minimum: 1
                    authenticationTimeout:
                      default: 30s
                      description: How long a connection may stay without a first tunnel.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]+(ms|s|m|h))+$
                    idleTimeout:
                      default: 5m
                      description: A tunnel that carries nothing for this long is closed.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]+(ms|s|m|h))+$
                    headerBytes:
                      default: 16384
                      description: The size of a request's header section.
                      type: integer
                      minimum: 1024
                      maximum: 65536
                    perIdentity:
                      description: The first entry that selects an identity limits it.
                      maxItems: 64
                      type: array
                      x-kubernetes-validations:
                        - rule: "oldSelf.all(o, !(true) || o in self || !self.exists(r, size(dyn(r)) - (has(r.name) ? 1 : 0) < size(dyn(o)) - (has(o.name) ? 1 : 0) && (!has(r.identities) || has(o.identities) && r.identities == o.identities) && (!has(r.groups) || has(o.groups) && r.groups == o.groups) && has(r.connections) == has(o.connections) && (!has(r.connections) || has(o.connections) && r.connections == o.connections) && has(r.tunnels) == has(o.tunnels) && (!has(r.tunnels) || has(o.tunnels) && r.tunnels == o.tunnels) && has(r.leases) == has(o.leases) && (!has(r.leases) || has(o.leases) && r.leases == o.leases) && has(r.bitsPerSecond) == has(o.bitsPerSecond) && (!has(r.bitsPerSecond) || has(o.bitsPerSecond) && r.bitsPerSecond == o.bitsPerSecond) && !(r in oldSelf)))"
                          message: 'a rule would lose a selector and so match more; an emptied field counts as left out. Remove the rule, or write [] to match nothing. To widen it, write identities: ["*"], or add the wider rule first and remove this one afterwards'
                      default: []
                      items:
                        type: object
                        properties:
                          name:
                            description: What `explain` calls this entry.
                            type: string
                            maxLength: 63
                            pattern: ^[A-Za-z0-9][A-Za-z0-9_.-]*$
                          identities:
                            maxItems: 64
                            type: array
                            items:
                              type: string
                              maxLength: 253
                            description: Exact or as *@example.com. Left out, every identity.
                            nullable: true
                          groups:
                            maxItems: 64
                            type: array
                            items:
                              type: string
                              maxLength: 253
                              pattern: ^[^*]*[^* \t\n][^*]*$
                            description: Members of any of these groups, each counted apart.
                            nullable: true
                          connections:
                            description: Open connections of each identity in one pod.
                            type: integer
                            minimum: 1
                          tunnels:
                            description: Open tunnels of each identity in one pod.
                            type: integer
                            minimum: 1
                          leases:
                            description: Addresses of each family that each identity may hold in one pod. Left out, 16384.
                            type: integer
                            minimum: 1
                          bitsPerSecond:
                            description: Each identity's bandwidth each way, in one pod.
                            type: integer
                            minimum: 8000
                templates:
                  description: The paths of URI templates to serve beside the well-known ones.
                  default: {}
                  type: object
                  properties:
                    udp:
                      default: []
                      description: Each holds {target_host} and {target_port}.
                      maxItems: 16
                      type: array
                      items:
                        type: string
                        maxLength: 512
                        pattern: ^\/[!-~]*$
                        x-kubernetes-validations:
                          - rule: self.matches(r'^([^{}"<>\\^`|#%]|%[0-9A-Fa-f]{2}|[{][?&]?(\w|%[0-9A-Fa-f]{2})([.]?(\w|%[0-9A-Fa-f]{2}))*(,(\w|%[0-9A-Fa-f]{2})([.]?(\w|%[0-9A-Fa-f]{2}))*)*[}])*$')
                            message: must have its variables as {name}, {?name} or {&name}, and percent-encode any of "<>\^`|#%
                          - rule: "!self.matches(r'[}][{][^?&]')"
                            message: needs something between two variables
                          - rule: "!self.matches(r'[?].*[{][?]|^[^?]*[{]&')"
                            message: must begin its query with "?" or {?name}, and continue it with {&name}
                          - rule: self.matches(r'[{][?&]?([^{}]*,)?target_host[,}]')
                            message: must contain the variable target_host
                          - rule: self.matches(r'[{][?&]?([^{}]*,)?target_port[,}]')
                            message: must contain the variable target_port
                          - rule: "!self.matches(r'[{][?&]?([^{}]*,)?target_host[,}].*[{][?&]?([^{}]*,)?target_host[,}]|[{][?&]?([^{}]*,)?target_host,([^{}]*,)?target_host[,}]')"
                            message: has the variable target_host twice
                          - rule: "!self.matches(r'[{][?&]?([^{}]*,)?target_port[,}].*[{][?&]?([^{}]*,)?target_port[,}]|[{][?&]?([^{}]*,)?target_port,([^{}]*,)?target_port[,}]')"
                            message: has the variable target_port twice
                    ip:
                      default: []
                      description: Each may hold {target} and {ipproto}.
                      maxItems: 16
                      type: array
                      items:
                        type: string
                        maxLength: 512
                        pattern: ^\/[!-~]*$
                        x-kubernetes-validations:
                          - rule: self.matches(r'^([^{}"<>\\^`|#%]|%[0-9A-Fa-f]{2}|[{][?&]?(\w|%[0-9A-Fa-f]{2})([.]?(\w|%[0-9A-Fa-f]{2}))*(,(\w|%[0-9A-Fa-f]{2})([.]?(\w|%[0-9A-Fa-f]{2}))*)*[}])*$')
                            message: must have its variables as {name}, {?name} or {&name}, and percent-encode any of "<>\^`|#%
                          - rule: "!self.matches(r'[}][{][^?&]')"
                            message: needs something between two variables
                          - rule: "!self.matches(r'[?].*[{][?]|^[^?]*[{]&')"
                            message: must begin its query with "?" or {?name}, and continue it with {&name}
                          - rule: "!self.matches(r'[{][?&]?([^{}]*,)?target[,}].*[{][?&]?([^{}]*,)?target[,}]|[{][?&]?([^{}]*,)?target,([^{}]*,)?target[,}]')"
                            message: has the variable target twice
                          - rule: "!self.matches(r'[{][?&]?([^{}]*,)?ipproto[,}].*[{][?&]?([^{}]*,)?ipproto[,}]|[{][?&]?([^{}]*,)?ipproto,([^{}]*,)?ipproto[,}]')"
                            message: has the variable ipproto twice
                pvd:
                  description: A provisioning domain, from which clients configure themselves. With neither list, for all traffic.
                  type: object
                  properties:
                    enabled:
                      default: false
                      description: Answer GET /.well-known/pvd, without credentials.
                      type: boolean
                    domains:
                      default: []
                      description: Names that clients should send here, exact or as *.example.com.
                      maxItems: 64
                      type: array
                      items:
                        type: string
                        maxLength: 253
                        pattern: ^(\*\.)?[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*\.?$
                    cidrs:
                      default: []
                      description: Addresses that clients should send here.
                      maxItems: 64
                      type: array
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) || isIP(self)
                            message: must be an address or a CIDR such as 10.0.0.0/8 or fd00::/64
                          - rule: "!isCIDR(self) || cidr(self) in [cidr(self).masked()]"
                            messageExpression: "'has host bits set; did you mean %s?'.format([string(cidr(self).masked())])"
                drainTimeout:
                  default: 30s
                  description: How long a stopping pod serves its open tunnels.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]+(ms|s|m|h))+$
                rollout:
                  description: How pods are replaced.
                  type: object
                  properties:
                    strategy:
                      description: With Replace, the default, a new pod starts when the old one has drained. With Handover it takes over the port while the old one drains.
                      type: string
                      enum:
                        - Replace
                        - Handover
                    shutdownDelay:
                      description: How long a stopping pod fails /readyz and still takes new clients. Left out, 15s with a `service` and otherwise 0s.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]+(ms|s|m|h))+$
                    minReady:
                      description: How long a new pod is ready before the next is replaced. Left out, 15s with a `service` and otherwise 0s.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]+(ms|s|m|h))+$
                replicas:
                  description: How many pods to run, one to a node. Left out, a pod on every selected node.
                  type: integer
                  minimum: 1
                  maximum: 5000
                dns:
                  description: How the names of targets are resolved.
                  default: {}
                  type: object
                  properties:
                    servers:
                      description: Left out, those of resolv.conf.
                      maxItems: 8
                      type: array
                      items:
                        type: string
                        maxLength: 64
                        pattern: ^([0-9]{1,3}(\.[0-9]{1,3}){3}(:[0-9]+)?|\[[0-9A-Fa-f:.]+(%.+)?\](:[0-9]+)?|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*(%.+)?)$
                    searches:
                      description: Left out, those of resolv.conf.
                      maxItems: 32
                      type: array
                      items:
                        type: string
                        maxLength: 253
                    timeout:
                      default: 5s
                      description: How long a name may take to resolve.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]+(ms|s|m|h))+$
                accessLog:
                  default: Full
                  description: Private omits targets and client addresses.
                  type: string
                  enum:
                    - Full
                    - Private
                    - None
                logLevel:
                  description: The least severe lines that a pod logs. Left out, info.
                  type: string
                  enum:
                    - debug
                    - info
                    - warn
                    - error
                offload:
                  default: true
                  description: Use GSO and GRO. Turn off for a driver that breaks them silently.
                  type: boolean
                service:
                  description: A Service in front of the pods.
                  type: object
                  x-kubernetes-validations:
                    - rule: "!has(self.loadBalancerSourceRanges) || self.type == 'LoadBalancer'"
                      message: loadBalancerSourceRanges needs the type LoadBalancer
                  properties:
                    type:
                      default: LoadBalancer
                      description: The type of the Service.
                      type: string
                      enum:
                        - LoadBalancer
                        - NodePort
                        - ClusterIP
                    annotations:
                      description: Settings for the load balancer.
                      type: object
                      additionalProperties:
                        type: string
                    loadBalancerClass:
                      description: Which load balancer to use.
                      type: string
                      maxLength: 253
                    loadBalancerSourceRanges:
                      description: The clients that the load balancer lets through. The nodes' own port stays open.
                      minItems: 1
                      maxItems: 64
                      type: array
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) || isIP(self)
                            message: must be an address or a CIDR such as 10.0.0.0/8 or fd00::/64
                          - rule: "!isCIDR(self) || cidr(self) in [cidr(self).masked()]"
                            messageExpression: "'has host bits set; did you mean %s?'.format([string(cidr(self).masked())])"
                loadBalancer:
                  description: What the pods do for a load balancer in front of them.
                  type: object
                  properties:
                    proxyProtocolFrom:
                      default: []
                      description: Balancers whose TCP connections begin with a PROXY header, which gives the client's address.
                      maxItems: 64
                      type: array
                      items:
                        type: string
                        maxLength: 49
                        x-kubernetes-validations:
                          - rule: isCIDR(self) || isIP(self)
                            message: must be an address or a CIDR such as 10.0.0.0/8 or fd00::/64
                          - rule: "!isCIDR(self) || cidr(self) in [cidr(self).masked()]"
                            messageExpression: "'has host bits set; did you mean %s?'.format([string(cidr(self).masked())])"
                    quicLB:
                      description: Put a server ID in QUIC connection IDs, so that a balancer can follow a client that moves.
                      type: object
                      properties:
                        configId:
                          default: 0
                          description: The first three bits of each connection ID.
                          type: integer
                          minimum: 0
                          maximum: 6
                        serverIdLength:
                          default: 3
                          description: The bytes of a server ID. AWS needs 8.
                          type: integer
                          minimum: 1
                          maximum: 8
                        serverIdFrom:
                          default: NodeAddress
                          description: The last bytes of the node's address, or what the AWS Load Balancer Controller injects.
                          type: string
                          enum:
                            - NodeAddress
                            - AWS
                        keySecretName:
                          description: Its key `key` is 32 hex digits, which encrypt the server ID. Left out, it is in the clear.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                nodeSelector:
                  description: Labels of the nodes to run on. Left out, all Linux nodes.
                  type: object
                  additionalProperties:
                    type: string
                tolerations:
                  description: Taints that the pods tolerate.
                  maxItems: 64
                  type: array
                  items:
                    type: object
                    properties:
                      key:
                        description: The taint's key. Left out, any.
                        type: string
                      operator:
                        description: How to match the value. Left out, Equal.
                        type: string
                        enum:
                          - Exists
                          - Equal
                      value:
                        description: The taint's value.
                        type: string
                      effect:
                        description: The taint's effect. Left out, any.
                        type: string
                        enum:
                          - NoSchedule
                          - PreferNoSchedule
                          - NoExecute
                      tolerationSeconds:
                        description: How long to stay after a NoExecute taint.
                        type: integer
                resources:
                  description: The compute resources of each pod.
                  type: object
                  properties:
                    requests:
                      description: What each pod is guaranteed.
                      type: object
                      properties:
                        cpu:
                          x-kubernetes-int-or-string: true
                          maxLength: 32
                          pattern: ^[0-9]+(\.[0-9]+)?([mkMGTPE]|[KMGTPE]i)?$
                          description: Cores, such as 2 or 500m.
                        memory:
                          x-kubernetes-int-or-string: true
                          maxLength: 32
                          pattern: ^[0-9]+(\.[0-9]+)?([mkMGTPE]|[KMGTPE]i)?$
                          description: Bytes, such as 512Mi.
                        ephemeral-storage:
                          x-kubernetes-int-or-string: true
                          maxLength: 32
                          pattern: ^[0-9]+(\.[0-9]+)?([mkMGTPE]|[KMGTPE]i)?$
                          description: Bytes of logs and scratch space.
                    limits:
                      description: What each pod may use at most.
                      type: object
                      properties:
                        cpu:
                          x-kubernetes-int-or-string: true
                          maxLength: 32
                          pattern: ^[0-9]+(\.[0-9]+)?([mkMGTPE]|[KMGTPE]i)?$
                          description: Cores, such as 2 or 500m.
                        memory:
                          x-kubernetes-int-or-string: true
                          maxLength: 32
                          pattern: ^[0-9]+(\.[0-9]+)?([mkMGTPE]|[KMGTPE]i)?$
                          description: Bytes, such as 512Mi.
                        ephemeral-storage:
                          x-kubernetes-int-or-string: true
                          maxLength: 32
                          pattern: ^[0-9]+(\.[0-9]+)?([mkMGTPE]|[KMGTPE]i)?$
                          description: Bytes of logs and scratch space.
            status:
              description: What the operator last saw.
              type: object
              properties:
                observedGeneration:
                  type: integer
                  description: The generation of the spec that this describes.
                conditions:
                  type: array
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                  description: What is right and what is wrong.
                  items:
                    type: object
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                    properties:
                      type:
                        type: string
                        description: What the condition is about.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether it holds.
                      reason:
                        type: string
                        description: The cause, as one word for programs.
                      message:
                        type: string
                        description: The cause and its remedy, for people.
                      observedGeneration:
                        type: integer
                        description: The generation of the spec that this describes.
                      lastTransitionTime:
                        type: string
                        description: When the status last changed.
                        format: date-time
                pods:
                  type: integer
                  description: How many nodes should run a pod.
                replicas:
                  type: integer
                  description: How many pods there are, for an autoscaler.
                selector:
                  type: string
                  description: The labels of the pods, for an autoscaler.
                readyPods:
                  type: integer
                  description: How many pods are ready.
                endpoints:
                  type: array
                  description: Where each pod listens.
                  items:
                    type: object
                    required:
                      - node
                      - pod
                      - address
                      - port
                      - ready
                    properties:
                      node:
                        type: string
                        description: The node's name.
                      pod:
                        type: string
                        description: The pod's name.
                      address:
                        type: string
                        description: The node's external address, or else its internal one.
                      port:
                        type: integer
                        description: The UDP and TCP port.
                      ready:
                        type: boolean
                        description: Whether the pod takes new tunnels.
                      serverId:
                        type: string
                        description: The pod's server ID for QUIC-LB, in hex, unless AWS gives it.
                authorities:
                  type: array
                  description: "What clients dial, as host:port: the hostnames, or else the load balancer, or else ready nodes."
                  items:
                    type: string
                templates:
                  type: object
                  required:
                    - udp
                    - ip
                  description: URI templates to give to clients.
                  properties:
                    udp:
                      type: array
                      description: For CONNECT-UDP.
                      items:
                        type: string
                    ip:
                      type: array
                      description: For CONNECT-IP. Empty without a pool.
                      items:
                        type: string
                serverName:
                  type: string
                  description: A name in the certificate, for clients that dial an address.
                caCertificate:
                  type: string
                  description: The generated CA that clients must trust, in PEM.
                certificateExpiry:
                  type: string
                  description: When the first of the certificates in use expires.
                  format: date-time
                secrets:
                  type: object
                  required:
                    - tls
                    - admin
                  description: The names of the Secrets in use, given or generated.
                  properties:
                    tls:
                      type: string
                      description: Holds the certificate.
                    tokens:
                      type: string
                      description: Holds the clients' tokens.
                    admin:
                      type: string
                      description: Holds the admin token, under the key `token`.
          x-kubernetes-validations:
            - rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,54}[a-z0-9])?$')
              message: metadata.name must start with a letter, have no dots, and be at most 56 characters
            - rule: int(self.spec.port) != int(self.spec.admin.port)
              message: must differ from spec.port
              fieldPath: .spec.admin.port
