// Package embedded runs a one-node Kafka broker inside the process.
//
// The protocol, the consumer groups and the appending of records are those of franz-go's kfake. That is a library for
// tests, and here it holds people's only copy, so this package does everything else that touches its files:
//
//   - a recovery checks and repairs the folder before kfake loads it, and a load limiter bounds the memory for that;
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
	space  *diskSpace
	// conns passes accepted connections to the current run of kfake.
	conns chan net.Conn

	// refusingWrites is set from a write that fails until the broker has recovered. failures wakes watchFailures.
	refusingWrites atomic.Bool
	failures       chan error

	// closing ends when Close is called, and with it the goroutines in background.
	closing    context.Context
	startClose context.CancelFunc
	background sync.WaitGroup

	// locked has a token while the broker's lock is held. That lock guards run and ends. It is held by whoever stops
	// or starts kfake, and for the whole of a cleaning. Those wait for disks and clients, so it is no mutex.
	locked chan struct{}
	// run is nil while kfake is stopped. ends is where the partitions ended when it last started.
	run  *run
	ends map[partitionID]int64
}

func (b *Broker) lock()   { b.locked <- struct{}{} }
func (b *Broker) unlock() { <-b.locked }

// Start loads the data folder and serves on the listener, which it takes over.
func Start(config Config) (*Broker, error) {
	return start(config, newDiskSpace(folder(config.Dir), config.Reserve))
}

func start(config Config, space *diskSpace) (*Broker, error) {
	if config.Troubles == nil {
		config.Troubles = trouble.NewBoard(config.Log, time.Now, nil)
	}
	b := &Broker{
		config:   config,
		folder:   folder(config.Dir),
		space:    space,
		conns:    make(chan net.Conn),
		failures: make(chan error, 1),
		locked:   make(chan struct{}, 1),
	}
	if err := b.open(); err != nil {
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

// open starts the first run. Nothing else has the broker yet, so it needs no lock.
func (b *Broker) open() error {
	if err := os.MkdirAll(b.config.Dir, 0o750); err != nil {
		return adviseIfOutOfRoom(err)
	}
	return adviseIfOutOfRoom(b.startRun())
}

func adviseIfOutOfRoom(err error) error {
	if isOutOfRoom(err) {
		return fmt.Errorf("%w; free a few megabytes outside that folder, and start again", err)
	}
	return err
}

// Addr returns the address that clients connect to.
func (b *Broker) Addr() string { return b.config.Listener.Addr().String() }

// Close saves the broker's state and stops it.
func (b *Broker) Close() {
	b.startClose()
	_ = b.config.Listener.Close() // Its owner may have closed it already.
	b.background.Wait()
	b.lock()
	defer b.unlock()
	_ = b.stopRun() // A failure has been shown, and the next start recovers from it.
}
