// Package membership is how nodes find each other: each announces itself on a
// Kafka topic, once a second and whenever it changes, and all read that topic.
//
// No clock decides who is alive. A node is silent when we have read several of
// our own heartbeats since its last. So while Kafka is away, or this process is
// frozen, nobody seems to die.
package membership

import (
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/wakeup"
)

const (
	// Heartbeat is the time between a node's announcements.
	Heartbeat = time.Second
	// A node is silent after missing silentAfter heartbeats, and is forgotten after forgetAfter.
	silentAfter = 5
	forgetAfter = 300
)

// A Roster is this node's view of all of them. Its signal tells that the view has changed.
type Roster struct {
	wakeup.Signal
	mirror *kafka.Mirror
	log    *slog.Logger
	name   string
	view   atomic.Pointer[[]Node]
	beats  atomic.Int64
	level  atomic.Int64
	due    chan struct{} // Holds a token while an announcement should go out at once.

	mu         sync.Mutex
	self       Node
	describers []func(*Node)
	others     map[string]heard
}

type heard struct {
	Node
	at int64 // In our own heartbeats.
}

// Join starts to listen. The others hear of this node once [Roster.Run] is called.
func Join(ctx context.Context, cluster *kafka.Cluster, self Node, log *slog.Logger) (r *Roster, err error) {
	r = &Roster{log: log, name: self.Name, self: self, others: make(map[string]heard), due: make(chan struct{}, 1)}
	r.Refresh()
	r.mirror, err = cluster.Tail(ctx, kafka.Nodes, r.hear)
	return r, err
}

// Close releases the roster's connections.
func (r *Roster) Close() { r.mirror.Close() }

// Name returns this node's name.
func (r *Roster) Name() string { return r.name }

// Nodes returns all nodes, this one too, in the order of their names. The caller must not change the list.
func (r *Roster) Nodes() []Node { return *r.view.Load() }

// Find returns the named node, or nil.
func (r *Roster) Find(name string) *Node {
	nodes := r.Nodes()
	if i := slices.IndexFunc(nodes, func(n Node) bool { return n.Name == name }); i >= 0 {
		return &nodes[i]
	}
	return nil
}

// Beats returns how many of its own heartbeats this node has read back.
func (r *Roster) Beats() int64 { return r.beats.Load() }

// FormatLevel returns the cluster's format level, which says what this node may write. It starts at 1 and only rises.
func (r *Roster) FormatLevel() int { return int(max(r.level.Load(), 1)) }

// RaiseFormatLevel is for the one goroutine that follows the cluster's level. The roster's signal tells of the rise.
func (r *Roster) RaiseFormatLevel(level int) {
	r.level.Store(int64(max(level, r.FormatLevel())))
	r.Refresh()
}

// Describe adds a function that fills in a part of each announcement. It may call [Roster.Nodes], but nothing else here.
func (r *Roster) Describe(describe func(*Node)) {
	r.mu.Lock()
	r.describers = append(r.describers, describe)
	r.mu.Unlock()
	r.Refresh()
}

// Counter returns a count that this node announces under a name.
func (r *Roster) Counter(name string) *atomic.Int64 {
	count := new(atomic.Int64)
	r.Describe(func(self *Node) {
		counts := map[string]int64{} // Earlier views share the old one.
		maps.Copy(counts, self.Counts)
		counts[name], self.Counts = count.Load(), counts
	})
	return count
}

// Refresh says that this node has changed. Its own view shows that on return, and the others' soon after.
func (r *Roster) Refresh() {
	r.describe()
	r.hurry()
}

func (r *Roster) hurry() {
	select {
	case r.due <- struct{}{}:
	default:
	}
}

func (r *Roster) describe() Node {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, describe := range r.describers {
		describe(&r.self)
	}
	r.publish()
	return r.self
}

func (r *Roster) publish() {
	beats := r.beats.Load()
	r.others[r.name] = heard{r.self, beats}
	maps.DeleteFunc(r.others, func(_ string, h heard) bool { return beats-h.at > forgetAfter })
	view := make([]Node, 0, len(r.others))
	for _, name := range slices.Sorted(maps.Keys(r.others)) {
		h := r.others[name]
		h.Silent = beats-h.at >= silentAfter
		view = append(view, h.Node)
	}
	r.view.Store(&view)
	r.Announce()
}

func (r *Roster) hear(record *kgo.Record) {
	name := string(record.Key)
	var n Node
	if name == r.name || record.Value != nil && (json.Unmarshal(record.Value, &n) != nil || n.Name != name) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if record.Value == nil {
		delete(r.others, name)
	} else {
		if !r.others[name].Started.Equal(n.Started) {
			r.hurry() // A newcomer has no history to read.
		}
		r.others[name] = heard{n, r.beats.Load()}
	}
	r.publish()
}

// Run announces this node until the context ends, and then that it is gone.
func (r *Roster) Run(ctx context.Context) error {
	listening, stopListening := context.WithCancel(context.WithoutCancel(ctx))
	group, announcing := errgroup.WithContext(ctx)
	group.Go(func() error { return r.mirror.Run(listening) })
	for ticker := time.Tick(Heartbeat); announcing.Err() == nil; {
		select {
		case <-announcing.Done():
		case <-r.due:
			r.announce(announcing)
		case <-ticker:
			if r.announce(announcing) {
				r.beats.Add(1)
			}
		}
	}
	farewell, cancel := context.WithTimeout(listening, time.Second)
	defer cancel()
	_ = r.mirror.Write(farewell, r.name, nil) // Without it we only fall silent.
	stopListening()
	return group.Wait()
}

func (r *Roster) announce(ctx context.Context) (ok bool) {
	value, err := json.Marshal(r.describe())
	if err == nil {
		err = r.mirror.Write(ctx, r.name, value)
	}
	if err != nil && ctx.Err() == nil {
		r.log.Warn("could not announce this node", "err", err)
	}
	return err == nil
}
