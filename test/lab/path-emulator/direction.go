package main

import (
	"log"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Both directions have the same. Zero turns each off.
type conditions struct {
	// The bottleneck, and the depth of its drop-tail queue.
	Mbit, QueueMs float64
	RoundTripMs   float64
	LossPercent   float64
	// This share of the packets is LateMs late, and is overtaken.
	LatePercent, LateMs float64
	// Larger packets vanish, with no ICMP error.
	MTU int
}

const (
	// Counted beside each packet, as tbf does on a veth.
	ethernetHeader = 14
	// Bounds the memory of a path without a bottleneck.
	mostInTransit = 1 << 16
	readsInTurn   = 64
)

type packet struct {
	bytes []byte
	due   time.Time
}

type direction struct {
	conditions atomic.Pointer[conditions]
	from, to   int
	random     *rand.Rand
	// When the bottleneck will have sent all that waits for it.
	freeAt time.Time
	// In order of arrival at the far end.
	inTransit []packet
}

func milliseconds(ms float64) time.Duration { return time.Duration(ms * float64(time.Millisecond)) }

func startDirection(from, to int, seed uint64) *direction {
	d := &direction{from: from, to: to, random: rand.New(rand.NewPCG(seed, 0))}
	d.conditions.Store(&conditions{})
	go d.run()
	return d
}

func (d *direction) admit(bytes []byte, now time.Time) {
	c := d.conditions.Load()
	if c.MTU > 0 && len(bytes) > c.MTU || len(d.inTransit) == mostInTransit {
		return
	}
	if c.Mbit == 0 || d.freeAt.Before(now) {
		d.freeAt = now
	}
	if c.Mbit > 0 {
		if d.freeAt.Sub(now) > milliseconds(c.QueueMs) {
			return
		}
		d.freeAt = d.freeAt.Add(milliseconds(float64(len(bytes)+ethernetHeader) * 8 / c.Mbit / 1000))
	}
	if 100*d.random.Float64() < c.LossPercent {
		return
	}
	due := d.freeAt.Add(milliseconds(c.RoundTripMs / 2))
	if 100*d.random.Float64() < c.LatePercent {
		due = due.Add(milliseconds(c.LateMs))
	}
	place := len(d.inTransit)
	for place > 0 && d.inTransit[place-1].due.After(due) {
		place--
	}
	d.inTransit = slices.Insert(d.inTransit, place, packet{slices.Clone(bytes), due})
}

// run waits in ppoll, since Go's own timers round up to a millisecond.
func (d *direction) run() {
	runtime.LockOSThread()
	// A path does not stall because its ends are busy. Without the privilege it is only less exact. Real-time
	// priority would do harm: Go's runtime spins while it waits for its other threads, which then cannot run.
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20)
	buffer := make([]byte, 1<<16)
	for readable := []unix.PollFd{{Fd: int32(d.from), Events: unix.POLLIN}}; ; {
		var timeout *unix.Timespec
		if len(d.inTransit) > 0 {
			timeout = new(unix.NsecToTimespec(int64(max(0, time.Until(d.inTransit[0].due)))))
		}
		_, _ = unix.Ppoll(readable, timeout, nil) // An interruption is one more turn.
		for turn := 0; turn < readsInTurn && readable[0].Revents != 0; turn++ {
			n, err := unix.Read(d.from, buffer)
			if err == unix.EAGAIN {
				break
			} else if err != nil {
				log.Fatal(err)
			}
			d.admit(buffer[:n], time.Now())
		}
		for now := time.Now(); len(d.inTransit) > 0 && !d.inTransit[0].due.After(now); d.inTransit = d.inTransit[1:] {
			_, _ = unix.Write(d.to, d.inTransit[0].bytes) // A device that is down loses it.
		}
	}
}
