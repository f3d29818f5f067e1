package main

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// Bulk transfers through TCP CONNECT tunnels on one connection.
type transferCommand struct {
	Proxy proxyOptions
	// "to_client" or "to_target".
	Direction string
	Seconds   float64
	Tunnels   int
}

type tcpConnection interface {
	openTCP(target string) (io.ReadWriter, error)
	io.Closer
}

const (
	transferChunk  = 128 << 10
	sampleInterval = 100 * time.Millisecond
)

// No proxy at all.
type directConnection struct{ net.Conn }

func (c *directConnection) openTCP(target string) (stream io.ReadWriter, err error) {
	c.Conn, err = net.DialTimeout("tcp4", target, openTimeout)
	return c.Conn, err
}

func dialForTCP(proxy proxyOptions) (tcpConnection, error) {
	switch proxy.Version {
	case "3":
		return dialHTTP3(proxy)
	case "2":
		return dialHTTP2(proxy)
	case "plain":
		return &directConnection{}, nil
	}
	socket, err := dialTLS(proxy, "http/1.1")
	return &http1Connection{socket, proxy}, err
}

type transferResult struct {
	// From the first packet until the tunnels were open.
	OpeningSeconds float64 `json:"openingSeconds"`
	// For each tunnel, the bytes that had arrived at the end of each sampleInterval after that.
	Arrived [][]int64 `json:"arrived"`
}

func transfer(c transferCommand, targets targetHost) (*transferResult, error) {
	var listener *net.TCPListener
	if err := targets.enter(func() (err error) {
		listener, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: net.ParseIP(targets.address)})
		return err
	}); err != nil {
		return nil, err
	}
	defer listener.Close()
	began := now()
	conn, err := dialForTCP(c.Proxy)
	if err != nil {
		return nil, err
	}
	arrived, failed := make([]atomic.Int64, c.Tunnels), make(chan error, 2*c.Tunnels)
	for i := range arrived {
		client, err := conn.openTCP(listener.Addr().String())
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		listener.SetDeadline(time.Now().Add(openTimeout))
		target, err := listener.AcceptTCP()
		if err != nil {
			return nil, err
		}
		defer target.Close()
		target.SetLinger(0) // What is still unsent at the end must not cost the proxy anything later.

		var from, to io.ReadWriter = client, target
		if c.Direction == "to_client" {
			from, to = to, from
		}
		go func() { failed <- repeat(from.Write, new(atomic.Int64)) }()
		go func() { failed <- repeat(to.Read, &arrived[i]) }()
	}
	opened := now()
	result := &transferResult{(opened - began).Seconds(), make([][]int64, c.Tunnels)}
	for due := sampleInterval; due <= seconds(c.Seconds); due += sampleInterval {
		select {
		case err := <-failed:
			return nil, errors.Join(errors.New("the transfer ended early"), err)
		case <-time.After(opened + due - now()):
			for i := range arrived {
				result.Arrived[i] = append(result.Arrived[i], arrived[i].Load())
			}
		}
	}
	return result, nil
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
