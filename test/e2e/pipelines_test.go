package e2e

import (
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/tracking/flow"
	"github.com/tideline-feed/tideline/schemas"
)

func (s *server) presence(member string) schemas.Presence {
	s.t.Helper()
	type answer struct{ Members map[string]schemas.Presence }
	return decode[answer](s.t, s.get("/v1/presence?member="+member)).Members[member]
}

const (
	online  = ` {"online":true,"last_seen":"`
	offline = ` {"online":false,"last_seen":"`
)

func TestPresenceFollowsConnectionsOnAllFrontends(t *testing.T) {
	s := startCluster(t)
	// A frontend that stalls for longer than the slack makes its members go offline, so this test runs alone.
	timing := []string{"--presence-interval=1s", "--presence-slack=2s"}
	s.add("d", "--roles=dispatcher")
	processor := s.add("p1", append(timing, "--roles=presence")...)
	first := s.add("f1", append(timing, "--roles=frontend")...)
	second := s.add("f2", append(timing, "--roles=frontend")...)
	watcher := second.listen(topics("presence:ann", "presence:bob"))
	equal(t, schemas.Presence{}, s.presence("ann"))

	ann := client.Subscription{Member: "ann"}
	phone := first.listen(ann)
	watcher.expect("presence:ann" + online)
	equal(t, true, s.presence("ann").Online)

	t.Log("A second device, an old connection that closes after a new one, and a new processor cause no event.")
	laptop := second.listen(ann)
	first.listen(ann)
	phone.close()
	s.add("p2", append(timing, "--roles=presence")...)
	processor.stop()
	laptop.close()
	bob := second.listen(client.Subscription{Member: "bob"})
	watcher.expect("presence:bob" + online)

	s.call(http.StatusAccepted, "PUT", "/v1/presence/bob/hidden", "")
	watcher.expect("presence:bob" + offline)
	equal(t, false, s.presence("bob").Online)
	s.call(http.StatusAccepted, "DELETE", "/v1/presence/bob/hidden", "")
	watcher.expect("presence:bob" + online)

	first.Kill()
	watcher.expect("presence:ann" + offline)
	bob.close()
	watcher.expect("presence:bob" + offline)
	equal(t, false, s.presence("ann").Online || s.presence("ann").LastSeen == nil)
	equal(t, 6, len(s.consume("presence")))
}

func TestHeartbeatsFromWrongClocksCountAndOldOnesDoNot(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	s.add("live", "--roles=dispatcher,frontend")
	beat := func(member string, skew time.Duration) {
		s.produceAll("heartbeats", at(time.Now().Add(skew), on(4, fmt.Sprintf(`{"member":%q}`, member))))
	}
	beat("long-ago", -10*time.Minute)
	s.add("p", "--roles=presence")
	s.await("the backlog to be read", func() bool { return s.presence("long-ago").LastSeen != nil })
	beat("slow", -time.Hour)
	beat("fast", 50*time.Minute)
	s.await("both to be online", func() bool { return s.presence("slow").Online && s.presence("fast").Online })
	equal(t, false, s.presence("long-ago").Online)
	equal(t, false, s.presence("fast").LastSeen.After(time.Now()))
	tooMany := "/v1/presence?" + strings.Repeat("member=a&", 1001)
	contains(t, s.call(http.StatusBadRequest, "GET", tooMany, ""), "from 1 to 1000")
}

func (s *server) awaitLatency(path string, done func(flow.Report) bool) (r flow.Report) {
	s.t.Helper()
	must(s.t, s.Await(func() error {
		r = decode[flow.Report](s.t, s.get("/v1/latency/"+path))
		if !done(r) {
			return fmt.Errorf("got %+v", r.Figures)
		}
		return nil
	}))
	return r
}

