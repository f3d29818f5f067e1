// Generated from the #[napi] items in src/. Change those, and run `npm run boundary`.

export interface Address {
  address: string
  port: number
}

export enum Awaited {
  Nothing = 0,
  Credit = 1,
  YieldingCredit = 2
}

export interface BoundSockets {
  fds: Array<number>
  port: number
}

export interface ClientOptions {
  serverName: string
  /** Left out, any certificate is accepted. */
  ca?: string
  cert?: string
  key?: string
  alpn: string
  greeting: Uint8Array
}

/** Why a QUIC connection has closed. */
export enum CloseCause {
  Clean = 0,
  Unreachable = 1,
  /** A stateless reset: the peer no longer knows the connection. */
  Reset = 2,
  Certificate = 3,
  Protocol = 4,
  Internal = 5
}

/** r" What JavaScript asks for. The id is that of a QUIC connection, unless the command says otherwise. */
export enum Command {
  /** r" Sends a packet from a source. `a` is its traffic class; on a bound socket, `b` is the sender to answer. */
  Send = 0,
  /** r" Makes a packet arrive at the TUN queue of worker `a`. */
  HandOff = 1,
  /** r" Closes a source, after the other commands of the batch. */
  CloseSource = 2,
  /** r" Payloads of one size, each sent after the same head. That is at `a`; `b` is count << 8 | its length. */
  Datagram = 3,
  /** r" `a` is the stream, here and in the other commands for a stream. */
  StreamWrite = 4,
  StreamFinish = 5,
  /** r" RESET_STREAM with the error code `b`. */
  StreamReset = 6,
  /** r" STOP_SENDING with the error code `b`. */
  StreamStop = 7,
  /** r" Stops reading the stream if `b` is 1, and resumes if it is 0. */
  StreamPause = 8,
  /** r" `b` is the application's error code, and the bytes are the reason phrase. */
  CloseConnection = 9,
  /** r" `a` is the connection's receive window, and `b` the most stream bytes to leave unacknowledged. */
  SetWindows = 10,
  /** r" Makes congestion control search for its share again, from its present window. */
  SlowStart = 11
}

/** A row of the table of commands. `Start` and `End` bound the command's bytes in the arena. */
export enum CommandColumn {
  Kind = 0,
  Id = 1,
  A = 2,
  B = 3,
  Start = 4,
  End = 5,
  Width = 6
}

/** r" What the addon drops or refuses by itself, reported so that JavaScript can count it. */
export enum Count {
  SendTooLarge = 0,
  SendFailed = 1,
  QuicSendFailed = 2,
  DatagramTooLarge = 3,
  HandOffFull = 4,
  Retry = 5,
  HandshakeRefused = 6,
  HandshakeTimeout = 7,
  OffloadFallback = 8,
  Panic = 9,
  HeldBytes = 10,
  WaitingPackets = 11
}

export interface Destination {
  address: string
  port: number
}

/** The `code` of an error that no system call caused. Any other error's is the name of its errno, as in Node. */
export enum ErrorCode {
  /** An address, a name, a certificate or a key cannot be used. */
  InvalidInput = 'InvalidInput',
  /** The engine has not started or has started already, or the socket or connection is closed. */
  InvalidState = 'InvalidState'
}

