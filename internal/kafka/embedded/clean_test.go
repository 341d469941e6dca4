package embedded

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

func TestDeletedTextLeavesAQuietPartition(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact")
	b.write("t", "post=secret", "post")
	equal(t, true, b.holds("secret"))
	must(t, b.broker.Compact())
	equal(t, false, b.holds("secret"))
	b.expect("t", "1:post")
}

func TestExpiredTextLeavesASegmentThatAlsoHasRecentRecords(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	b.writeAt(time.Now().Add(-8*day), "t", "a=secret")
	b.write("t", "b=recent")
	must(t, b.broker.Compact())
	equal(t, false, b.holds("secret"))
	b.expect("t", "1:b=recent")
}

func TestAnOldDateTakesNoOtherRecordAlong(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	b.write("t", "a=recent")
	b.writeAt(time.Now().Add(-1000*day), "t", "b=imported")
	must(t, b.broker.Compact())
	b.expect("t", "0:a=recent", "1:b=imported")
}

func TestAnUnreadRecordStaysForItsRetentionWhateverItsDate(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	b.writeAt(time.Now().Add(-1000*day), "t", "a=read", "b=unread")
	must(t, b.commit(1))
	must(t, b.broker.Compact())
	b.expect("t", "1:b=unread")
	b.clean(time.Now().Add(7 * day))
	b.expect("t")
}

func TestRetentionByBytesKeepsTheNewest(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "retention.bytes=2000", "segment.bytes=2000")
	for i := range 5 {
		b.write("t", fmt.Sprintf("%d=%s", i, noise(0, 1000)))
	}
	must(t, b.broker.Compact())
	equal(t, [2]int64{3, 5}, b.bounds("t"))
}

func TestACompactedTopicNeitherExpiresNorMovesItsStart(t *testing.T) {
	eachEnding(t, func(b *testBroker, end func()) {
		b.start()
		b.create("t", "cleanup.policy=compact", "segment.bytes=128")
		b.writeAt(time.Now().Add(-30*day), "t", "k=1", "k=2", "k=3", "k=4", "k=5", "other=6")
		must(b.t, b.broker.Compact())
		for range 2 {
			b.expect("t", "4:k=5", "5:other=6")
			equal(b.t, [2]int64{0, 6}, b.bounds("t"))
			end()
			b.start()
		}
	})
}

func TestATombstoneStaysForADayAfterItIsFirstCleaned(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact")
	b.writeAt(time.Now().Add(-30*day), "t", "a=1", "a", "empty=", "last")
	now := time.Now()
	b.clean(now)
	b.clean(now.Add(day - time.Minute))
	b.expect("t", "1:a", "2:empty=", "3:last")
	b.clean(now.Add(day))
	b.expect("t", "2:empty=", "3:last")
}

func TestCompactionPacksSmallBatchesAndChangesNoRecord(t *testing.T) {
	codecs := []kgo.CompressionCodec{
		kgo.NoCompression(), kgo.GzipCompression(), kgo.SnappyCompression(),
		kgo.Lz4Compression(), kgo.ZstdCompression(),
	}
	b := startTestBroker(t)
	for i, codec := range codecs {
		topic := fmt.Sprint("t", i)
		b.create(topic, "cleanup.policy=compact")
		producer := b.newClient(kgo.ProducerBatchCompression(codec))
		for n := range 100 {
			dated := time.Now().Add(-time.Duration(n) * time.Hour)
			r := parseRecord(topic, fmt.Sprintf("%d=%s", n, strings.Repeat("v", 1000)), dated)
			r.Headers = []kgo.RecordHeader{{Key: "n", Value: r.Key}}
			if n%10 == 0 {
				r.Key = nil
			}
			must(t, producer.ProduceSync(t.Context(), r).FirstErr())
		}
	}
	describe := func() (all []string) {
		for i := range codecs {
			for _, r := range b.records(fmt.Sprint("t", i)) {
				all = append(all, fmt.Sprint(r.Offset, r.Timestamp, r.Key == nil, string(r.Key), r.Headers,
					string(r.Value), r.Attrs.CompressionType()))
			}
		}
		return all
	}
	before := describe()
	must(t, b.broker.Compact())
	equal(t, before, describe())
	for i := range codecs {
		equal(t, 2, b.batches(fmt.Sprint("t", i)))
	}
}

func TestPackingDelaysNoRecordsExpiry(t *testing.T) {
	b := startTestBroker(t)
	b.create("t")
	now := time.Now()
	writeMany := func(at time.Time, value string) {
		b.writeAt(at, "t", slices.Repeat([]string{"k=" + value}, minMerges+1)...)
	}
	writeMany(now.Add(-6*day), "last week")
	writeMany(now.Add(1000*day), "first day")
	b.clean(now)
	equal(t, 2, b.batches("t"))
	writeMany(now.Add(1000*day), "second day")
	b.clean(now.Add(day))
	equal(t, 2, b.batches("t"))
	equal(t, false, b.holds("last week"))

	b.clean(now.Add(7 * day))
	equal(t, false, b.holds("first day"))
	equal(t, minMerges+1, len(b.records("t")))
}

func TestCompactionKeepsABatchThatItCannotRead(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact")
	odd := oneRecord("not gzip")
	odd.Attributes = int16(kgo.CodecGzip)
	must(t, b.produce("t", encode(odd)))
	b.write("t", "k=replaced", "k=2", "k=3")
	must(t, b.broker.Compact())
	equal(t, true, b.holds("not gzip"))
	equal(t, false, b.holds("replaced"))
}

