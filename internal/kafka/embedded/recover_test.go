package embedded

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
)

func TestOffsetsGoOnAfterAllRecordsExpire(t *testing.T) {
	eachEnding(t, func(b *testBroker, end func()) {
		b.start()
		b.create("t", "retention.ms=3600000")
		b.writeAt(time.Now().Add(-day), "t", "a=1", "b=2", "c=3")
		must(b.t, b.broker.Compact())
		b.expect("t")
		for _, start := range []func(){b.start, b.startBare, b.start} { // An earlier release keeps them too.
			end()
			start()
			equal(b.t, 3, b.bounds("t")[1])
		}
		b.write("t", "d=4")
		b.expect("t", "3:d=4")
		equal(b.t, [2]int64{3, 4}, b.bounds("t"))
	})
}

func TestOffsetsGoOnAfterRecordsAreDeleted(t *testing.T) {
	for before, start := range map[int64]int64{-1: 3, 3: 3, 2: 2} {
		eachEnding(t, func(b *testBroker, end func()) {
			b.start()
			b.create("t", "cleanup.policy=compact,delete")
			b.write("t", "a=secret", "b=2", "c=3")
			equal[error](b.t, kerr.OffsetOutOfRange, b.deleteRecords("t", 4))
			must(b.t, b.deleteRecords("t", before))
			for range 2 {
				end()
				b.start()
				equal(b.t, [2]int64{start, 3}, b.bounds("t"))
			}
			b.write("t", "d=4")
			must(b.t, b.broker.Compact())
			equal(b.t, [2]int64{start, 4}, b.bounds("t"))
			equal(b.t, false, b.holds("secret"))
		})
	}
}

// expireBare leaves the topic t as earlier releases did when all three of its records had been read and had expired.
func expireBare(b *testBroker) {
	b.startBare()
	b.create("t")
	b.writeAt(time.Now().Add(-30*day), "t", "a=1", "b=2", "c=3")
	must(b.t, b.commit(3))
	b.bare.Compact()
}

func TestOffsetsGoOnAfterAnEarlierReleaseExpiredAllRecords(t *testing.T) {
	eachEnding(t, func(b *testBroker, end func()) {
		expireBare(b)
		end()
		b.start()
		b.write("t", "d=4")
		b.expect("t", "3:d=4")
	})
}

func TestALogThatBeganAgainAtZeroOpensWhole(t *testing.T) {
	for _, count := range []int{2, 5} { // Fewer records than before, and more.
		eachEnding(t, func(b *testBroker, end func()) {
			expireBare(b)
			b.stop()
			b.startBare()
			var want []string
			for i := range count {
				b.write("t", "k=again")
				want = append(want, fmt.Sprintf("%d:k=again", i))
			}
			end()
			b.start()
			b.expect("t", want...)
			equal(b.t, int64(count), b.bounds("t")[1])
		})
	}
}

func TestAnEarlierReleasesCompactionThatWasCutShortIsUndone(t *testing.T) {
	b := newTestBroker(t)
	b.startBare()
	b.create("t", "cleanup.policy=compact")
	b.write("t", "k=1", "k=2", "other=3")
	b.crash()
	must(t, os.CopyFS(filepath.Join(b.dir, "before-compaction"), os.DirFS(filepath.Join(b.dir, "log"))))
	must(t, os.Remove(b.file("0.dat")))
	b.start()
	b.expect("t", "0:k=1", "1:k=2", "2:other=3")
}

func TestAnUnfinishedWriteIsDropped(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	b.write("t", "a=1", "b=2")
	must(t, b.commit(1))
	b.crash()
	b.edit(b.file("0.dat"), func(data []byte) []byte { return data[:len(data)-3] })
	b.edit(filepath.Join(b.dir, "log", "groups.log"), func(data []byte) []byte { return append(data, data[:20]...) })

	b.start()
	b.write("t", "c=3")
	must(t, b.commit(2))
	b.crash()
	b.start()
	b.expect("t", "0:a=1", "1:c=3")
	equal(t, 2, b.committed())
	equal(t, nil, b.troubles.Raised())
}

func TestDamageCostsOnlyItsOwnBatch(t *testing.T) {
	flip := func(text string, by int) func([]byte) []byte {
		return func(data []byte) []byte {
			data[bytes.Index(data, []byte(text))+by] ^= 0x40
			return data
		}
	}
	for name, damage := range map[string]func([]byte) []byte{
		"in a value":  flip("second", 0),
		"in a length": flip("first", len("first")+1+lengthAt+1),
	} {
		t.Run(name, func(t *testing.T) {
			b := startTestBroker(t)
			b.create("t")
			b.write("t", "a=first", "b=second", "c=third")
			b.stop()
			b.edit(b.file("0.dat"), damage)
			b.start()
			b.write("t", "d=fourth")
			b.expect("t", "0:a=first", "2:c=third", "3:d=fourth")
			b.awaitTrouble(troubleDamaged, true)
			equal(t, true, b.holds("econd"))

			must(t, os.RemoveAll(filepath.Join(b.dir, "damaged")))
			b.awaitTrouble(troubleDamaged, false)
		})
	}
}

