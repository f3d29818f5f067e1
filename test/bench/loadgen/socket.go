package main

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	// Deep enough that the generator's sockets are never where packets are lost.
	socketBuffer = 16 << 20
	largestRun   = 65000
	mostSegments = 64
	readBatch    = 8
)

// The namespace and address where the targets live.
type targetHost struct{ namespace, address string }

// enter runs f on a thread in the targets' namespace. A socket stays where it was made.
func (h targetHost) enter(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked, so the thread ends with this goroutine.
		file, err := os.Open(h.namespace)
		if err == nil {
			defer file.Close()
			if err = unix.Setns(int(file.Fd()), unix.CLONE_NEWNET); err == nil {
				err = f()
			}
		}
		done <- err
	}()
	return <-done
}

func (h targetHost) listenUDP(gro bool) (socket *udpSocket, err error) {
	err = h.enter(func() (err error) {
		socket, err = listenUDP(net.ParseIP(h.address), gro)
		return err
	})
	return socket, err
}

// A UDP socket that reads in batches and sends bursts with GSO.
type udpSocket struct {
	*net.UDPConn
	batches  *ipv4.PacketConn
	messages []ipv4.Message
}

func tune(fd int, gro bool) error {
	err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer),
	)
	if err == nil && gro {
		err = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1)
	}
	return err
}

func listenUDP(address net.IP, gro bool) (*udpSocket, error) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: address})
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	if failure := raw.Control(func(fd uintptr) { err = tune(int(fd), gro) }); failure != nil || err != nil {
		return nil, errors.Join(failure, err)
	}
	s := &udpSocket{UDPConn: conn, batches: ipv4.NewPacketConn(conn)}
	for range readBatch {
		s.messages = append(s.messages, ipv4.Message{Buffers: [][]byte{make([]byte, 1<<16)}, OOB: make([]byte, 128)})
	}
	return s, nil
}

func (s *udpSocket) address() netip.AddrPort { return s.LocalAddr().(*net.UDPAddr).AddrPort() }

// segmentSize reads UDP_GRO or UDP_SEGMENT from control messages. Without either, a buffer is one packet.
func segmentSize(control []byte, length int) int {
	for len(control) > 0 {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		if header.Level == unix.SOL_UDP {
			return int(binary.NativeEndian.Uint16(data))
		}
		control = rest
	}
	return max(length, 1)
}

func segmentControl(size int) []byte {
	control := make([]byte, unix.CmsgSpace(2))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0])) // The kernel's layout, as CMSG_FIRSTHDR gives it.
	header.Level, header.Type = unix.SOL_UDP, unix.UDP_SEGMENT
	header.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(control[unix.CmsgLen(0):], uint16(size))
	return control
}

// read waits for one batch and hands over each packet in it. They are valid until the next read.
func (s *udpSocket) read(receive func(packet []byte, from *ipv4.Message)) error {
	n, err := s.batches.ReadBatch(s.messages, 0)
	for i := range n {
		m := &s.messages[i]
		for packet := range slices.Chunk(m.Buffers[0][:m.N], segmentSize(m.OOB[:m.NN], m.N)) {
			receive(packet, m)
		}
	}
	return err
}

func (s *udpSocket) serve(receive func(packet []byte, from netip.AddrPort)) {
	each := func(packet []byte, from *ipv4.Message) { receive(packet, from.Addr.(*net.UDPAddr).AddrPort()) }
	for s.read(each) == nil {
		runtime.Gosched()
	}
}

func (s *udpSocket) sendBurst(burst []byte, size int, to netip.AddrPort) error {
	var control []byte
	if len(burst) > size {
		control = segmentControl(size)
	}
	_, _, err := s.WriteMsgUDPAddrPort(burst, control, netip.AddrPortFrom(to.Addr().Unmap(), to.Port()))
	return err
}
