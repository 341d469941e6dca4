//go:build synctests && !rocksdb

package simulation

import (
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/kafka"
)

// A fault is a kind of thing that goes wrong, or that an operator does.
type fault struct {
	name      string
	target    target
	isInstant bool
	// strike returns when the fault is over. Its machine is nil for a fault of Kafka.
	strike func(w *world, m *machine, s strike)
}

var faults = []*fault{
	{name: "loses power", target: anyNode, strike: losePower},
	{name: "loses its disk", target: anIndexer, strike: loseDisk},
	{name: "is stopped", target: anyNode, strike: restart},
	{name: "freezes", target: anyNode, strike: disturbing(disturbance{isDown: true})},
	{name: "is slow", target: anyNode, strike: disturbing(disturbance{delay: 400 * time.Millisecond})},
	{name: "drops calls", target: anyNode, strike: disturbing(disturbance{breakage: 0.1})},
	{name: "is down", target: aLink, strike: disturbing(disturbance{isDown: true})},
	{name: "crawls", target: aLink, strike: disturbing(disturbance{delay: 2 * time.Second})},
	{name: "is paused and resumed again and again", target: anIndexer, strike: pauseIngestion},
	{name: "has a full disk", target: anIndexer, strike: fillDisk},
	{name: "crashes with its reading uncommitted", target: aWorker, strike: redeliver},
	joining,
	leaving,
	{name: "dies for good", target: aDispensableNode, isInstant: true, strike: die},
	{name: "is restored from a backup", target: anIndexer, isInstant: true, strike: restore},
	{name: "compacts its index", target: anIndexer, isInstant: true, strike: compactIndex},
	{name: "is away", target: kafkaItself, strike: loseKafka},
	{name: "denies writes to timelines", target: kafkaItself, strike: denyWrites},
	{name: "moves its leaders", target: kafkaItself, isInstant: true, strike: moveLeaders},
	{name: "compacts its topics", target: kafkaItself, isInstant: true, strike: compactKafka},
}

var (
	joining = &fault{name: "joins", target: aSpareMachine, isInstant: true, strike: join}
	leaving = &fault{name: "leaves", target: aDispensableNode, isInstant: true, strike: leave}
	upgrade = &fault{name: "is restarted to allow the next format level", isInstant: true, strike: liftLevel}
)

// runStrikes returns when all are over.
func (w *world) runStrikes(strikes []strike) {
	start := time.Now()
	byMachine := make(map[string][]strike)
	for _, s := range strikes {
		byMachine[s.machine] = append(byMachine[s.machine], s)
	}
	var machines sync.WaitGroup
	for name, own := range byMachine {
		machines.Go(func() {
			var m *machine
			if name != "" {
				m = w.machine(name)
			}
			for _, s := range own {
				time.Sleep(time.Until(start.Add(s.at)))
				w.log.Warn("fault begins: " + s.String())
				s.fault.strike(w, m, s)
				w.log.Warn("fault ends: " + s.String())
				w.report.add("faults: "+s.fault.name, 1)
			}
		})
	}
	machines.Wait()
}

func losePower(w *world, m *machine, s strike) {
	defer w.outages.begin(m, false)()
	m.crash()
	time.Sleep(s.lasts)
	m.start()
}

func loseDisk(w *world, m *machine, s strike) {
	defer w.outages.begin(m, false)()
	m.crash()
	m.replaceDisk()
	time.Sleep(s.lasts)
	m.start()
}

func restart(w *world, m *machine, s strike) {
	defer w.outages.begin(m, false)()
	m.terminate()
	time.Sleep(s.lasts)
	m.start()
}

// disturbing makes a fault of the network. A freeze is one of them: the others can't tell a node that has frozen from
// one that is cut off. Its own timers go on, though, which a real freeze would stop.
func disturbing(d disturbance) func(*world, *machine, strike) {
	return func(w *world, m *machine, s strike) {
		own := d
		own.machine = m.address
		own.until = time.Now().Add(s.lasts)
		switch s.peer {
		case "":
		case "kafka":
			own.peer = kafkaAddress
		default:
			own.peer = w.machine(s.peer).address
			defer w.outages.begin(w.machine(s.peer), false)()
		}
		defer w.outages.begin(m, own.isDown || own.delay > time.Second)()
		w.network.disturb(own)
		time.Sleep(s.lasts)
	}
}