/** What the addon reports. The id is that of a QUIC connection, unless the event says otherwise. */
export enum Event {
  /** One packet of a source. `a` is its sender << 8 | its traffic class. */
  Packet = 0,
  /** Packets of one size from a connected socket, back to back. `a` is that size << 8 | their traffic class. */
  Run = 1,
  /** A source has failed. `a` is the errno, and the bytes are its description. */
  SocketError = 2,
  /** The handshake is complete. `a` is the source id of the connection's socket. */
  Connected = 3,
  /**
   * A handshake of the listener with this source id has failed.
   * `a` is a `CloseCause`; the bytes are the client's address and
   * port and a description, with a space after each of the first two.
   */
  HandshakeFailed = 4,
  /** `a` is a `CloseCause`, and the bytes are its description. */
  Closed = 5,
  /** In place of `Closed`, when the peer's application closed it. `a` is its code, and the bytes are its reason. */
  ClosedByPeer = 6,
  Datagram = 7,
  /** `a` is the stream, here and in the other events of a stream. */
  StreamData = 8,
  StreamEnd = 9,
  /** RESET_STREAM. The column `Start` has its error code. */
  StreamReset = 10,
  /** STOP_SENDING. The column `Start` has its error code. */
  StreamStopped = 11,
  /** Flow control has refused a write. The addon holds the bytes until `StreamWritable`. */
  StreamBlocked = 12,
  StreamWritable = 13,
  /** The peer allows more streams. */
  StreamsAvailable = 14,
  /** The connection has the credit that `LinkColumn.Awaited` asked for. */
  Credit = 15,
  /** The id is a `Count`, and `a` is what to add to it. */
  Count = 16
}

/** A row of the table of events. `Start` and `End` bound the event's bytes in the arena. */
export enum EventColumn {
  Kind = 0,
  Id = 1,
  A = 2,
  Start = 3,
  End = 4,
  Width = 5
}

export interface Identity {
  cert: string
  key: string
}

/** A QUIC connection's row in the table of links, by its id. */
export enum LinkColumn {
  /** The bytes that the most urgent traffic may hand to the connection now. */
  Credit = 0,
  /** The bytes that are in flight, or wait in the connection to be sent. */
  Outstanding = 1,
  /** JavaScript writes here how many may be outstanding while traffic yields. */
  YieldingWindow = 2,
  /** The largest QUIC datagram, or 0 if the peer takes none. */
  MaxDatagram = 3,
  /** JavaScript writes an `Awaited` here, and the addon clears it when it reports `Event.Credit`. */
  Awaited = 4,
  /** Changes at the end of each round trip, which the next columns describe. Times are in microseconds. */
  Round = 5,
  RoundLength = 6,
  RoundBytes = 7,
  RoundLeastRtt = 8,
  /** The least round trip that this path has had. */
  BaseRtt = 9,
  Width = 10
}

export interface LocalPrefix {
  address: string
  prefix: number
  device: string
  /** Of a device's own address: the prefix length of its subnet. */
  subnet?: number
}

export interface MainRoute {
  address: string
  prefix: number
  device: string
  onLink: boolean
  isStatic: boolean
  protocol: number
}

export interface Memory {
  arena: Uint8Array
  events: Int32Array
  commands: Int32Array
  links: Int32Array
  /** When the batch was read, by JavaScript's clock. */
  time: Float64Array
}

export interface Peer {
  remote: Address
  local: Address
  certificates: Array<Uint8Array>
}

export interface Prefix {
  address: string
  prefix: number
}

export interface QuicLb {
  configId: number
  serverId: Uint8Array
  /** For AES-128. Left out, the server ID is in the clear. */
  key?: Uint8Array
}

/** The counts are since the connection began, and leave out the probes of MTU discovery. */
export interface QuicPath {
  remote: Address
  rttMs: number
  minRttMs: number
  sentPackets: number
  lostPackets: number
  /** The largest IP packet that the path is known to carry. */
  mtu: number
  windowBytes: number
  /** The peer's packets, and the gaps in their numbers. Only a server counts them. */
  receivedPackets?: number
  missingPackets?: number
  peerIsFull: boolean
}

export interface RouteMark {
  protocol: number
  /** A metric of 0 is the kernel's default. */
  metric: number
}

export interface ServerOptions {
  cert: string
  key: string
  /** For names that `cert` is not valid for. The first that is valid for a client's name is shown to it. */
  alternates?: Array<Identity>
  clientCa?: string
  alpn: string
  /** Written to the first unidirectional stream, before the handshake is complete. */
  greeting: Uint8Array
  /** Keys Retry tokens and stateless resets. All workers have the same. */
  secret: Uint8Array
  worker: number
  workers: number
  /** Read only when the listener starts. */
  quicLb?: QuicLb
  maxStreams: number
  maxHandshakes: number
}