func TestLatencyIsJoinedAndExactOverAKill(t *testing.T) {
	s := startServer(t, "--flow-timeout=3s")
	base := time.Now().Add(-2 * time.Minute).UnixMilli()
	event := func(partition int, key, stage string, ms int) *kgo.Record {
		const layout = `{"flow":"push","key":%q,"stage":%q,"time":%d,"dimensions":{"dc":"%d"}}`
		return on(int32(partition%12), fmt.Sprintf(layout, key, stage, base+int64(ms), len(key)%2))
	}
	send := func(from, to int) {
		var records []*kgo.Record
		for i := from; i < to; i++ {
			records = append(records, event(i, fmt.Sprint(i), "end", i+1), event(i+5, fmt.Sprint(i), "start", 0))
		}
		s.produceAll("tracking", records...)
	}
	send(0, 500)
	s.awaitLatency("push", func(r flow.Report) bool { return r.Count > 0 })
	send(500, 1000)
	s.Kill()
	s.start()
	s.produceAll("tracking",
		event(0, "lost", "start", 0),
		event(1, "lost", "start", 0),
		event(2, "orphan", "end", 0),
		event(3, "skewed", "start", 9),
		event(4, "skewed", "end", 0))
	// Each key is counted by its own partition, so the figures come in any order.
	r := s.awaitLatency("push", func(r flow.Report) bool {
		return r.Count >= 1000 && min(r.Missing, r.Orphans, r.Skewed, r.Repeats) > 0
	})
	equal(t, []int64{1000, 1, 1, 1, 1}, []int64{r.Count, r.Missing, r.Orphans, r.Skewed, r.Repeats})
	if math.Abs(r.P50MS/500-1) > 0.01 || math.Abs(r.P99MS/990-1) > 0.01 || r.MaxMS != 1000 {
		t.Errorf("got %+v", r.Figures)
	}
	equal(t, 90, s.awaitLatency("push?dimension=dc:0", func(flow.Report) bool { return true }).Count)
	equal(t, 0, s.awaitLatency("push?window=30s", func(flow.Report) bool { return true }).Count)
	equal(t, 1000, s.metric("tideline_latency_events", `flow="push"`, `outcome="measured"`))
	contains(t, s.runCommand("latency"), "push", "1000")
	s.await("the summary in the topic", func() bool {
		const figures = `"count":1000,"missing":1,"orphans":1`
		records := s.consume("latency")
		return len(records) > 0 && strings.Contains(string(records[len(records)-1].Value), figures)
	})
}

func TestADeclaredFlowReadsATeamsTopicsAndHasAnObjective(t *testing.T) {
	s := shared(t)
	s.createTopic("orders")
	s.createTopic("receipts")
	s.call(http.StatusOK, "PUT", "/v1/flows/checkout", fmt.Sprintf(`
start: {topic: %sorders, key: order.id, time: placed}
end: {topic: %[1]sreceipts, key: order_id, time: sent, recipient: channel}
objective: {percentile: 99, under: 100ms, loss: 0.5}`, s.prefix))
	now := time.Now().UnixMilli()
	s.produce("orders", on(0, fmt.Sprintf(`{"order":{"id":7},"placed":%d}`, now)))
	for _, channel := range []string{"mail", "text", "mail"} {
		s.produce("receipts", on(0, fmt.Sprintf(`{"order_id":"7","sent":%d,"channel":%q}`, now+250, channel)))
	}
	r := s.awaitLatency("checkout", func(r flow.Report) bool { return r.Repeats == 1 })
	equal(t, []float64{2, 250}, []float64{float64(r.Count), r.MaxMS})
	equal(t, 1, s.metric("tideline_latency_objective_missed", `flow="checkout"`))
	contains(t, s.call(http.StatusBadRequest, "PUT", "/v1/flows/checkout", "start: {topic: t}"), "start.key")
}

func TestTidelineMeasuresItself(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--track-share=1", "--data-centre=lab")
	watcher := s.listen(topics("t", "presence:ann"))
	s.publish("unheard", "1")
	s.publish("t", "1")
	watcher.expect("t 1")
	s.listen(client.Subscription{Member: "ann"})
	s.post("activities", `{"actor":"ann","about":"firm"}`)
	for _, name := range []string{"realtime", "presence", "feed"} {
		r := s.awaitLatency(name+"?dimension=dc:lab", func(r flow.Report) bool { return r.Count > 0 })
		equal(t, 1, r.Count)
	}
	contains(t, s.get("/v1/latency"), `"flow":"feed"`)
}
