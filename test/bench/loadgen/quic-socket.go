package main

// Two wrappers around the socket under quic-go: one makes it cheaper, the other slower.

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
)

// quic-go drops datagrams once 128 wait for the application. On one core they wait until the socket's
// reader yields, so it yields before the packets that it has read can hold that many.
var packetsPerTurn atomic.Int32

func expectDatagramsOf(size int) {
	const datagramsPerTurn, largestPacket, framing = 120, 1452, 4
	packetsPerTurn.Store(int32(min(32, datagramsPerTurn/max(1, largestPacket/(size+framing)))))
}

func init() { expectDatagramsOf(1200) }

type receivedPacket struct {
	bytes []byte
	from  *ipv4.Message
}

// offloadSocket adds GRO, and GSO for packets that are not full: quic-go has neither.
type offloadSocket struct {
	*udpSocket
	received  []receivedPacket
	next      int
	sinceTurn int

	sync.Mutex
	run  []byte
	size int
	to   netip.AddrPort
}

func (s *offloadSocket) ReadBatch(messages []ipv4.Message, _ int) (int, error) {
	limit := int(packetsPerTurn.Load())
	if s.sinceTurn >= limit {
		// Twice, because the scheduler now and then resumes a goroutine that yields at once.
		runtime.Gosched()
		runtime.Gosched()
		s.sinceTurn = 0
	}
	for s.next == len(s.received) {
		s.received, s.next = s.received[:0], 0
		keep := func(bytes []byte, from *ipv4.Message) { s.received = append(s.received, receivedPacket{bytes, from}) }
		if err := s.read(keep); err != nil {
			return 0, err
		}
	}
	n := min(len(messages), len(s.received)-s.next, limit-s.sinceTurn)
	for i, packet := range s.received[s.next : s.next+n] {
		m := &messages[i]
		m.N = copy(m.Buffers[0], packet.bytes)
		m.NN = copy(m.OOB, packet.from.OOB[:packet.from.NN])
		m.Addr = packet.from.Addr
	}
	s.next += n
	s.sinceTurn += n
	return n, nil
}

// WriteMsgUDP gathers packets of one size into a run, which leaves when quic-go has nothing more to send.
func (s *offloadSocket) WriteMsgUDP(bytes, control []byte, to *net.UDPAddr) (int, int, error) {
	s.Lock()
	defer s.Unlock()
	for packet := range slices.Chunk(bytes, segmentSize(control, len(bytes))) {
		if len(packet) > s.size || len(s.run)+len(packet) > min(largestRun, mostSegments*s.size) {
			s.flush()
		}
		if len(s.run) == 0 {
			s.size, s.to = len(packet), to.AddrPort()
			go s.flushSoon()
		}
		s.run = append(s.run, packet...)
		if len(packet) < s.size {
			s.flush()
		}
	}
	return len(bytes), len(control), nil
}

func (s *offloadSocket) flushSoon() {
	runtime.Gosched()
	s.Lock()
	defer s.Unlock()
	s.flush()
}

func (s *offloadSocket) flush() {
	if len(s.run) > 0 {
		_ = s.sendBurst(s.run, s.size, s.to) // QUIC treats a failure as loss.
		s.run = s.run[:0]
	}
}

type delayedPacket struct {
	bytes []byte
	to    net.Addr
	due   time.Time
}

// delayedSocket holds back what it sends, in order. It stands in for netem, which some kernels lack.
type delayedSocket struct {
	net.PacketConn
	delay, jitter time.Duration
	waiting       chan delayedPacket
}

// As on a radio link, packets that leave together are late together.
const jitterPeriod = 20 * time.Millisecond

func delaySocket(conn net.PacketConn, delay, jitter time.Duration) *delayedSocket {
	s := &delayedSocket{conn, delay, jitter, make(chan delayedPacket, 4096)}
	go func() {
		for packet := <-s.waiting; packet.to != nil; packet = <-s.waiting {
			time.Sleep(time.Until(packet.due))
			_, _ = conn.WriteTo(packet.bytes, packet.to)
		}
		conn.Close()
	}()
	return s
}

func (s *delayedSocket) WriteTo(bytes []byte, to net.Addr) (int, error) {
	share := rand.New(rand.NewPCG(uint64(now()/jitterPeriod), 0)).Float64()
	due := time.Now().Add(s.delay + time.Duration(share*float64(s.jitter)))
	s.waiting <- delayedPacket{slices.Clone(bytes), to, due}
	return len(bytes), nil
}

// Close lets the last packets out first, so that the proxy sees the connection end.
func (s *delayedSocket) Close() error {
	s.waiting <- delayedPacket{}
	return nil
}

// The socket below is already as deep as quic-go asks for.
func (s *delayedSocket) SetReadBuffer(int) error  { return nil }
func (s *delayedSocket) SetWriteBuffer(int) error { return nil }
