// Package embedded runs a one-node Kafka broker inside the process.
//
// The broker is franz-go's kfake with a data folder. What it has acknowledged
// survives the death of the process and, with Config.Sync, a loss of power.
package embedded

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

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
	Log  *slog.Logger
}

// A Broker is a running embedded broker.
type Broker struct {
	config  Config
	cluster *kfake.Cluster
	// answering is held while the broker compacts, to keep its answers in.
	answering sync.RWMutex
}

// Start loads the data folder and serves on the listener, which it takes over.
func Start(config Config) (*Broker, error) {
	b := &Broker{config: config}
	if err := b.undoCompaction(); err != nil {
		return nil, fmt.Errorf("recover %s: %w", config.Dir, err)
	}
	// kfake would put the users of its last run in place of the config's.
	if err := os.Remove(filepath.Join(b.logDir(), "sasl.json")); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	options := []kfake.Opt{
		kfake.NumBrokers(1),
		kfake.ClusterID("tideline"),
		kfake.DataDir(b.logDir()),
		kfake.ListenFn(func(string, string) (net.Listener, error) {
			return gatedListener{config.Listener, config.Advertise, &b.answering}, nil
		}),
		kfake.WithLogger(logger{config.Log}),
		// kfake must never compact by itself: see Compact.
		kfake.BrokerConfigs(map[string]string{
			"log.cleaner.backoff.ms": strconv.FormatInt(math.MaxInt64/int64(time.Millisecond)/2, 10),
		}),
	}
	if config.Sync {
		options = append(options, kfake.SyncWrites())
	}
	if config.TLS != nil {
		options = append(options, kfake.TLS(config.TLS))
	}
	if login := config.Login; login.User != "" {
		options = append(options, kfake.EnableSASL(), kfake.Superuser(login.Mechanism, login.User, login.Password))
	}
	var err error
	if b.cluster, err = kfake.NewCluster(options...); err != nil {
		return nil, fmt.Errorf("start the embedded broker in %s: %w", config.Dir, err)
	}
	return b, nil
}

func (b *Broker) logDir() string { return filepath.Join(b.config.Dir, "log") }

// Addr returns the address that clients connect to.
func (b *Broker) Addr() string { return b.config.Listener.Addr().String() }

// Run compacts the topics once a day, until the context ends.
func (b *Broker) Run(ctx context.Context) error {
	ticker := time.NewTicker(10 * time.Minute)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case now := <-ticker.C:
			if err := b.compactIfDue(now); err != nil {
				return fmt.Errorf("compact %s: %w", b.config.Dir, err)
			}
		}
	}
}

// Close saves the broker's state and stops it.
func (b *Broker) Close() { b.cluster.Close() }

type logger struct{ log *slog.Logger }

func (l logger) Logf(level kfake.LogLevel, format string, args ...any) {
	if level <= kfake.LogLevelWarn {
		l.log.Warn(fmt.Sprintf(format, args...))
	}
}

// A gatedListener's connections write nothing while the gate is locked.
type gatedListener struct {
	net.Listener
	host string
	gate *sync.RWMutex
}

// Addr is what kfake advertises.
func (l gatedListener) Addr() net.Addr {
	if l.host == "" {
		return l.Listener.Addr()
	}
	_, port, _ := net.SplitHostPort(l.Listener.Addr().String())
	return address(net.JoinHostPort(l.host, port))
}

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

func (l gatedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return gatedConn{conn, l.gate}, nil
}

type gatedConn struct {
	net.Conn
	gate *sync.RWMutex
}

func (c gatedConn) Write(b []byte) (int, error) {
	// An answer that passed the gate was made before it shut, so the write
	// needs no lock, and a client that doesn't read can't hold the gate open.
	c.gate.RLock()
	c.gate.RUnlock() //nolint:staticcheck // Passing is the point.
	return c.Conn.Write(b)
}