/** The places in the array that `socketMemory` fills, in bytes. */
export enum SocketColumn {
  Unread = 0,
  ReceiveBuffer = 1,
  /** Unsent or unacknowledged. */
  Queued = 2,
  SendBuffer = 3,
  Width = 4
}

/** The places in the array that `tcpState` fills. Sizes are in bytes, and times in microseconds. */
export enum TcpColumn {
  Unsent = 0,
  Unacked = 1,
  CongestionWindow = 2,
  Rtt = 3,
  MinRtt = 4,
  /** Since the connection began. */
  Acked = 5,
  RttDeviation = 6,
  PathMtu = 7,
  /** Segments with data since the connection began, and those of them that were sent again. */
  Sent = 8,
  Retransmitted = 9,
  /** The peer's segments that came while an earlier one was missing. */
  OutOfOrder = 10,
  /** 1 while data waits for the peer's receive window. */
  PeerIsFull = 11,
  /** Unsent or unacknowledged, exactly. `Unacked` counts a small segment as a full one. */
  Outstanding = 12,
  Width = 13
}

export interface WayOut {
  device: string
  source: string
}

export interface Addon {
  addAddress(device: string, toAdd: Prefix): Promise<void>
  /** Without `replace`, fails with EEXIST if the main table has a route for this prefix. */
  addRoute(device: string, destination: Prefix, replace: boolean, mark?: RouteMark | undefined | null): Promise<void>
  /** Has packets from `source` take the routes of `table` wherever the main table leads to a device of the group. */
  addSourceRules(source: string, group: number, table: number): Promise<void>
  /** Returns the source ids of the queue and of its mailbox. */
  attachTun(fd: number, worker: number): [queue: number, mailbox: number]
  /** In each bank one socket for each worker, steered by connection ID. `::` serves both families; port 0 picks one. */
  bindQuic(address: string, port: number, count: number, banks?: number | undefined | null): BoundSockets
  bringUp(device: string, mtu: number, queue?: number | undefined | null): Promise<void>
  /** Fails where a QUIC listener would refuse this certificate and key. */
  checkQuicIdentity(cert: string, key: string): void
  closeFd(fd: number): void
  configureQuic(source: number, options: ServerOptions): void
  connectMailbox(name: string): number
  /** Returns the connection's id. */
  connectQuic(address: string, port: number, options: ClientOptions): number
  /** Makes `table` hold the main table's routes that those of the group's devices hide. Gives their destinations. */
  copyHiddenRoutes(group: number, table: number): Promise<Prefix[]>
  createLock(): number
  deleteAddress(device: string, toDelete: Prefix): Promise<void>
  deleteRoute(device: string, destination: Prefix, mark?: RouteMark | undefined | null): Promise<void>
  deleteSourceRules(source: string, group: number, table: number): Promise<void>
  deviceExists(device: string): boolean
  devicesInGroup(group: number): Promise<string[]>
  duplicateFd(fd: number): number
  /** Carries out `count` commands. Returns true if that made events for `poll`. */
  flush(count: number): boolean
  forgetSender(source: number, sender: number): void
  forgetTracked(source: string, destination: string, protocol: number): void
  joinDeviceGroup(device: string, group: number): Promise<void>
  /** Whether the engine keeps its thread from exiting. */
  keepAlive(alive: boolean): void
  limitTcpReceiveBuffer(fd: number, bytes: number): void
  /** 0 hands the choice back to the kernel. */
  limitTcpSendBuffer(fd: number, bytes: number): void
  /** Sets TCP_NOTSENT_LOWAT. */
  limitUnsent(fd: number, bytes: number): void
  listenQuic(fd: number, options: ServerOptions): number
  listenTcp(address: string, port: number, count: number): Array<number>
  listeningPorts(): Promise<number[]>
  localAddress(source: number): Address
  localPort(fd: number): number
  /** Where the machine itself receives packets. */
  localPrefixes(): Promise<LocalPrefix[]>
  /** The routes of the main table that lead to `device` or overlap one of the prefixes. */
  mainRoutes(device: string, overlapping: Array<Prefix>): Promise<MainRoute[]>
  /** A stream socket that gets a byte whenever `localPrefixes` may have changed, and if asked, the main table. */
  openAddressNotices(mainRoutes?: boolean | undefined | null): number
  /**
   * Returns the source id of a socket on `port` that sends from, and receives at, one address of each family
   * in `locals`. Each packet has its peer in front, as `udp/addressed.rs` describes.
   */
  openAddressedUdp(locals: Array<string>, port: number): number
  /** Binds an abstract socket that receives descriptors. */
  openMailbox(name: string): number
  /** Returns the new bidirectional stream's id, or nothing while the peer allows no more. */
  openStream(connection: number): number | null
  /** One descriptor for each queue. The device vanishes with the last of them. */
  openTun(name: string, queues: number, offload: boolean): Array<number>
  /** Returns the source id of a socket that is connected to the address, or else bound to it. */
  openUdp(address: string, port: number, connect: boolean): number
  /** Returns the source id of a socket that is connected to `address` from `local`. */
  openUdpFrom(local: string, localPort: number, address: string, port: number): number
  /** What the peer of an accepted TCP socket dialled, before any DNAT. None if the connection is not tracked. */
  originalDestination(fd: number): Destination | null
  peer(connection: number): Peer
  /** Fills the table of events, and returns their number. Without `read`, they are only those that `flush` made. */
  poll(read: boolean): number
  /** Nothing once the connection is closed. */
  quicPath(connection: number): QuicPath | null
  raiseFileLimit(): number
  /** Does not wait. */
  receiveDescriptors(mailbox: number, token: string): Array<number>
  releaseFreeMemory(): void
  /** Does nothing if the socket's congestion control is not CUBIC, or may not be changed. */
  restartCubic(fd: number): void
  /** Arranges the next call of `onReady`. Call it before going back to the event loop. */
  schedule(): void
  sendDescriptors(socket: number, token: string, fds: Array<number>): void
  /** False if another process holds the lock. */
  setLock(fd: number, held: boolean): boolean
  setOffload(on: boolean): void
  /** Tells this process's listeners their bank. `others` has a bit for each bank that another process reads. */
  setQuicBanks(own: number, others: number): void
  setReceiveBuffer(source: number, bytes: number): void
  /** Fills `out` by `SocketColumn`. */
  socketMemory(fd: number, out: Float64Array): void
  /** The address that this machine would send from. Null if it has no route there. Nothing is sent. */
  sourceToward(target: string): string | null
  sourcesWithRules(group: number): Promise<string[]>
  /**
   * Starts this thread's engine. `time` is the caller's clock, in milliseconds. The event loop calls
   * `onReady` whenever there is something to poll.
   */
  start(memory: Memory, time: number, onReady: () => void): void
  /** Sends new clients to the bank `active`. Those of the `others` that are `settling` can still finish their handshakes. */
  steerQuic(fd: number, workers: number, active: number, others: number, settling: number): void
  /**
   * The packets since the last call, if that asked to `record`. Each has four numbers: its age in milliseconds, 1 if
   * we sent it, its number and its length.
   */
  takePackets(connection: number, record: boolean): Array<number>
  /** Fills `out` by `TcpColumn`. */
  tcpState(fd: number, out: Float64Array): void
  /** Who began the entry of connection tracking that such packets belong to, for a protocol without ports. */
  trackedInitiator(source: string, destination: string, protocol: number): string | null
  /** 0 once the connection is closed. */
  unacknowledgedBytes(connection: number): number
  /** For a packet that comes in by `device`. The source is masquerading's. Null if it is for this machine. */
  wayOut(device: string, source: string, target: string): WayOut | null
}
