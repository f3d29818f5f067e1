package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

type heapCommand struct{ Bytes int }

// fixHeap touches a heap of this size and keeps it. In a virtual machine, the page faults of a growing
// heap halve the load that the generator can offer.
func fixHeap(bytes int) {
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(int64(bytes))
	const piece = 1 << 20
	for range bytes / piece {
		touch(make([]byte, piece))
	}
	runtime.GC()
}

func touch(memory []byte) {
	for at := 0; at < len(memory); at += os.Getpagesize() {
		memory[at] = 1
	}
}