func pauseIngestion(w *world, m *machine, s strike) {
	defer w.outages.begin(m, false)()
	random := w.newRandom("pauses of " + m.name)
	for end := w.now() + s.lasts; w.now() < end; {
		_ = w.operate(m, "pause", nil) // The node may be starting.
		time.Sleep(between(random, 0, 3*time.Second))
		w.eventually(anErrorThatCanPass, func() error { return w.operate(m, "resume", nil) })
		time.Sleep(between(random, 0, time.Second))
	}
}

func fillDisk(w *world, m *machine, s strike) {
	defer w.outages.begin(m, false)()
	disk := m.currentDisk()
	disk.isFull.Store(true)
	time.Sleep(s.lasts)
	// A node that is still starting, or that hears nothing from Kafka, has nothing to show.
	const timeToShow = 5 * time.Second
	if s.lasts > timeToShow && w.outages.areOnly(1, span{w.now() - s.lasts, w.now()}) {
		w.expectTrouble(m, "disk_full")
	}
	disk.isFull.Store(false)
}

func (w *world) expectTrouble(m *machine, cause string) {
	shown, err := w.troubles(m)
	if shown[cause] == "" {
		w.failf(anErrorThatCanPass, "%s does not show the trouble %s: %v", m.name, cause, err)
	}
	w.checked(anErrorThatCanPass, 1)
}

// redeliver makes every consumer group read again what it has read since the fault began.
func redeliver(w *world, m *machine, s strike) {
	refusal := w.kafka.Fault(kfake.Fault{
		Keys:  []kmsg.Key{kmsg.OffsetCommit},
		Err:   kerr.CoordinatorNotAvailable,
		Count: -1,
	})
	time.Sleep(s.lasts)
	defer w.outages.begin(m, false)()
	m.crash()
	refusal.Remove()
	m.start()
}

// join is no outage for an index node: a hand-over must cost no read. A worker is asked before it is ready.
func join(w *world, m *machine, _ strike) {
	if !m.isIndexer() {
		defer w.outages.begin(m, false)()
	}
	m.liftLevel() // The others have not waited for it, so the level may have risen.
	m.start()
}

// leave is no outage either, where the node has the only copy and knows to whom it can hand that over.
func leave(w *world, m *machine, _ strike) {
	handsOver := m.isIndexer() && len(w.replicaSets) == 1 && w.checkHealth() == nil
	if !handsOver {
		defer w.outages.begin(m, false)()
	}
	m.terminate()
}

func die(w *world, m *machine, _ strike) {
	defer w.outages.begin(m, false)()
	m.crash()
}

func restore(w *world, m *machine, _ strike) {
	defer w.outages.begin(m, false)()
	_ = w.operate(m, "restore", nil) // It may be too early for a backup, or another fault may be in the way.
}

func compactIndex(w *world, m *machine, _ strike) {
	_ = w.operate(m, "compact", nil) // The node may be starting.
}

func liftLevel(w *world, m *machine, _ strike) {
	m.liftLevel()
	if m.isRunning() {
		restart(w, m, strike{lasts: time.Second})
	}
}

func loseKafka(w *world, _ *machine, s strike) {
	defer w.outages.beginForKafka(w)()
	w.network.disturb(disturbance{machine: kafkaAddress, until: time.Now().Add(s.lasts), breakage: 1})
	w.kafkaEndpoint.breakConnections()
	time.Sleep(s.lasts)
}

func denyWrites(w *world, _ *machine, s strike) {
	denial := w.kafka.Fault(kfake.Fault{
		Keys:  []kmsg.Key{kmsg.Produce},
		Topic: topicPrefix + kafka.Timelines,
		Err:   kerr.TopicAuthorizationFailed,
		Count: -1,
	})
	time.Sleep(s.lasts)
	denial.Remove()
}

func moveLeaders(w *world, _ *machine, _ strike) { w.kafka.ShufflePartitionLeaders() }

func compactKafka(w *world, _ *machine, _ strike) { w.kafka.Compact() }