func TestCompactionRespectsTransactions(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact")
	producer := b.newClient(kgo.TransactionalID("id"))
	begin(b, producer, "a=replaced", "a=committed", "b=committed")
	must(t, producer.EndTransaction(t.Context(), kgo.TryCommit))
	begin(b, producer, "a=aborted")
	must(t, producer.EndTransaction(t.Context(), kgo.TryAbort))
	begin(b, producer, "b=open")

	must(t, b.broker.Compact())
	equal(t, false, b.holds("replaced") || b.holds("a\x0eaborted"))
	equal(t, 6, b.fetch("t", 0).LastStableOffset)
	must(t, producer.EndTransaction(t.Context(), kgo.TryCommit))
	b.expect("t", "1:a=committed", "2:b=committed", "6:b=open")
}

// prepared returns a cleaning that has made its copies, and has not yet stopped kfake.
func prepared(b *testBroker, now time.Time) *cleaning {
	b.t.Helper()
	c, err := b.broker.newCleaning(b.t.Context(), now)
	must(b.t, err)
	must(b.t, c.prepare())
	if len(c.pending) == 0 {
		b.t.Fatal("the cleaning has nothing to do")
	}
	return c
}

func TestWhatClientsDoDuringACleaningStands(t *testing.T) {
	b := startTestBroker(t)
	old := time.Now().Add(-30 * day)
	b.create("appended", "cleanup.policy=compact")
	b.write("appended", "k=1", "k=2")
	b.create("expired")
	b.writeAt(old, "expired", "a=1")
	b.create("rolled", "segment.bytes=128")
	b.writeAt(old, "rolled", "a=1", "b=2")
	b.create("recreated", "cleanup.policy=compact")
	b.write("recreated", "k=1", "k=2")
	b.create("trimmed", "cleanup.policy=compact")
	b.write("trimmed", "k=1", "k=2")

	c := prepared(b, time.Now())
	b.write("appended", "k=3")
	b.write("expired", "b=2")
	b.write("rolled", "c=3")
	_, err := b.admin.DeleteTopic(t.Context(), "recreated")
	must(t, err)
	b.create("recreated")
	must(t, b.produce("recreated", encode(oneRecord("x"))))
	must(t, b.produce("recreated", encode(oneRecord("y"))))
	must(t, b.deleteRecords("trimmed", 2))
	must(t, c.stopKfake())
	must(t, c.firstFailure())
	must(t, b.broker.startRun())

	b.expect("appended", "1:k=2", "2:k=3")
	b.expect("expired", "1:b=2")
	b.expect("rolled", "2:c=3")
	b.expect("recreated", "0:k=x", "1:k=y")
	equal(t, [2]int64{2, 2}, b.bounds("trimmed"))
}

func TestACrashBetweenEditsLosesNothingAndRevivesNothing(t *testing.T) {
	for applied := 0; ; applied++ {
		b := startTestBroker(t)
		b.create("t", "cleanup.policy=compact", "segment.bytes=128", "delete.retention.ms=0")
		b.write("t", "gone=1", "a=1", "b=1", "a=2", "gone", "b=2", "c=1")
		c := prepared(b, time.Now())
		b.crash()
		for _, e := range c.pending[:applied] {
			must(t, e.apply())
		}
		for _, start := range []func(){b.startBare, b.start} {
			start()
			state := make(map[string]string)
			for _, r := range b.records("t") {
				state[string(r.Key)] = string(r.Value)
			}
			equal(t, "", state["gone"])
			delete(state, "gone")
			equal(t, map[string]string{"a": "2", "b": "2", "c": "1"}, state)
			b.crash()
		}
		if applied == len(c.pending) {
			return
		}
	}
}

func TestACleaningWithNoRoomLosesNothingAndIsTriedAgain(t *testing.T) {
	var free atomic.Int64
	free.Store(minReserveBytes)
	b := newTestBroker(t)
	b.free = func() (int64, error) { return free.Load(), nil }
	b.start()
	b.create("t", "cleanup.policy=compact")
	b.write("t", "post=secret", "large="+noise(0, 50_000), "post")
	s := schedule{broker: b.broker}
	now := time.Now()
	s.check(t.Context(), now)

	free.Store(floorBytes + 10_000)
	s.check(t.Context(), now.Add(day))
	b.awaitTrouble(troubleCleaning, true)
	equal(t, 3, len(b.records("t")))

	free.Store(floorBytes + 100_000)
	s.check(t.Context(), now.Add(day+retryEvery))
	b.awaitTrouble(troubleCleaning, false)
	equal(t, 2, len(b.records("t")))
	equal(t, false, b.holds("secret"))
}

func TestACleaningRepairsDamageThatItFinds(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact", "segment.bytes=128")
	b.write("t", "a=1", "b=2", "a=3", "c=4")
	b.edit(b.file("0.dat"), func(data []byte) []byte {
		data[len(data)-2] ^= 1
		return data
	})
	equal(t, errDamage, b.broker.Compact())
	b.awaitTrouble(troubleDamaged, true)
	must(t, b.broker.Compact())
	b.expect("t", "2:a=3", "3:c=4")
}

func TestCleaningComesOnceADayThroughRestarts(t *testing.T) {
	b := startTestBroker(t)
	b.create("t", "cleanup.policy=compact")
	b.write("t", "k=1", "k=2")
	now := time.Now()
	for _, hours := range []time.Duration{0, 23, 24} {
		b.expect("t", "0:k=1", "1:k=2")
		b.stop()
		b.start()
		(&schedule{broker: b.broker}).check(t.Context(), now.Add(hours*time.Hour))
	}
	b.expect("t", "1:k=2")
	scratch, err := filepath.Glob(filepath.Join(b.dir, "scratch", "*"))
	must(t, err)
	equal(t, nil, scratch)
}
