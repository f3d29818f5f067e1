package main

import (
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// About that of a DNS query.
const shortTunnelPacketSize = 64

// Tunnels that open, carry one echo and close. Each of the group's connections has one at a time.
type shortTunnelOptions struct {
	Group string
	// Tunnels a second in all. With 0, each follows the last at once.
	Rate float64
	// Dial a connection for each tunnel, and close it afterwards.
	NewConnections bool
}

// run counts, of the tunnels that began after start, the echoes tried as Sent and the tunnels as Delivered.
func (o shortTunnelOptions) run(start, end time.Duration) (flowResult, error) {
	g := groups[o.Group]
	if g == nil || g.proxy.Version != "3" {
		return flowResult{}, fmt.Errorf("short tunnels %+v need an open group on HTTP/3", o)
	}
	var interval time.Duration
	if o.Rate > 0 {
		interval = seconds(1 / o.Rate)
	}
	var tried, tunnels atomic.Int64
	var clients errgroup.Group
	begin := now()
	for i, conn := range g.connections {
		clients.Go(func() error {
			for turn := i; ; turn += len(g.connections) {
				due := max(now(), begin+time.Duration(turn)*interval)
				if due >= end {
					return nil
				}
				time.Sleep(due - now())
				tries, err := o.echoOnce(g, conn.(*http3Connection))
				if err != nil {
					return err
				}
				if due >= start {
					tried.Add(int64(tries))
					tunnels.Add(1)
				}
			}
		})
	}
	err := clients.Wait()
	return flowResult{Sent: int(tried.Load()), Delivered: int(tunnels.Load())}, err
}

func (o shortTunnelOptions) echoOnce(g *group, conn *http3Connection) (tries int, err error) {
	if o.NewConnections {
		if conn, err = dialHTTP3(g.proxy); err != nil {
			return 0, err
		}
		defer conn.Close()
	}
	t := &tunnel{answered: make(chan struct{}, 1)}
	var closeTunnel func() error
	t.toTarget, closeTunnel, err = conn.openClosableUDP(g.target.address(), "", func([]byte) { t.signalAnswer() })
	if err != nil {
		return 0, err
	}
	packet := make([]byte, shortTunnelPacketSize)
	packet[0] = kindEcho
	if tries, err = t.echo(packet); err != nil {
		return tries, err
	}
	return tries, closeTunnel()
}
