//go:build apache

package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/feed/change"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/partitioner"
)

// The tests here need what only Apache Kafka does: timestamps of its own, and compaction while it serves.

// awaitCompacted waits until no record of the timelines topic matches.
func (s *server) awaitCompacted(matches func(*kgo.Record) bool) {
	s.t.Helper()
	must(s.t, testbed.Eventually(func() error {
		records := s.consume("timelines")
		if i := slices.IndexFunc(records, matches); i >= 0 {
			return fmt.Errorf("partition %d still has %q", records[i].Partition, records[i].Value)
		}
		return nil
	}))
}

func TestAReplayLosesToALaterEditUnderLogAppendTime(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	source := func(text string) string {
		const fields = `{actor: user, id: id, visibility: to, attrs.text: "%s"}`
		return fmt.Sprintf(`--sources=[{topic: %s, into: activities, fields: `+fields+`}]`, s.prefix+"posts", text)
	}
	s.start(source("text"))
	s.createTopic("posts")
	s.configureTopic("posts", "message.timestamp.type", "LogAppendTime")
	s.configureTopic("activities", "message.timestamp.type", "LogAppendTime")
	s.produce("posts", on(0, `{"user": "ann", "id": "1", "to": "public"}`))
	s.produce("posts", on(0, `{"user": "ann", "id": "1", "to": "private", "text": "Hi"}`))

	s.stop()
	s.start(source("text?"))
	contains(t, s.call(http.StatusOK, "POST", "/v1/admin/deadletters/replay?first=0", ""), `"replayed":1`)
	s.sync()
	s.expect("/v1/timelines/ann")
	s.expect("/v1/timelines/ann?viewer=ann", "1")
}

func TestDeletedTextLeavesAQuietPartition(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	s.configureTopic("timelines", "max.compaction.lag.ms", "1000")
	s.add("index")
	s.post("activities", `{"actor": "ann", "id": "1", "text": "secret", "about": "firm"}`)
	s.post("activities", `{"actor": "ann", "id": "1", "deleted": true}`)
	s.awaitCompacted(func(r *kgo.Record) bool { return bytes.Contains(r.Value, []byte("secret")) })
}

func TestWritesAreReadableAfterARestoreFindsALowerMarker(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	s.configureTopic("timelines", "max.compaction.lag.ms", "1000")
	node := s.add("index", "--backup="+t.TempDir(), "--backup-every=0")
	s.post("activities", `{"actor": "ann", "id": "1", "object": "first"}`)
	s.runAdmin("backup")
	s.post("activities", `{"actor": "ann", "id": "1", "object": "second"}`)

	// A replica that was paused writes such a marker once it is resumed. Compaction then keeps only that one.
	lower := change.Change{Kind: change.Settled, Before: 1}
	key := lower.AppendKey(nil)
	value := lower.AppendValue(nil)
	s.produce("timelines", &kgo.Record{Partition: partitioner.Partition("ann"), Key: key, Value: value})
	s.awaitCompacted(func(r *kgo.Record) bool { return bytes.Equal(r.Key, key) && !bytes.Equal(r.Value, value) })

	s.runAdmin("restore", "--node=index", "--yes")
	must(t, node.AwaitReady())
	s.call(http.StatusOK, "POST", "/v1/activities?wait=true&timeout=1m", `{"actor": "bob"}`)
}
