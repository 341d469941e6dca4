// Package embedded runs a one-node Kafka broker inside the process.
//
// The protocol, the consumer groups and the appending of records are those of franz-go's kfake. That is a library for
// tests, and here it holds people's only copy, so this package does everything else that touches its files:
//
//   - a recovery checks and mends the folder before kfake loads it, and a turnstile bounds the memory of that load;
//   - a guard refuses the requests that there is no room for, or that kfake would get wrong;
//   - a run ends, with nothing more acknowledged, as soon as one of kfake's writes fails;
//   - a cleaning takes the place of kfake's compaction and retention.
//
// What the broker has acknowledged survives a full disk, the death of the process and, with Config.Sync, a loss of
// power. The files stay in kfake's format, so that any release can open them.
package embedded

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tideline-feed/tideline/internal/health/trouble"
	"github.com/tideline-feed/tideline/internal/kafka"
)

// Config says where the broker keeps its data and where it listens.
type Config struct {
	Dir      string
	Listener net.Listener
	// Advertise is the host that clients are told to connect to, if it is not the listener's.
	Advertise string
	// TLS, if not nil, is that of the listener. Login, if not zero, is the one user who may connect.
	TLS   *tls.Config
	Login kafka.Login
	// Sync makes the broker sync every write to disk before it acknowledges it.
	Sync bool
	// Reserve is the free space below which the broker refuses records. It is brought within 4 to 64 MiB.
	Reserve int64
	// Essential names the topics of small records that may use the reserve.
	Essential []string
	Log       *slog.Logger
	// Troubles is the node's board. If it is nil, troubles are only logged.
	Troubles *trouble.Board
}

// A Broker is a running embedded broker.
type Broker struct {
	config Config
	folder folder
	disk   *disk
	conns  chan net.Conn

	// resting is set while the broker refuses all writes because one has failed. failures wakes watchFailures.
	resting  atomic.Bool
	failures chan error

	closing    context.Context
	startClose context.CancelFunc
	background sync.WaitGroup

	// mu is held by whoever stops or starts kfake, and for the whole of a cleaning.
	mu sync.Mutex
	// run is nil while kfake is stopped. ends is where the partitions ended when it last started.
	run  *run
	ends map[partitionID]int64
}

// Start loads the data folder and serves on the listener, which it takes over.
func Start(config Config) (*Broker, error) {
	return start(config, newDisk(folder(config.Dir), config.Reserve))
}

func start(config Config, disk *disk) (*Broker, error) {
	if config.Troubles == nil {
		config.Troubles = trouble.NewBoard(config.Log, time.Now, nil)
	}
	b := &Broker{
		config:   config,
		folder:   folder(config.Dir),
		disk:     disk,
		conns:    make(chan net.Conn),
		failures: make(chan error, 1),
	}
	err := os.MkdirAll(config.Dir, 0o750)
	if err == nil {
		err = b.startRun()
	}
	if isOutOfRoom(err) {
		err = fmt.Errorf("%w; free a few megabytes outside that folder, and start again", err)
	}
	if err != nil {
		_ = config.Listener.Close()
		return nil, fmt.Errorf("start the embedded broker in %s: %w", config.Dir, err)
	}
	b.closing, b.startClose = context.WithCancel(context.Background())
	b.showTroubles()
	b.background.Go(b.accept)
	b.background.Go(b.watchDisk)
	b.background.Go(b.watchFailures)
	return b, nil
}

// Addr returns the address that clients connect to.
func (b *Broker) Addr() string { return b.config.Listener.Addr().String() }

// Close saves the broker's state and stops it.
func (b *Broker) Close() {
	b.startClose()
	_ = b.config.Listener.Close() // Its owner may have closed it already.
	b.background.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	_ = b.stopRun() // A failure has been shown, and the next start recovers from it.
}
