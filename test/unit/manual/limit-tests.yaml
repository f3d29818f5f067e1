# The tests that hold each row of docs/limits.md, by its section and its first cell.
# test/proxy/udp/capacity.test.ts shows what the defaults admit. The floods run under a cap on memory, beside
# a tunnel that must keep working.
files:
  addon: test/unit/proxy/worker/addon-limits.test.ts
  admin: test/unit/contract/admin-server.test.ts
  admission: test/unit/proxy/control/limits.test.ts
  balancer: test/proxy/balancers/proxy-protocol.test.ts
  blocks: test/unit/operator/pod-plan.test.ts
  bound: test/proxy/bound/contexts.test.ts
  bound-ports: test/proxy/bound/ports.test.ts
  bound-worker: test/unit/proxy/worker/bound-tunnel.test.ts
  budget: test/unit/memory/budget.test.ts
  caches: test/unit/proxy/control/caches.test.ts
  choice: test/unit/proxy/control/address-choice.test.ts
  client: test/proxy/client/udp.test.ts
  conditions: test/apiserver/conditions.test.ts
  connections: test/proxy/http3/connection-limits.test.ts
  credentials: test/unit/proxy/control/authenticator.test.ts
  descriptors: test/proxy/control/descriptors.test.ts
  dns: test/unit/proxy/control/resolver.test.ts
  floods: test/proxy/http3/floods.test.ts
  flows: test/unit/proxy/worker/ip/flow-mode.test.ts
  h1: test/proxy/tcp/http1.test.ts
  h1-urls: test/proxy/http/http1-framing.test.ts
  h2: test/unit/http/http2-limits.test.ts
  hello: test/unit/http/client-hello.test.ts
  idle: test/proxy/udp/idle.test.ts
  inner: test/unit/scheduler/flow-queueing.test.ts
  ip: test/unit/proxy/worker/ip/tunnel-mode.test.ts
  ip-policy: test/proxy/ip/policy.test.ts
  leases: test/unit/proxy/control/lease-allocator.test.ts
  listener: test/proxy/tcp/listener.test.ts
  log: test/unit/telemetry/log.test.ts
  manifests: test/unit/proxy/control/manifests.test.ts
  many-handshakes: test/proxy/tcp/many-handshakes.test.ts
  memory: test/proxy/budget/memory.test.ts
  metrics: test/proxy/control/admin-api.test.ts
  named-services: test/unit/operator/named-services.test.ts
  packets: test/unit/wire/ip.test.ts
  passwords: test/proxy/control/passwords.test.ts
  pod: test/proxy/control/limits.test.ts
  pods: test/unit/operator/pod-limits.test.ts
  policy: test/unit/policy/target-policy.test.ts
  ports: test/proxy/budget/ports.test.ts
  proxies: test/apiserver/proxies.test.ts
  pvd: test/proxy/control/pvd.test.ts
  queues: test/unit/scheduler/queues.test.ts
  quic: dataplane/native/src/quic/limit_tests.rs
  rejections: test/proxy/control/rejections.test.ts
  rendering: test/unit/operator/rendering.test.ts
  reservations: test/unit/proxy/control/reservations.test.ts
  resources: test/apiserver/resources.test.ts
  routes: test/proxy/client-routes.test.ts
  shares: test/unit/proxy/control/port-shares.test.ts
  target: test/unit/proxy/worker/tcp-target.test.ts
  tcp: test/proxy/tcp/connect.test.ts
  trace: test/proxy/observe/trace.test.ts
  udp: test/proxy/udp/tunnels.test.ts
  urls: test/proxy/http/forwarding.test.ts
  worker: test/unit/proxy/worker/worker-limits.test.ts

