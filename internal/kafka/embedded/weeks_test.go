package embedded

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// A written is a record that the broker has acknowledged.
type written struct {
	offset  int64
	key     string
	value   string // Empty for a tombstone.
	arrived time.Time
	dated   time.Time
	// replaced is when the next record of its key arrived, if one has.
	replaced time.Time
	sought   bool
}

func (w written) String() string {
	if w.value == "" {
		return fmt.Sprintf("%d:%s", w.offset, w.key)
	}
	return fmt.Sprintf("%d:%s=%s", w.offset, w.key, w.value)
}

// weeks is a broker's life under a simulated clock, beside a model of what it must and must not hold.
type weeks struct {
	*testBroker
	random *rand.Rand
	now    time.Time
	logs   map[string][]written
	starts map[string]int64
}

var retentions = map[string]time.Duration{"input": 7 * day, "brief": time.Hour}

func TestWeeksOfWritesCleaningsAndRestarts(t *testing.T) {
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := &weeks{
				testBroker: startTestBroker(t),
				random:     rand.New(rand.NewPCG(seed, 0)),
				now:        time.Now().Truncate(time.Second),
				logs:       make(map[string][]written),
				starts:     make(map[string]int64),
			}
			w.create("input", "segment.bytes=400")
			w.create("brief", "retention.ms=3600000")
			w.create("compacted", "cleanup.policy=compact", "segment.bytes=400")
			(&schedule{broker: w.broker}).check(t.Context(), w.now)
			w.live(5 * 7)
		})
	}
}

func (w *weeks) live(days int) {
	const step = 12 * time.Hour
	for i := range days * 2 {
		isQuiet := i/2 >= 10 && i/2 < 21 // For long enough that everything expires.
		if !isQuiet {
			w.writeSome()
		}
		w.now = w.now.Add(step)
		(&schedule{broker: w.broker}).check(w.t.Context(), w.now)
		equal(w.t, nil, w.troubles.Raised())
		switch w.random.IntN(6) {
		case 0:
			w.stop()
			w.start()
		case 1:
			w.crash()
			w.start()
		case 2: // A rollback, for long enough to read everything.
			want := w.read("compacted")
			w.crash()
			w.startBare()
			w.expect("compacted", want...)
			w.crash()
			w.start()
		}
		for _, topic := range []string{"input", "brief", "compacted"} {
			w.check(topic)
		}
	}
}

func (w *weeks) writeSome() {
	for range w.random.IntN(12) {
		topic := []string{"input", "brief", "compacted"}[w.random.IntN(3)]
		log := w.logs[topic]
		r := written{offset: int64(len(log)), key: fmt.Sprint("k", w.random.IntN(8)), arrived: w.now}
		r.dated = w.now.Add([]time.Duration{0, 0, 0, 0, -1000 * day, 1000 * day}[w.random.IntN(6)])
		text := r.key
		if topic != "compacted" || w.random.IntN(4) > 0 {
			r.value = fmt.Sprintf("<%s %d>", topic, r.offset)
			text += "=" + r.value
		}
		w.writeAt(r.dated, topic, text)
		for i := range log {
			if log[i].key == r.key && log[i].replaced.IsZero() {
				log[i].replaced = w.now
			}
		}
		w.logs[topic] = append(log, r)
	}
}

func (w *weeks) check(topic string) {
	t := w.t
	bounds := w.bounds(topic)
	equal(t, int64(len(w.logs[topic])), bounds[1])
	if bounds[0] < w.starts[topic] || topic == "compacted" && bounds[0] != 0 {
		t.Fatalf("the start of %s has moved from %d to %d", topic, w.starts[topic], bounds[0])
	}
	w.starts[topic] = bounds[0]

	read := w.read(topic)
	found := 0
	for _, r := range w.logs[topic] {
		mustStay, mustBeGone := w.fate(topic, r)
		isThere := slices.Contains(read, r.String())
		if isThere {
			found++
		}
		if mustStay && !isThere {
			t.Fatalf("%s has lost %s", topic, r)
		}
		// Searching the files is slow, so each record is sought only when its time has just come.
		if mustBeGone && (isThere || !r.sought && r.value != "" && w.holds(r.value)) {
			t.Fatalf("%s still has %s", topic, r)
		}
		w.logs[topic][r.offset].sought = mustBeGone
	}
	equal(t, len(read), found)
}

// fate is what the manual promises of a record.
func (w *weeks) fate(topic string, r written) (mustStay, mustBeGone bool) {
	if topic == "compacted" {
		isLatest := r.replaced.IsZero()
		mustStay = isLatest && (r.value != "" || w.now.Sub(r.arrived) < day)
		return mustStay, !isLatest && w.now.Sub(r.replaced) >= day
	}
	retention := retentions[topic]
	mustStay = w.now.Sub(r.arrived) < retention && w.now.Sub(r.dated) < retention
	return mustStay, w.now.Sub(r.arrived) >= retention+2*day
}

func TestCompactionIsTheSameWhenTheKeysDoNotFitInMemory(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact", "segment.bytes=2000")
	var want []string
	for i := range 150 {
		b.write("t", fmt.Sprintf("%d=%d", i%50, i))
		if i >= 100 {
			want = append(want, fmt.Sprintf("%d:%d=%d", i, i%50, i))
		}
	}
	c, err := b.broker.newCleaning(t.Context(), time.Now())
	must(t, err)
	c.maxKeys = 4
	must(t, c.run())
	b.expect("t", want...)
}
