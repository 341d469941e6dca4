package server

import (
	"context"
	"log/slog"
	"net"
	"os"
	"runtime/debug"

	"github.com/tideline-feed/tideline/internal/cluster/tlsconfig"
	"github.com/tideline-feed/tideline/internal/disk"
)

// A Host is what a node takes from the machine and the process that it runs in. The command gives its one node
// [LocalHost]. A simulation runs many nodes in one process, and gives each a network and a disk in memory.
type Host struct {
	Log    *slog.Logger
	Listen func(ctx context.Context, address string) (net.Listener, error)
	// Dial, if not nil, opens the connections without TLS to Kafka and to other nodes.
	Dial tlsconfig.Dial
	// Disk holds the node's name and its index.
	Disk disk.Disk
	// Lock makes a data folder this node's own, until it calls unlock or dies.
	Lock func(dir string) (unlock func() error, _ error)
	// LimitHeap is told how many bytes Go's heap may take, and whether a cache will fill much of it.
	LimitHeap func(bytes int64, hasCache bool)
}

// LocalHost returns this machine, for a node that has the process to itself.
func LocalHost(log *slog.Logger) Host {
	return Host{Log: log, Listen: listenTCP, Disk: disk.Local, Lock: lockData, LimitHeap: limitHeap}
}

func listenTCP(ctx context.Context, address string) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // See api.DropUnreachable.
	return config.Listen(ctx, "tcp", address)
}

// limitHeap sets up Go's collector, unless the operator has.
func limitHeap(bytes int64, hasCache bool) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(bytes)
	}
	if os.Getenv("GOGC") == "" && hasCache {
		debug.SetGCPercent(300) // Each collection walks the whole cache, so they should be few. The limit still holds.
	}
}
