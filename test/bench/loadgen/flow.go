package main

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// A packet begins with its kind, the id of its flow (in a hello, of its tunnel), and when it was sent.
const (
	kindHello, kindOneWay, kindAsksAnswer, kindEcho = 0, 1, 2, 3
	idOffset, timeOffset, headerSize                = 1, 5, 13
)

const (
	// A sender that is behind makes up this much at a time, so that the receivers get their turn.
	catchUp = 2 * time.Millisecond
	// Faster bursts share a wake-up.
	shortestWait = 100 * time.Microsecond
	// A run ends when nothing has arrived for this long: the rest is lost.
	quiet = 60 * time.Millisecond
	// Above the longest queue seen in any proxy.
	longestDrain = 3 * time.Second
)

type flowOptions struct {
	Group string
	// "to_client", "to_target" or "echo".
	Direction string
	// Packets a second, over all of the group's tunnels.
	Rate  float64
	Size  int
	Burst int
	// Keep each packet's delay.
	Timed bool
	// Each tunnel sends at a phase of its own. Otherwise the bursts are evenly spaced.
	OutOfStep bool
	// The client answers each burst with one packet of this size, which counts as part of the flow.
	AnswerSize int
}

type runCommand struct {
	Flows []flowOptions
	// Opened and closed beside the flows. Their result comes after those of the flows.
	ShortTunnels *shortTunnelOptions
	// Seconds of load before the measured ones.
	WarmUp  float64
	Seconds float64
	// Fetched again and again meanwhile.
	Fetch *struct{ URL, Token string }
}

type flowResult struct {
	// Of the packets sent in the measured seconds.
	Sent      int `json:"sent"`
	Delivered int `json:"delivered"`
	// Packets that arrived in the measured seconds, whenever they were sent.
	Arrived int `json:"arrived"`
	// Of a timed flow's delivered packets.
	Delays []float64 `json:"delaysMs,omitempty"`
}

type flow struct {
	flowOptions
	id         uint32
	start, end time.Duration

	sync.Mutex
	flowResult
}

var (
	epoch   = time.Now()
	lastID  uint32
	running atomic.Pointer[[]*flow]
	// Of any flow, since a packet may be queued behind those of an earlier one.
	lastArrival atomic.Int64
)

func now() time.Duration { return time.Since(epoch) }

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

func idOf(packet []byte) uint32 { return binary.BigEndian.Uint32(packet[idOffset:]) }

// arrive counts a packet, and gives the answer that it asks for, if any.
func arrive(packet []byte) (answer []byte) {
	at := now()
	lastArrival.Store(int64(at))
	for _, f := range *running.Load() {
		if f.id != idOf(packet) {
			continue
		}
		sent := time.Duration(binary.BigEndian.Uint64(packet[timeOffset:]))
		f.Lock()
		if at >= f.start && at < f.end {
			f.Arrived++
		}
		if packet[0] == kindAsksAnswer {
			answer = slices.Clone(packet[:f.AnswerSize])
			answer[0] = kindOneWay
		}
		if sent >= f.start {
			f.Delivered++
			if answer != nil {
				f.Sent++
			}
			if f.Timed {
				f.Delays = append(f.Delays, (at-sent).Seconds()*1000)
			}
		}
		f.Unlock()
	}
	return answer
}

// schedule gives the time of each turn's burst, and the order in which the tunnels take their turns.
func (f *flow) schedule(tunnels int) (timeOf func(turn int) time.Duration, order []int) {
	begin, interval := now(), seconds(float64(f.Burst)/f.Rate)
	period, phases := time.Duration(tunnels)*interval, make([]time.Duration, tunnels)
	// Every contender meets the same phases, and the two directions have different ones.
	random := rand.New(rand.NewPCG(uint64(crc32.ChecksumIEEE([]byte(f.Direction))), 0))
	for i := range phases {
		phases[i] = time.Duration(i) * interval
		if f.OutOfStep {
			phases[i] = time.Duration(random.Int64N(int64(period)))
		}
		order = append(order, i)
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(phases[a], phases[b]) })
	return func(turn int) time.Duration {
		return begin + time.Duration(turn/tunnels)*period + phases[order[turn%tunnels]]
	}, order
}

