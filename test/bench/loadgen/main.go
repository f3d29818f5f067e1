// Command loadgen plays both the clients and the targets of a benchmark, so that one clock times a
// packet's whole way. It takes one JSON command a line on standard input, answers each with one line,
// and exits when its input ends. load-generator.ts is the other side.
//
//	loadgen TARGET_NAMESPACE_FILE TARGET_ADDRESS
//	loadgen relay ADDRESS:PORT
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"runtime/debug"
)

func with[Command any](line []byte, act func(Command) (any, error)) (any, error) {
	var c Command
	if err := json.Unmarshal(line, &c); err != nil {
		return nil, err
	}
	return act(c)
}

func execute(op string, line []byte, targets targetHost) (any, error) {
	switch op {
	case "open":
		return with(line, func(c openCommand) (any, error) { return openGroup(c, targets) })
	case "close":
		return with(line, func(c openCommand) (any, error) { return nil, closeGroup(c.Group) })
	case "run":
		return with(line, func(c runCommand) (any, error) { return run(c) })
	case "fixHeap":
		return with(line, func(c heapCommand) (any, error) { fixHeap(c.Bytes); return nil, nil })
	case "transfer":
		return with(line, func(c transferCommand) (any, error) { return transfer(c, targets) })
	}
	return nil, fmt.Errorf("no command %q", op)
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: loadgen TARGET_NAMESPACE_FILE TARGET_ADDRESS | loadgen relay ADDRESS:PORT")
	}
	if os.Args[1] == "relay" {
		log.Fatal(relay(os.Args[2]))
	}
	// quic-go allocates for each datagram. Collecting seldom keeps that from limiting the load.
	debug.SetGCPercent(800)

	targets := targetHost{namespace: os.Args[1], address: os.Args[2]}
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		var call struct {
			ID int
			Op string
		}
		if err := json.Unmarshal(input.Bytes(), &call); err != nil {
			log.Fatal(err)
		}
		result, err := execute(call.Op, input.Bytes(), targets)
		answer := map[string]any{"id": call.ID, "result": result}
		if err != nil {
			answer["error"] = err.Error()
		}
		if err := json.NewEncoder(os.Stdout).Encode(answer); err != nil {
			log.Fatal(err)
		}
	}
}
