package main

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// A bulk transfer through one TCP CONNECT tunnel.
type transferCommand struct {
	Proxy proxyOptions
	// "to_client" or "to_target".
	Direction string
	Seconds   float64
}

type tcpConnection interface {
	openTCP(target string) (io.ReadWriter, error)
	io.Closer
}

const transferChunk = 128 << 10

func dialForTCP(proxy proxyOptions) (tcpConnection, error) {
	switch proxy.Version {
	case "3":
		return dialHTTP3(proxy)
	case "2":
		return dialHTTP2(proxy)
	}
	socket, err := dialTLS(proxy, "http/1.1")
	return &http1Connection{socket, proxy}, err
}

// transfer returns the number of bytes that arrived.
func transfer(c transferCommand, targets targetHost) (int64, error) {
	var listener *net.TCPListener
	if err := targets.enter(func() (err error) {
		listener, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: net.ParseIP(targets.address)})
		return err
	}); err != nil {
		return 0, err
	}
	defer listener.Close()
	conn, err := dialForTCP(c.Proxy)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	client, err := conn.openTCP(listener.Addr().String())
	if err != nil {
		return 0, err
	}
	listener.SetDeadline(time.Now().Add(openTimeout))
	target, err := listener.AcceptTCP()
	if err != nil {
		return 0, err
	}
	defer target.Close()
	target.SetLinger(0) // What is still unsent at the end must not cost the proxy anything later.

	var from, to io.ReadWriter = client, target
	if c.Direction == "to_client" {
		from, to = to, from
	}
	var arrived atomic.Int64
	failed := make(chan error, 2)
	go func() { failed <- repeat(from.Write, new(atomic.Int64)) }()
	go func() { failed <- repeat(to.Read, &arrived) }()
	select {
	case err := <-failed:
		return 0, errors.Join(errors.New("the transfer ended early"), err)
	case <-time.After(seconds(c.Seconds)):
		return arrived.Load(), nil
	}
}

func repeat(move func([]byte) (int, error), total *atomic.Int64) error {
	for chunk := make([]byte, transferChunk); ; {
		n, err := move(chunk)
		if err != nil {
			return err
		}
		total.Add(int64(n))
	}
}
