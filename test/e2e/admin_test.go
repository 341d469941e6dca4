package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/testbed"
)

func TestAdminShowsBlobsAndDeletesOnlyWithYes(t *testing.T) {
	s := shared(t)
	s.post("activities", repeat(40, func(i int) string {
		return fmt.Sprintf(`{"id":"%d","actor":"x:ann","about":"x:firm","visibility":"private"}`, i)
	})...)
	s.post("activities", `{"id":"theirs","actor":"x:bob","about":"x:ann"}`)
	inspect := func(flags ...string) admin.Blob {
		args := append([]string{"timeline", "x:ann", "--json"}, flags...)
		return decode[admin.Inspection](t, s.runAdmin(args...)).Blobs[0]
	}
	head := inspect()
	equal(t, []any{"head", "theirs", true}, []any{head.Number, head.IDs[0], head.Cached})
	s.mustAsk([]string{"drop-caches"}, s.Node)
	s.runAdmin("drop-caches", "--yes")
	head.Cached = false
	equal(t, head, inspect("--store"))
	equal(t, head, inspect())

	t.Setenv("TIDELINE_YES", "true") // It counts only as a flag.
	s.mustAsk([]string{"delete", "x:ann", "3", "4"}, "delete 2 activities")
	equal(t, 41, len(s.items("/v1/timelines/x:ann?viewer=x:ann")))
	equal(t, "Deleted 2 activities.\n", s.runAdmin("delete", "x:ann", "3", "4", "--yes"))
	equal(t, "Deleted 38 activities.\n", s.runAdmin("delete", "x:ann", "--all", "--yes"))
	s.expect("/v1/timelines/x:ann?viewer=x:ann", "theirs")
	s.expect("/v1/timelines/x:firm?viewer=x:ann")
}

func TestADeadLetterIsListedAndReplayedOnce(t *testing.T) {
	s := shared(t)
	s.produce("activities", at(time.Now().Add(30*time.Minute), on(0, `{"actor":"y:ann","text":"\u001b[2J"}`)))
	deadLetter := decode[admin.DeadLetters](t, s.get("/v1/admin/deadletters?limit=1")).Items[0]
	contains(t, deadLetter.Reason, "in the future")
	contains(t, s.runAdmin("deadletters"), "in the future", "y:ann")
	offset := fmt.Sprint(deadLetter.Offset)
	s.mustAsk([]string{"replay", offset}, "y:ann")
	s.expect("/v1/timelines/y:ann")
	contains(t, s.runAdmin("replay", offset, "--yes"), "Replayed 1")
	s.call(http.StatusOK, "POST", "/v1/admin/deadletters/replay?first="+offset, "")
	s.sync()
	equal(t, 1, len(s.items("/v1/timelines/y:ann")))
}

func TestATraceFollowsOneViewerThroughEveryNode(t *testing.T) {
	t.Parallel()
	s := startCluster(t, "--name=front")
	back := s.add("back")
	s.populate(10)
	tracing, err := testbed.Start(exec.Command(binary, "admin", "trace", "viewer", "--url", s.URL))
	must(t, err)
	must(t, tracing.Await(func() error {
		s.page("/v1/feeds/somebody-else")
		s.page("/v1/feeds/viewer")
		out := tracing.Output()
		hasSearch := strings.Contains(out, "back: searched 60 entities")
		hasPage := strings.Contains(out, "front: made a page of 10 items")
		if !hasSearch || !hasPage {
			return errors.New("a part of the trace is missing")
		}
		return nil
	}))
	must(t, tracing.Stop())
	equal(t, `{"traces":[]}`+"\n", s.get("/v1/traces"))
	equal(t, false, strings.Contains(s.Output()+back.Output(), "somebody-else"))
}

func TestMirroredTopicsAreReadAndCountOnce(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	s.start("--input=activities=" + s.prefix + "*.activities")
	stamp := time.Now().Add(-time.Minute)
	for _, topic := range []string{"east.activities", "west.east.activities", "activities"} {
		if topic != "activities" {
			s.createTopic(topic)
		}
		mirrored := at(stamp, on(1, `{"id":"everywhere","actor":"ann"}`))
		own := &kgo.Record{Value: fmt.Appendf(nil, `{"id":%q,"actor":"ann"}`, topic)}
		s.produce(topic, mirrored, own)
	}
	s.expect("/v1/timelines/ann", "activities", "west.east.activities", "east.activities", "everywhere")
}

func TestAnOverloadedNodeAnswers503WithRetryAfter(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--max-queries=1", onlyRoles("partitioner,indexer,broker"))
	s.populate(2000)
	var shed atomic.Pointer[string]
	read := func() {
		response, err := s.HTTP.Get(s.URL + "/v1/feeds/viewer?filter=id.upperAscii()=='x'")
		if err != nil {
			return
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			shed.Store(new(response.Status + " " + response.Header.Get("Retry-After")))
		}
	}
	s.await("a request to be shed", func() bool {
		var readers sync.WaitGroup
		for range 16 {
			readers.Go(read)
		}
		readers.Wait()
		return shed.Load() != nil
	})
	equal(t, "503 Service Unavailable 1", *shed.Load())
	equal(t, true, s.metric("tideline_shed_queries_total") > 0)
}
