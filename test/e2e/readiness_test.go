package e2e

import (
	"net/http"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

func TestFeedsStayReachableWhileKafkaIsAway(t *testing.T) {
	t.Parallel()
	// This Kafka is the test's own, even where the others share one.
	kafka, err := testbed.Serve(binary, "serve", "--roles=kafka", "--data="+t.TempDir())
	must(t, err)
	defer kafka.Kill()
	s := newServer(t)
	s.flags = []string{"--kafka=" + kafka.Kafka}
	s.leaveTopics = true
	s.start()
	defer s.Kill()
	s.follow("viewer", "ann")
	s.post("activities", `{"id":"1","actor":"ann"}`)

	kafka.Kill()
	s.await("delivery to be stuck", func() bool {
		return s.status("GET", "/readyz?role=frontend", "") != http.StatusOK
	})
	contains(t, s.get("/readyz"), "awaiting_kafka", "no dispatcher delivers")
	s.get("/readyz?role=broker")
	s.expect("/v1/feeds/viewer", "1")
}