// send keeps to the schedule. It waits on a timerfd, since Go's own timers round up to a millisecond.
func (f *flow) send(g *group) error {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK)
	if err != nil {
		return err
	}
	timer := os.NewFile(uintptr(fd), "timer")
	defer timer.Close()

	burst, expirations := make([]byte, f.Burst*f.Size), make([]byte, 8)
	timeOf, order := f.schedule(len(g.tunnels))
	for due, turn := timeOf(0), 0; due < f.end && now() < f.end+catchUp; {
		for until := min(now(), due+catchUp, f.end); due <= until; due, turn = timeOf(turn+1), turn+1 {
			if err := f.sendBurst(g, g.tunnels[order[turn%len(order)]], burst); err != nil {
				return err
			}
		}
		wait := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(due-now(), shortestWait)))}
		if err := unix.TimerfdSettime(fd, 0, &wait, nil); err != nil {
			return err
		}
		if _, err := timer.Read(expirations); err != nil {
			return err
		}
	}
	return nil
}

func (f *flow) sendBurst(g *group, t *tunnel, burst []byte) error {
	at := now()
	for packet := range slices.Chunk(burst, f.Size) {
		packet[0] = kindOneWay
		if f.Direction == "echo" {
			packet[0] = kindEcho
		}
		binary.BigEndian.PutUint32(packet[idOffset:], f.id)
		binary.BigEndian.PutUint64(packet[timeOffset:], uint64(at))
	}
	if f.AnswerSize > 0 {
		burst[len(burst)-f.Size] = kindAsksAnswer
	}
	if at >= f.start {
		f.Lock()
		f.Sent += f.Burst
		f.Unlock()
	}
	if f.Direction == "to_client" {
		return g.target.sendBurst(burst, f.Size, *t.source.Load())
	}
	return t.toTarget(burst, f.Size)
}

func (f *flow) drained() bool {
	f.Lock()
	defer f.Unlock()
	return f.Delivered >= f.Sent || now() > max(f.end, time.Duration(lastArrival.Load()))+quiet
}

func (f *flow) result() flowResult {
	f.Lock()
	defer f.Unlock()
	return f.flowResult
}

func fetchUntil(end time.Duration, url, token string) error {
	client := http.Client{Timeout: openTimeout, Transport: &http.Transport{DisableKeepAlives: true}}
	for now() < end {
		request, err := http.NewRequest(http.MethodGet, url, nil)
		if err != nil {
			return err
		}
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, response.Body)
		response.Body.Close()
		if err != nil || response.StatusCode != http.StatusOK {
			return fmt.Errorf("GET %s: %s, %v", url, response.Status, err)
		}
		time.Sleep(100 * time.Millisecond)
	}
	return nil
}

func run(c runCommand) ([]flowResult, error) {
	start := now() + seconds(c.WarmUp)
	end := start + seconds(c.Seconds)
	var flows []*flow
	for _, options := range c.Flows {
		if groups[options.Group] == nil || options.Size < headerSize {
			return nil, fmt.Errorf("flow %+v needs an open group and at least %d bytes", options, headerSize)
		}
		if options.AnswerSize != 0 && (options.Direction != "to_client" || options.AnswerSize < headerSize || options.AnswerSize > options.Size) {
			return nil, fmt.Errorf("flow %+v: only a client answers, with %d bytes up to the flow's size", options, headerSize)
		}
		lastID++
		flows = append(flows, &flow{flowOptions: options, id: lastID, start: start, end: end})
	}
	running.Store(&flows)
	if len(flows) > 0 {
		expectDatagramsOf(flows[0].Size)
	}

	var senders errgroup.Group
	for _, f := range flows {
		senders.Go(func() error { return f.send(groups[f.Group]) })
	}
	var short flowResult
	if c.ShortTunnels != nil {
		senders.Go(func() (err error) {
			short, err = c.ShortTunnels.run(start, end)
			return err
		})
	}
	if c.Fetch != nil {
		senders.Go(func() error { return fetchUntil(end, c.Fetch.URL, c.Fetch.Token) })
	}
	if err := senders.Wait(); err != nil {
		return nil, err
	}
	for slices.ContainsFunc(flows, func(f *flow) bool { return !f.drained() }) && now() < end+longestDrain {
		time.Sleep(5 * time.Millisecond)
	}
	var results []flowResult
	for _, f := range flows {
		results = append(results, f.result())
	}
	if c.ShortTunnels != nil {
		results = append(results, short)
	}
	return results, nil
}
