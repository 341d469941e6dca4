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
		return decode[admin.Inspection](t, s.operate(append([]string{"timeline", "x:ann", "--json"}, flags...)...)).Blobs[0]
	}
	head := inspect()
	equal(t, []any{"head", "theirs", true}, []any{head.Number, head.IDs[0], head.Cached})
	s.mustAsk([]string{"drop-caches"}, s.Node)
	s.operate("drop-caches", "--yes")
	head.Cached = false
	equal(t, head, inspect("--store"))
	equal(t, head, inspect())

	t.Setenv("TIDELINE_YES", "true") // It counts only as a flag.
	s.mustAsk([]string{"delete", "x:ann", "3", "4"}, "delete 2 activities")
	equal(t, 41, len(s.items("/v1/timelines/x:ann?viewer=x:ann")))
	equal(t, "Deleted 2 activities.\n", s.operate("delete", "x:ann", "3", "4", "--yes"))
	equal(t, "Deleted 38 activities.\n", s.operate("delete", "x:ann", "--all", "--yes"))
	s.expect("/v1/timelines/x:ann?viewer=x:ann", "theirs")
	s.expect("/v1/timelines/x:firm?viewer=x:ann")
}

func TestADeadLetterIsListedAndReplayedOnce(t *testing.T) {
	s := shared(t)
	s.produce("activities", at(time.Now().Add(30*time.Minute), on(0, `{"actor":"y:ann","text":"\u001b[2J"}`)))
	letter := decode[admin.DeadLetters](t, s.call(http.StatusOK, "GET", "/v1/admin/deadletters?limit=1", "")).Letters[0]
	contains(t, letter.Reason, "in the future")
	contains(t, s.operate("deadletters"), "in the future", "y:ann")
	offset := fmt.Sprint(letter.Offset)
	s.mustAsk([]string{"replay", offset}, "y:ann")
	s.expect("/v1/timelines/y:ann")
	contains(t, s.operate("replay", offset, "--yes"), "Replayed 1")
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
		if out := tracing.Output(); !strings.Contains(out, "back: searched 60 entities") || !strings.Contains(out, "front: made a page of 10 items") {
			return errors.New("a part of the trace is missing")
		}
		return nil
	}))
	must(t, tracing.Stop())
	equal(t, `{"traces":[]}`+"\n", s.call(http.StatusOK, "GET", "/v1/traces", ""))
	equal(t, false, strings.Contains(s.Output()+back.Output(), "somebody-else"))
}

func TestMirroredTopicsAreReadAndCountOnce(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	s.flags = append(s.flags, "--input=activities="+s.prefix+"*.activities")
	t.Cleanup(s.cleanUp)
	s.start()
	stamp := time.Now().Add(-time.Minute)
	for _, topic := range []string{"east.activities", "west.east.activities", "activities"} {
		if topic != "activities" {
			s.createTopic(topic)
		}
		s.produce(topic, at(stamp, on(1, `{"id":"everywhere","actor":"ann"}`)), &kgo.Record{Value: fmt.Appendf(nil, `{"id":%q,"actor":"ann"}`, topic)})
	}
	s.expect("/v1/timelines/ann", "activities", "west.east.activities", "east.activities", "everywhere")
}

func TestAnOverloadedNodeAnswers503WithRetryAfter(t *testing.T) {
	s := startServer(t, "--max-queries=1")
	s.populate(2000)
	var shed atomic.Pointer[string]
	must(t, s.Await(func() error {
		var readers sync.WaitGroup
		for range 16 {
			readers.Go(func() {
				if response, err := http.Get(s.URL + "/v1/feeds/viewer?filter=id.upperAscii()=='x'"); err == nil {
					response.Body.Close()
					if response.StatusCode != http.StatusOK {
						shed.Store(new(response.Status + " " + response.Header.Get("Retry-After")))
					}
				}
			})
		}
		readers.Wait()
		if shed.Load() == nil {
			return errors.New("nothing was shed")
		}
		return nil
	}))
	equal(t, "503 Service Unavailable 1", *shed.Load())
	equal(t, true, s.metric("tideline_shed_queries_total") > 0)
}
