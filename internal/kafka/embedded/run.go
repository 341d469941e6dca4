package embedded

import (
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
)

// segmentBytes is the size of a segment, unless its topic sets one. kfake loads a segment whole, and a cleaning needs
// room for a copy of one.
const segmentBytes = 16 << 20

// A run is kfake from one start to its stop.
//
// When a write fails, kfake logs a warning and goes on as if it had not. It acknowledges a commit or a new topic that
// is on no disk, and takes a producer's next try for a repeat. Its memory and its files then differ, and nothing can
// set that right from outside.
//
// So we treat such a warning as a crash. kfake logs it before it answers the request, and from then on no answer of
// this run gets out. The broker stops the run, recovers the folder, and starts another. Clients see a connection
// close, and send again whatever was not acknowledged.
type run struct {
	broker  *Broker
	cluster *kfake.Cluster
	guard   guard
	limiter *loadLimiter
	// muted keeps all answers from getting out. failure is the first write that failed, if one has.
	muted   atomic.Bool
	failure atomic.Pointer[error]
}

// startRun recovers the folder and starts kfake on it. The caller holds the broker's lock.
func (b *Broker) startRun() error {
	if err := b.space.dropBallast(); err != nil {
		return err
	}
	recovered, err := recoverFolder(b.folder, b.config.Log, b.ends)
	if err != nil {
		return err
	}
	b.ends = recovered.ends
	r := &run{broker: b, guard: guard{broker: b}, limiter: recovered.limiter}
	port := b.newListener(&r.muted)
	r.cluster, err = kfake.NewCluster(r.options(port)...)
	if err != nil {
		return errors.Join(err, r.limiter.remove())
	}
	// kfake would load the windows again after a crash, when they are stale.
	err = errors.Join(r.limiter.remove(), ignoreMissing(os.Remove(b.folder.log(windowsFile))))
	if err != nil {
		r.cluster.Close()
		return err
	}
	r.cluster.Fault(r.guard.faults()...)
	close(port.opened)
	b.run = r
	return nil
}

func (r *run) options(port net.Listener) []kfake.Opt {
	config := r.broker.config
	const never = math.MaxInt64 / int64(time.Millisecond) / 2
	options := []kfake.Opt{
		kfake.NumBrokers(1),
		kfake.ClusterID("tideline"),
		kfake.DataDir(r.broker.folder.log()),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return port, nil }),
		kfake.WithLogger(r),
		kfake.BrokerConfigs(map[string]string{
			"log.cleaner.backoff.ms": strconv.FormatInt(never, 10), // See cleaning.
			"log.segment.bytes":      strconv.Itoa(segmentBytes),
		}),
	}
	if config.Sync {
		options = append(options, kfake.SyncWrites())
	}
	if login := config.Login; login.User != "" {
		options = append(options, kfake.EnableSASL(), kfake.Superuser(login.Mechanism, login.User, login.Password))
	}
	return options
}

// stopRun stops kfake, if it runs, and returns the failure that had ended its run. The caller holds the broker's lock.
func (b *Broker) stopRun() error {
	r := b.run
	if r == nil {
		return nil
	}
	b.run = nil
	r.muted.Store(true) // While it stops, kfake acknowledges commits that it has yet to store.
	r.cluster.Close()
	return r.err()
}

// err returns why the run can't go on, if it can't.
func (r *run) err() error {
	if failure := r.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (r *run) fail(err error) {
	r.muted.Store(true)
	if isFirst := r.failure.CompareAndSwap(nil, &err); isFirst {
		r.broker.reportFailure(err)
	}
}

// Logf takes what kfake logs, which is the only way in which it tells of a write that failed.
func (r *run) Logf(level kfake.LogLevel, format string, args ...any) {
	if level > kfake.LogLevelWarn {
		return
	}
	if wasForLimiter := r.limiter.pass(format, args); wasForLimiter {
		return
	}
	message := fmt.Sprintf(format, args...)
	r.broker.config.Log.Warn(message)
	switch {
	case strings.HasPrefix(format, "persist to disk"):
		// What kfake saves when it stops is either stored already or not needed.
	case isAboutJournal(format) && !r.guard.storing:
		// A member has joined a group, or the like. Nobody relies on that entry, and a node must be able to
		// start on a full disk.
		if _, err := r.broker.folder.trimJournals(); err != nil {
			r.fail(err)
		}
	case strings.HasPrefix(format, "persist "):
		r.fail(errors.New(message))
	}
}

func isAboutJournal(format string) bool {
	return strings.HasPrefix(format, "persist group entry") || strings.HasPrefix(format, "persist pid entry")
}