limits:
  The pod:
    Resident memory with socket buffers: [pod, admission]
    Memory that an identity's stalled tunnels hold: [memory, budget]
    File descriptors: [pod, admission]
    Those of one identity's tunnels and connections: [pod]
    Descriptors of TCP connections that have had no tunnel: [descriptors]
    UDP tunnels, and apart from them TCP tunnels: [shares]
    Those of one identity: [ports, shares]
    Tunnels: [pod]
    Connections: [connections]
    Connections that have had no tunnel: [connections]
    QUIC handshakes, divided among the workers: [connections]
    QUIC handshakes without proof of address: [connections]
    Packets of QUIC handshakes that wait for a busy worker, and apart from them those of new connections: [quic]
    QUIC connections of a worker, with those that are opening or closing: [quic]
    TLS handshakes on TCP, in each worker: [listener]
    ClientHellos on TCP that wait for their answer, in each worker: [many-handshakes]
    Requests of a worker that await their answer: [worker]
  The memory budget:
    Unread stream bytes of an HTTP/3 connection: [budget, memory]
    Its stream bytes that await acknowledgement: [budget, quic]
    Unread DATA of an HTTP/2 stream: [memory]
    A UDP target's receive buffer: [memory]
    A TCP socket's receive buffer: [memory]
    Its send buffer: [memory]
    TCP bytes that wait for the target: [tcp, target]
    One write to a client on TCP: [memory]
    Packets of a connection that wait for the client: [queues, budget]
  An identity:
    Tunnels: [pod]
    Connections: [pod]
    Bandwidth each way, with a burst of 0.1 s or at least 64 KiB: [queues, pod, tcp]
  Time:
    A handshake: [connections, listener]
    From the handshake to a first tunnel: [connections, worker]
    A tunnel that carries nothing: [idle]
    A connection with no tunnel left: [worker]
    A client on TCP that reads nothing: [listener]
    Resolving a name: [dns]
    Connecting to a TCP target: [tcp]
    A TCP target's taking the last bytes, once both ends have finished: [target]
    A QUIC peer's silence: [quic]
  A request:
    Header section: [connections, h2, h1]
    Open requests of a connection: [h2, connections]
    Requests of a connection that await their answer, reset ones too: [connections]
    Stream bytes before the answer: [worker, floods]
    A target's name: [admission]
    HTTP/1.1 requests sent ahead of a response: [h1-urls]
    "An origin's header section, for an `http://` URL": [urls]
    An origin's interim responses (1xx) to one request: [urls]
    An origin's silence before its response: [urls]
    A ClientHello on TCP that is searched for its server name: [hello]
    A PROXY header: [balancer]
    Fetches of the PvD on one connection: [pvd]
    "`details` in `Proxy-Status`": [worker]
  Credentials and names:
    JWTs being verified: [credentials]
    Passwords waiting for a check against their hash: [passwords]
    An identity from a JWT or a certificate: [credentials]
    A client's certificate chain: [admission]
    Cached names, JWTs and certificate chains: [caches]
    Fetches of an issuer's keys: [admission]
    An issuer's answer, in discovery too: [admission]
    Lookups of a connection: [dns]
    Lookups of an identity: [dns]
    Lookups of the pod: [dns]
    A name's addresses: [admission]
    Addresses that are remembered to have failed: [choice]
  An HTTP/3 connection:
    Unread stream bytes, before a first tunnel: [addon]
    Unread stream bytes, after it: [addon]
    Request streams at first: [addon]
    Datagrams that the worker has yet to read: [quic]
    Unidirectional streams: [floods]
    Bytes that wait for the client's flow control: [addon]
    A frame on the control stream, of a type that is read: [floods]
    Control frames and unidirectional streams: [floods]
    Requests reset before their answer: [floods]
    PRIORITY_UPDATE frames before their requests: [floods]
    Datagrams before their tunnels: [floods]
    The wait of such a datagram: [worker]
    A CAPSULE frame of the method `CONNECT-IP`: [worker]
  An HTTP/2 connection:
    A frame: [h2]
    HEADERS with its CONTINUATION frames: [h2]
    Unread DATA: [h2]
    Frames without content: [h2]
    Streams that are refused, malformed or reset before their answer: [h2]
    Open streams, and idle ones with a PRIORITY_UPDATE: [h2]
    The value of a PRIORITY_UPDATE: [h2]
    Replies that the client asks for and does not read: [listener]
  A tunnel:
    A capsule of a known type. Others are skipped unbuffered, at any length.: [floods]
    A UDP payload: [floods]
    A reply in a QUIC datagram: [udp]
    A CONTEXT_PRIORITY capsule: [floods]
    CONTEXT_PRIORITY for contexts that do not exist: [floods]
    Lists in `ECN-DSCP-Context-ID`: [floods]
    Contexts registered under the method `CONNECT-IP`: [worker]
    Capsules that answer a client which does not read: [worker]
    Packets of a context that wait for the client. In an IP tunnel, each inner flow that waits is charged 4 KiB.: [queues, floods, inner]
    Inner flows that are remembered with nothing queued: [inner]
    The wait of a packet: [queues]
    TCP bytes that wait for the client: [queues]
  Bound UDP:
    Ports of the pod: [bound-ports]
    Those of one identity: [bound-ports]
    Ports tried for one tunnel, where other programs hold some: [bound-ports]
    Open contexts of a tunnel: [bound]
    Accepted registrations: [bound]
    Registrations of an identity that has used up its share of the budget: [bound-worker]
    Answers that the client does not read: [bound]
    Closed IDs that are remembered: [bound-worker]
  CONNECT-IP:
    Addresses of the pod: [ip]
    Addresses of an identity, in each family: [ip]
    Its share of the pools, unless that field is set: [ip]
    Leases of a tunnel: [ip]
    Addresses requested in a tunnel's life: [ip]
    Released addresses that are kept: [leases, admission]
    Last addresses that are remembered: [reservations]
    Networks that a tunnel routes: [reservations]
    Routes and addresses that a client announces: [ip]
    Routes that the proxy advertises: [policy]
    ICMP that the proxy sends for a tunnel: [ip]
    IPv6 extension headers of a packet: [packets]
    A Conn-ID: [flows]
    Shapes (offset and length) of the Conn-IDs on one 3-tuple: [flows]
    Packets that wait for another worker: [addon]
  The admin API:
    Requests without the token: [admin, pod]
    Requests with it: [admin]
    Connections from one address: [admin]
    Connections in all: [admin, descriptors]
    An idle connection: [idle]
    A request: [pod]
    A page of a listing: [admin]
    Series of a per-item metric: [metrics]
    Traces of a pod: [trace]
  Logs and files:
    Requests that did not parse and failed handshakes, reported one by one from a worker: [rejections]
    Lines for refusals, for failed handshakes, and for anything else that peers cause: [log]
    Lines for denied packets: [ip-policy]
    Lines that wait for a slow reader: [log]
    A file of manifests, or the client's configuration: [manifests]
  The operator:
    A MasqueProxy's name: [resources]
    A pod's answer: [proxies]
    The wait for it: [pods]
    A proxy's `status.authorities`: [pods]
    A proxy's spec and Secrets together: [conditions]
    Services that one proxy's rules name: [named-services]
    Blocks of a pod: [blocks]
    Blocks in a pool's `status.blocks`: [blocks]
    Nodes' addresses in a generated certificate: [rendering]
  The client:
    Local senders of `masque udp`: [client]
    A sender's packets while its tunnel opens: [client]
    Advertised prefixes that `masque ip` installs: [routes]