func TestAFolderThatKfakeWouldWriteOverIsRefused(t *testing.T) {
	for phrase, spoil := range map[string]func(dir string) error{
		"meta.json":   func(dir string) error { return os.Remove(filepath.Join(dir, "meta.json")) },
		"topics.json": func(dir string) error { return os.Remove(filepath.Join(dir, "topics.json")) },
		"run a later release": func(dir string) error {
			return os.WriteFile(filepath.Join(dir, "meta.json"), []byte(`{"version":2}`), 0o600)
		},
	} {
		b := startTestBroker(t)
		b.create("t")
		b.write("t", "a=precious")
		b.stop()
		must(t, spoil(filepath.Join(b.dir, "log")))
		if err := b.try(); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v, want an error with %q", err, phrase)
		}
		equal(t, true, b.holds("precious"))
	}
}

func TestRecordsOfAnUnlistedTopicAreSetAside(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	b.write("t", "a=stray")
	b.stop()
	must(t, os.WriteFile(filepath.Join(b.dir, "log", "topics.json"), []byte(`{"version":1}`), 0o600))
	b.start()
	b.create("t")
	b.write("t", "b=new")
	b.expect("t", "0:b=new")
	b.awaitTrouble(troubleDamaged, true)
	equal(t, true, b.holds("stray"))
}

// begin opens a transaction, and writes records to the topic t in it.
//
// A producer's first transaction needs two records if it is to commit. franz-go sends the first before it has noted
// the topic's partitions. If the answer is quicker, it finds no partition in the transaction, and aborts it without
// an error. The second record waits until the partitions are noted.
func begin(b *testBroker, producer *kgo.Client, records ...string) {
	b.t.Helper()
	must(b.t, producer.BeginTransaction())
	for _, text := range records {
		must(b.t, producer.ProduceSync(b.t.Context(), parseRecord("t", text, time.Now())).FirstErr())
	}
}

func TestATransactionThatACrashCutShortStaysAborted(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	unaware := b.newClient(kgo.TransactionalID("id"))
	begin(b, unaware, "a=never committed")
	rest := oneRecord("the rest of it")
	rest.Attributes = transactionalBit
	rest.FirstSequence = 1
	var err error
	rest.ProducerID, rest.ProducerEpoch, err = unaware.ProducerID(t.Context())
	must(t, err)
	b.crash()

	b.start()
	equal[error](t, kerr.InvalidProducerEpoch, b.produce("t", encode(rest)))
	producer := b.newClient(kgo.TransactionalID("id"))
	begin(b, producer, "b=replaced", "b=committed")
	must(t, producer.EndTransaction(t.Context(), kgo.TryCommit))
	for range 2 {
		equal(t, []string{"b"}, slices.Collect(maps.Keys(digest(b.records("t")))))
		b.crash()
		b.start()
	}
}

func TestARepeatIsToldAcrossARestartAndProducersAreForgotten(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact")
	batch := oneRecord("once")
	batch.ProducerID = 123456789
	batch.ProducerEpoch = 0
	must(t, b.produce("t", encode(batch)))
	b.stop()
	b.start()
	must(t, b.produce("t", encode(batch)))
	b.expect("t", "0:k=once")

	b.write("t", "k=newer")
	must(t, b.broker.Compact())
	b.stop()
	equal(t, false, b.holds("123456789"))
}

// A loadCounter counts the bytes of the partitions that are past a load limiter.
type loadCounter struct {
	limiter  *loadLimiter
	size     int64
	now      atomic.Int64
	entered  atomic.Int64
	exceeded atomic.Bool
}

func (c *loadCounter) Logf(_ kfake.LogLevel, format string, args ...any) {
	if format == strayBytesFormat && args[2] == int64(exitBase) {
		c.now.Add(-c.size)
	}
	if c.limiter.pass(format, args) && args[2] == int64(entranceBase) {
		c.entered.Add(1)
		if c.now.Add(c.size) > loadBytes {
			c.exceeded.Store(true)
		}
	}
}

func TestKfakeLoadsAFewPartitionsAtATime(t *testing.T) {
	const partitions, batches = 24, 6
	value := make([]byte, 900<<10)
	b := startTestBroker(t)
	must(t, b.tryCreate("t", partitions))
	producer := b.newClient(kgo.RecordPartitioner(kgo.ManualPartitioner()))
	for i := range int32(partitions * batches) {
		r := &kgo.Record{Topic: "t", Partition: i % partitions, Value: value}
		must(t, producer.ProduceSync(t.Context(), r).FirstErr())
	}
	b.stop()

	recovered, err := recoverFolder(folder(b.dir), b.log(), nil)
	must(t, err)
	counter := &loadCounter{limiter: recovered.limiter, size: batches * int64(len(value))}
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.DataDir(filepath.Join(b.dir, "log")),
		kfake.WithLogger(counter))
	must(t, err)
	cluster.Close()
	equal(t, partitions, counter.entered.Load())
	equal(t, 0, counter.now.Load())
	equal(t, false, counter.exceeded.Load())

	// The loadLimiter is still in the folder, as if the process had died while it loaded.
	for _, start := range []func(){b.startBare, b.start} {
		start()
		equal(t, batches, len(b.records("t")))
		b.stop()
	}
	left, err := filepath.Glob(b.file("*.dat"))
	must(t, err)
	equal(t, []string{b.file("0.dat")}, left)
}
