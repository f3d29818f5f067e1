// Command path-emulator joins two TUN devices by a path that delays, reorders, loses and queues packets, for
// kernels without netem. It takes one JSON command a line on standard input, answers each with one line, and
// exits when its input ends. emulated-path.ts is the other side.
//
//	path-emulator NEAR_DEVICE FAR_DEVICE
package main

import (
	"bufio"
	"encoding/json"
	"log"
	"os"

	"golang.org/x/sys/unix"
)

func openTun(name string) int {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK, 0)
	if err != nil {
		log.Fatal(err)
	}
	request, err := unix.NewIfreq(name)
	if err != nil {
		log.Fatal(err)
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		log.Fatal(err)
	}
	return fd
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: path-emulator NEAR_DEVICE FAR_DEVICE")
	}
	near, far := openTun(os.Args[1]), openTun(os.Args[2])
	down, up := startDirection(near, far, 1), startDirection(far, near, 2)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		var call struct {
			ID   int
			Path conditions
		}
		if err := json.Unmarshal(input.Bytes(), &call); err != nil {
			log.Fatal(err)
		}
		down.conditions.Store(&call.Path)
		up.conditions.Store(&call.Path)
		if err := json.NewEncoder(os.Stdout).Encode(map[string]int{"id": call.ID}); err != nil {
			log.Fatal(err)
		}
	}
}
