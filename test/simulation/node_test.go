//go:build synctests && !rocksdb

package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/pflag"

	"github.com/tideline-feed/tideline/internal/server"
)

// A machine runs one node at a time. Only the fault that has struck it starts and stops its processes.
type machine struct {
	world   *world
	name    string
	address netip.Addr
	// replicaSet is empty on a worker, which has every role but the indexer's.
	replicaSet string

	mu   sync.Mutex
	disk *memoryDisk
	// process is nil while none runs.
	process *process
	// holdsLevel makes it keep the cluster at the first format level, as a node of the first release does.
	holdsLevel bool
}

// A process is one run of a node.
type process struct {
	endpoint   *endpoint
	cancel     context.CancelCauseFunc
	ended      chan struct{}
	hasCrashed atomic.Bool
}

const (
	dataDir  = "/data"
	storeDir = dataDir + "/index/db"
)

var errTerminated = errors.New("terminated")

func (m *machine) url() string { return fmt.Sprintf("http://%s:8720", m.address) }

func (m *machine) isIndexer() bool { return m.replicaSet != "" }

func (m *machine) isRunning() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.process != nil
}

func (m *machine) currentDisk() *memoryDisk {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.disk
}

// flags are the defaults but for shorter times, and small blobs so that they split.
func (m *machine) flags() []string {
	flags := []string{
		"--name=" + m.name,
		"--listen=" + m.address.String() + ":8720",
		"--insecure",
		"--kafka=" + kafkaAddress.String() + ":9092",
		"--data=" + dataDir,
		"--memory=256MiB",
		"--format-wait=30s",
		"--drain-timeout=1m",
		"--history=10m",
		"--presence-interval=" + presenceInterval.String(),
		"--presence-slack=" + presenceSlack.String(),
		"--flow-timeout=" + flowTimeout.String(),
	}
	if m.holdsLevel {
		flags = append(flags, "--max-format-level=1")
	}
	if !m.isIndexer() {
		return append(flags, "--roles=partitioner,broker,dispatcher,frontend,presence,latency")
	}
	backupEvery := map[string]string{"a": "8s", "b": "0"}[m.replicaSet]
	return slices.Concat(flags, []string{
		"--roles=indexer",
		"--replica-set=" + m.replicaSet,
		"--grace=8s",
		"--blob-size=400",
		"--backup=" + m.world.backups,
		"--backup-every=" + backupEvery,
		"--backup-keep=2",
	})
}

func (m *machine) start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	w := m.world
	arguments := m.flags()
	ctx, cancel := context.WithCancelCause(context.Background())
	p := &process{endpoint: w.network.attach(m.address), cancel: cancel, ended: make(chan struct{})}
	m.process = p
	host := server.Host{
		Log:       slog.New(processLog{w.log.With("machine", m.name).Handler(), w, p}),
		Listen:    p.endpoint.listen,
		Dial:      p.endpoint.dial,
		Disk:      m.disk,
		Lock:      func(string) (func() error, error) { return func() error { return nil }, nil },
		LimitHeap: func(int64, bool) {},
	}
	w.processes.Go(func() {
		err := supervise(ctx, arguments, host)
		p.endpoint.kill()
		close(p.ended)
		if ctx.Err() == nil {
			w.failf(anErrorThatCanPass, "%s has exited: %v", m.name, err)
		}
	})
}

// supervise runs a node. One that can't reach Kafka while it starts gives up, and is then started again, as its
// supervisor would do. Once it serves, it must never exit.
func supervise(ctx context.Context, arguments []string, host server.Host) error {
	for {
		flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
		settings := server.NewSettings(flags)
		if err := flags.Parse(arguments); err != nil {
			return err
		}
		hasServed := false
		err := server.Run(ctx, settings, host, func(context.Context, server.Self) error {
			hasServed = true
			return nil
		})
		if hasServed || !pause(ctx, time.Second) {
			return err
		}
		host.Log.Warn("the node did not start", "err", err)
	}
}

// takeProcess leaves the machine with none.
func (m *machine) takeProcess() *process {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.process
	m.process = nil
	return p
}

// terminate is SIGTERM. It returns when the node has drained and stopped.
func (m *machine) terminate() {
	p := m.takeProcess()
	p.cancel(errTerminated)
	<-p.ended
}

// crash is a loss of power. Goroutines can't be killed, so the process is cut off from the network and left with a disk
// that is no longer the machine's. Nothing that it does while it stops has any effect, but on the backups' folder.
func (m *machine) crash() {
	p := m.takeProcess()
	p.hasCrashed.Store(true)
	p.endpoint.kill()
	m.mu.Lock()
	m.disk = m.disk.afterCrash(m.world.newRandom("crash of " + m.name))
	m.mu.Unlock()
	p.cancel(server.ErrInterrupted)
}

func (m *machine) replaceDisk() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.disk = newDisk()
}

func (m *machine) liftLevel() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.holdsLevel = false
}

// A processLog drops what a process logs after its crash, and watches for the panics that net/http recovers from.
type processLog struct {
	slog.Handler
	world   *world
	process *process
}

func (l processLog) WithAttrs(attrs []slog.Attr) slog.Handler {
	l.Handler = l.Handler.WithAttrs(attrs)
	return l
}

func (l processLog) Handle(ctx context.Context, record slog.Record) error {
	if strings.Contains(record.Message, "panic serving") {
		l.world.failf(anErrorThatCanPass, "%s", record.Message)
	}
	if l.process.hasCrashed.Load() {
		return nil
	}
	return l.Handler.Handle(ctx, record)
}
