package main

// The floor: what the kernel alone charges for relaying UDP, with no QUIC and no encryption.

import (
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Bare UDP. To the relay, the first packet names the target.
type plainConnection struct {
	proxy   proxyOptions
	sockets []*udpSocket
}

func (c *plainConnection) openUDP(target netip.AddrPort, _ string, receive func([]byte)) (sender, error) {
	socket, err := listenUDP(nil, c.proxy.Offload)
	if err != nil {
		return nil, err
	}
	c.sockets = append(c.sockets, socket)
	go socket.serve(func(packet []byte, _ netip.AddrPort) { receive(packet) })
	next := target
	if c.proxy.Address != "" {
		next = netip.MustParseAddrPort(c.proxy.Address)
		_, err = socket.WriteToUDPAddrPort([]byte(target.String()), next)
	}
	return func(burst []byte, size int) error { return socket.sendBurst(burst, size, next) }, err
}

func (c *plainConnection) Close() error {
	for _, socket := range c.sockets {
		socket.Close()
	}
	return nil
}

func socketAddress(address netip.AddrPort) *unix.SockaddrInet4 {
	return &unix.SockaddrInet4{Addr: address.Addr().As4(), Port: int(address.Port())}
}

func polledSocket(poll int) (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err == nil {
		err = tune(fd, true)
	}
	if err == nil {
		err = unix.EpollCtl(poll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
	}
	return fd, err
}

// waitForEvents blocks without telling Go's scheduler, which would wake two more threads for each wait.
func waitForEvents(poll int, events []unix.EpollEvent) int {
	const forever = ^uintptr(0)
	ready, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(poll),
		uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), forever, 0, 0)
	if errno != 0 {
		return 0 // Interrupted.
	}
	return int(ready)
}

// relay takes each run in with GRO and sends it on with GSO, from one epoll loop.
func relay(address string) error {
	poll, err := unix.EpollCreate1(0)
	if err != nil {
		return err
	}
	front, err := polledSocket(poll)
	if err != nil {
		return err
	}
	if err := unix.Bind(front, socketAddress(netip.MustParseAddrPort(address))); err != nil {
		return err
	}
	fmt.Println("listening")

	// Every client has the same address, so its port names it.
	backs, clients := map[int]int{}, map[int]unix.Sockaddr{}
	events, run, control := make([]unix.EpollEvent, 128), make([]byte, 1<<16), make([]byte, 64)
	for {
		for i := range waitForEvents(poll, events) {
			fd := int(events[i].Fd)
			n, controlLength, _, from, err := unix.Recvmsg(fd, run, control, 0)
			if err != nil {
				continue
			}
			var segments []byte
			if controlLength > 0 {
				segments = segmentControl(segmentSize(control[:controlLength], n))
			}
			port := from.(*unix.SockaddrInet4).Port
			if fd != front {
				_ = unix.Sendmsg(front, run[:n], segments, clients[fd], 0) // A failure shows as loss.
			} else if run[0] <= kindEcho {
				_ = unix.Sendmsg(backs[port], run[:n], segments, nil, 0)
			} else {
				back, err := polledSocket(poll)
				if err == nil {
					err = unix.Connect(back, socketAddress(netip.MustParseAddrPort(string(run[:n]))))
				}
				if err != nil {
					return err
				}
				backs[port], clients[back] = back, from
			}
		}
	}
}
