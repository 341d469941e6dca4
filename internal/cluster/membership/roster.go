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

	// goodbyeTimeout is how long a node that stops waits for Kafka to take its tombstone.
	goodbyeTimeout = time.Second
)

// A Roster is this node's view of all of them. Any goroutine may use it, and its readers take no lock.
type Roster struct {
	mirror *kafka.Mirror
	log    *slog.Logger
	name   string

	// view is the list that readers get. It never changes: each change publishes a new one, and fires changed.
	view    atomic.Pointer[[]Node]
	changed wakeup.Signal
	// beats counts this node's own heartbeats that it has read back. Only [Roster.Run] adds to it.
	beats atomic.Int64
	// ownRecords counts the records under this node's name that it has read.
	ownRecords  atomic.Int64
	formatLevel atomic.Int64
	// announceNow holds a token while an announcement should go out at once.
	announceNow wakeup.Trigger

	// mu guards what the view is made from. It is held while the describers run, and never while Kafka is called.
	mu         sync.Mutex
	self       Node
	describers []func(*Node)
	// heard has each node by its name, this one too.
	heard map[string]lastHeard
}

type lastHeard struct {
	node Node
	// beat is this node's count of its own heartbeats when it read the announcement.
	beat int64
	// trustedFrom is the count from which a node that has been silent is believed again about being up to date.
	trustedFrom int64
}

// distrustFor is how many heartbeats that takes. What a node sent just before it was cut off or frozen can arrive when
// that ends, and says that it is up to date, though writers have skipped it ever since.
const distrustFor = 2

// asRejoining returns a node as it will describe itself once it has noticed that it was away.
func asRejoining(node Node) Node {
	if !node.UpToDate() {
		return node
	}
	index := *node.Index
	index.Behind = true
	index.Rejoining = true
	index.Overtaken = true
	node.Index = &index
	return node
}

// Join prepares to hear all that is announced from now on. The roster hears it, and the others hear of this node, once
// [Roster.Run] is called.
func Join(ctx context.Context, cluster *kafka.Cluster, self Node, log *slog.Logger) (*Roster, error) {
	r := &Roster{
		log:         log,
		name:        self.Name,
		announceNow: wakeup.NewTrigger(),
		self:        self,
		heard:       make(map[string]lastHeard),
	}
	r.Refresh()
	mirror, err := cluster.Tail(ctx, kafka.Nodes, r.hear)
	if err != nil {
		return nil, err
	}
	r.mirror = mirror
	return r, nil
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

// Changed returns a channel that is closed when the view next changes, which it does at least once a heartbeat.
func (r *Roster) Changed() <-chan struct{} { return r.changed.Changed() }

// Await returns once a condition holds, which it tests now and after each change of the view.
func (r *Roster) Await(ctx context.Context, done func() bool) error {
	return r.changed.Await(ctx, done)
}

// Beats returns how many of its own heartbeats this node has read back.
func (r *Roster) Beats() int64 { return r.beats.Load() }

// FormatLevel returns the cluster's format level, which says what this node may write. It starts at 1 and only rises.
func (r *Roster) FormatLevel() int { return int(max(r.formatLevel.Load(), 1)) }

// RaiseFormatLevel is for the one goroutine that follows the cluster's level. A rise counts as a change of the view.
func (r *Roster) RaiseFormatLevel(level int) {
	r.formatLevel.Store(int64(max(level, r.FormatLevel())))
	r.Refresh()
}

// Describe adds a function that fills in a part of each announcement.
//
// The function runs under the roster's lock, so it must not wait, nor call Describe, Counter or Refresh. Earlier views
// share the node's maps, slices and pointers, so it must replace those and not change them.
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
		counts := make(map[string]int64)
		maps.Copy(counts, self.Counts)
		counts[name] = count.Load()
		self.Counts = counts
	})
	return count
}

// Refresh says that this node has changed. Its own view shows that on return, and the others' soon after.
func (r *Roster) Refresh() {
	r.describeSelf()
	r.announceSoon()
}

func (r *Roster) announceSoon() {
	r.announceNow.Fire()
}

// describeSelf brings this node's own entry up to date, and returns it.
func (r *Roster) describeSelf() Node {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, describe := range r.describers {
		describe(&r.self)
	}
	r.publishView()
	return r.self
}

// publishView decides who is silent and who is forgotten. The caller holds the lock.
func (r *Roster) publishView() {
	beat := r.beats.Load()
	r.heard[r.name] = lastHeard{node: r.self, beat: beat}
	maps.DeleteFunc(r.heard, func(_ string, last lastHeard) bool { return beat-last.beat > forgetAfter })
	view := make([]Node, 0, len(r.heard))
	for _, name := range slices.Sorted(maps.Keys(r.heard)) {
		last := r.heard[name]
		last.node.Silent = beat-last.beat >= silentAfter
		if beat < last.trustedFrom {
			last.node = asRejoining(last.node)
		}
		view = append(view, last.node)
	}
	r.view.Store(&view)
	r.changed.Announce()
}

// hear takes a record of the nodes topic. It only counts those under this node's own name.
func (r *Roster) hear(record *kgo.Record) {
	name := string(record.Key)
	if name == r.name {
		r.ownRecords.Add(1)
		return
	}
	if record.Value == nil {
		r.remove(name)
		return
	}
	if node, valid := decodeNode(name, record.Value); valid {
		r.update(node)
	}
}

func (r *Roster) remove(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.heard, name)
	r.publishView()
}

func (r *Roster) update(node Node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	last := r.heard[node.Name]
	next := lastHeard{node: node, beat: r.beats.Load()}
	isNewProcess := !last.node.Started.Equal(node.Started)
	switch {
	case isNewProcess:
		r.announceSoon()
	case next.beat-last.beat >= silentAfter:
		next.trustedFrom = next.beat + distrustFor
	default:
		next.trustedFrom = last.trustedFrom
	}
	r.heard[node.Name] = next
	r.publishView()
}

// Run announces this node until the context ends, and then that it is gone.
func (r *Roster) Run(ctx context.Context) error {
	// The reader outlives the context, since a write returns only once it has been read back.
	listening, stopListening := context.WithCancel(context.WithoutCancel(ctx))
	group, announcing := errgroup.WithContext(ctx)
	group.Go(func() error { return r.mirror.Run(listening) })
	r.sendHeartbeats(announcing)

	goodbye, cancel := context.WithTimeout(listening, goodbyeTimeout)
	defer cancel()
	_ = r.mirror.Write(goodbye, r.name, nil) // Without it this node falls silent instead.
	stopListening()
	return group.Wait()
}

func (r *Roster) sendHeartbeats(ctx context.Context) {
	ticks := time.Tick(Heartbeat)
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-r.announceNow:
			r.announce(ctx)
		case <-ticks:
			readBack := r.announce(ctx)
			if readBack {
				r.beats.Add(1)
			}
		}
	}
}

// announce writes this node's announcement, and reports whether it has read that back.
//
// That the write succeeds does not show it. After a read has failed, the mirror goes on from the end of the topic, and
// so gets past the record without having read it, or what the others wrote before it.
func (r *Roster) announce(ctx context.Context) (readBack bool) {
	readBefore := r.ownRecords.Load()
	err := r.write(ctx, r.describeSelf())
	if err != nil && ctx.Err() == nil {
		r.log.Warn("could not announce this node", "err", err)
	}
	return err == nil && r.ownRecords.Load() > readBefore
}

func (r *Roster) write(ctx context.Context, self Node) error {
	value, err := json.Marshal(self)
	if err != nil {
		return err
	}
	return r.mirror.Write(ctx, r.name, value)
}
