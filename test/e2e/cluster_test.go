package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/partitioner"
)

// startCluster returns a broker and a partitioner that have no index node yet.
func startCluster(t *testing.T, flags ...string) *server {
	if sharedKafka == "" {
		flags = append(flags, "--kafka="+startServer(t, "--roles=kafka").Kafka)
	}
	s := newServer(t, append(flags, "--roles=broker,partitioner")...)
	must(t, s.try())
	return s
}

// add starts another node of the server's cluster, and waits until it is ready.
func (s *server) add(name string, flags ...string) *server {
	s.t.Helper()
	n := s.node(name, flags...)
	n.start()
	return n
}

// node is an index node unless the flags name other roles. It has not been started.
func (s *server) node(name string, flags ...string) *server {
	if !strings.Contains(fmt.Sprint(flags), "--roles") {
		flags = append(flags, "--roles=indexer")
	}
	n := &server{
		t:           s.t,
		data:        s.data + "-" + name,
		prefix:      s.prefix,
		flags:       append([]string{"--kafka=" + s.Kafka, "--name=" + name, "--drain-timeout=0"}, flags...),
		leaveTopics: true,
		transport:   s.transport,
		token:       s.token,
	}
	s.t.Cleanup(n.cleanUp)
	return n
}

// awaitServing waits until the index nodes serve exactly what is given, as in "a=0-359 b=360-719".
func (s *server) awaitServing(want string) {
	s.t.Helper()
	must(s.t, s.Await(func() error {
		var got []string
		for _, n := range decode[admin.Status](s.t, s.get("/v1/status")).Nodes {
			if n.Index != nil && !n.Silent {
				got = append(got, fmt.Sprint(n.Name, "=", n.Index.Serving))
			}
		}
		if strings.Join(got, " ") != want {
			return fmt.Errorf("the nodes serve %s, want %s", got, want)
		}
		return nil
	}))
}

// populate gives "viewer" a feed of n activities over many partitions, and returns their ids in its order.
func (s *server) populate(n int) []string {
	s.follow("viewer", repeat(60, func(i int) string { return fmt.Sprint("actor:", i) })...)
	s.post("activities", repeat(n, func(i int) string {
		return fmt.Sprintf(`{"id":"%d","actor":"actor:%d","about":"actor:%d","time":%d}`, i, i%60, i*7%60, 1_000_000-i)
	})...)
	return repeat(n, func(i int) string { return fmt.Sprint(i) })
}

// readContinuously checks every page until stop is called, and that each write is in the next.
func (s *server) readContinuously(want []string) (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	c := s.Client()
	var reading sync.WaitGroup
	reading.Go(func() {
		for round := 0; ; round++ {
			err := writeAndRead(ctx, c, round, want)
			if ctx.Err() != nil {
				return
			}
			if err != nil {
				s.t.Errorf("read %d: %v", round, err)
				return
			}
		}
	})
	stop = func() {
		cancel()
		reading.Wait()
	}
	s.t.Cleanup(stop)
	return stop
}

// writeAndRead edits an activity that is older than the feed's page, reads it back, and reads that page.
func writeAndRead(ctx context.Context, c *client.Client, round int, want []string) error {
	actor := fmt.Sprint("actor:", round%60)
	edit := fmt.Appendf(nil, `{"id":"beat","actor":%q,"object":"%d","time":1}`, actor, round)
	if err := c.Do(ctx, "POST", "/v1/activities?wait=true", edit, nil); err != nil {
		return err
	}
	own, err := c.Page(ctx, client.Query{Entities: []string{actor}, Filter: `id == "beat"`})
	if err != nil {
		return err
	}
	if len(own.Items) != 1 || own.Items[0].Object != fmt.Sprint(round) {
		return fmt.Errorf("the write is missing from %+v", own)
	}
	page, err := c.Page(ctx, client.Query{Viewer: "viewer", Limit: len(want)})
	if err != nil {
		return err
	}
	if got := ids(page.Items); page.Partial || !slices.Equal(got, want) {
		return fmt.Errorf("the feed has %v, partial: %v", got, page.Partial)
	}
	return nil
}

// moves returns how many partitions an index node has acquired, restored or dropped.
func (s *server) moves(kind string) float64 {
	s.t.Helper()
	return s.metric("tideline_index_partition_moves_total", `move="`+kind+`"`)
}

// relationLookups returns how often an index node has read a viewer's relations.
func (s *server) relationLookups() float64 {
	s.t.Helper()
	return s.metric("tideline_index_lookups_total", `kind="relations"`)
}

func TestOneReplicaSetGrowsAndShrinksWithNoPartialFeed(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	a := s.add("a")
	stop := s.readContinuously(s.populate(150))
	b := s.add("b")
	s.awaitServing("a=0-359 b=360-719")
	c := s.add("c", "--drain-timeout=5m")
	s.awaitServing("a=0-239 b=480-719 c=240-479")
	c.stop()
	s.awaitServing("a=0-359 b=360-719")
	stop()
	stdout, _, code := command(t, "", "status", "--url", s.URL)
	contains(t, stdout, "360-719", "at least 1, at most 1")
	equal(t, 0, code)

	t.Log("A restart within the grace period moves nothing.")
	acquired := a.moves("acquired")
	b.Kill()
	b.start()
	s.awaitServing("a=0-359 b=360-719")
	equal(t, acquired, a.moves("acquired"))
	equal(t, 0, b.moves("restored")+b.moves("dropped"))
}

func TestADeadNodesPartitionsMoveAfterTheGracePeriod(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	s.add("a", "--grace=6s")
	want := s.populate(100)
	b := s.add("b", "--grace=6s")
	s.awaitServing("a=0-359 b=360-719")
	b.Kill()
	s.awaitServing("a=0-719")
	s.expect("/v1/feeds/viewer", want...)
}

func TestAPartialPageSaysSoAndItsCursorSkipsNothing(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	low := s.add("low", "--partitions=0-359")
	high := s.add("high", "--partitions=360-719")
	want := s.populate(300)
	if partitioner.Partition("viewer") >= 360 {
		low, high = high, low
	}
	high.Kill()
	first := s.page("/v1/feeds/viewer?limit=50")
	equal(t, true, first.Partial && len(first.Items) == 50)
	high.start()
	s.awaitServing("high=360-719 low=0-359")
	got := ids(first.Items)
	rest := client.Query{Viewer: "viewer", Cursor: *first.Next, Limit: 7}
	for item, err := range s.Client().Feed(t.Context(), rest) {
		must(t, err)
		got = append(got, item.ID)
	}
	equal(t, sorted(want), sorted(got))

	t.Log("Without the viewer's own partition, nothing is safe to show.")
	low.stop()
	page := s.page("/v1/feeds/viewer")
	equal(t, true, page.Partial && len(page.Items) == 0 && page.Next != nil)
	_, stderr, code := command(t, "", "status", "--url", s.URL)
	contains(t, stderr, "no node serves the partitions")
	equal(t, 1, code)
}

func TestASecondReplicaSetServesWhileTheFirstIsFrozenOrPaused(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	a := s.add("a", "--replica-set=a")
	b := s.add("b", "--replica-set=b")
	s.awaitServing("a=0-719 b=0-719")
	want := s.populate(100)
	s.post("features", `{"entity":"actor:39","id":"99","values":{"likes":9}}`)
	const ranked = "/v1/feeds/viewer?model=relevance&until=1000001&explain=true"
	s.await("both replicas to be read", func() bool {
		equal(t, "99", s.page(ranked).Items[0].ID)
		return a.relationLookups() > 0 && b.relationLookups() > 0
	})
	a.Signal(syscall.SIGSTOP)
	defer a.Signal(syscall.SIGCONT)
	s.await("a hedge to win", func() bool {
		s.expect("/v1/feeds/viewer", want...)
		return s.metric("tideline_hedges_total", `outcome="won"`) > 0
	})
	s.post("activities", `{"id":"meanwhile","actor":"x"}`)
	a.Signal(syscall.SIGCONT)
	s.awaitServing("a=0-719 b=0-719")

	s.runAdmin("pause", "--node=b")
	equal(t, 1, b.metric("tideline_index_stale", `reason="paused"`))
	s.post("activities", `{"id":"paused","actor":"x"}`)
	s.expect("/v1/timelines/x", "paused", "meanwhile")
	s.runAdmin("resume")
	a.stop()
	s.sync()
	s.expect("/v1/timelines/x", "paused", "meanwhile")
}

func TestNewNodesStartFromTheBackupsOfAnotherShape(t *testing.T) {
	t.Parallel()
	s := startCluster(t)
	backups := t.TempDir()
	first := s.add("first")
	want := s.populate(600)
	archivist := s.add("archivist", "--ingest-only", "--backup="+backups, "--backup-every=1s", "--backup-keep=2")
	archivist.awaitAtLeast(1, "tideline_backup_timestamp_seconds")
	s.expect("/v1/feeds/viewer", want...)
	equal(t, 0, archivist.relationLookups())
	archivist.stop()
	archivist.start("--backup-every=0")

	s.post("activities", `{"id":"later","actor":"actor:1"}`)
	archivist.awaitAtLeast(1, "tideline_index_records_total") // No write waits for a node that takes no queries.
	id := decode[admin.Backup](t, s.runAdmin("backup", "--json")).ID
	contains(t, s.runAdmin("verify"), id, "ok")
	files, err := filepath.Glob(filepath.Join(backups, "partitions", "*", id+".*"))
	must(t, err)
	equal(t, 1, len(files))
	must(t, os.Truncate(files[0], 5))
	stdout, _, code := command(t, "", "admin", "verify", id, "--url", s.URL)
	contains(t, stdout, "does not match its checksum")
	equal(t, 1, code)

	first.stop()
	s.call(http.StatusAccepted, "POST", "/v1/activities", `{"id":"tail","actor":"actor:2"}`)
	low := s.add("low", "--replica-set=new", "--partitions=0-99", "--backup="+backups, "--backup-every=0")
	high := s.add("high", "--replica-set=new", "--partitions=100-719", "--backup="+backups, "--backup-every=0")
	s.sync()
	want = append([]string{"tail", "later"}, want...)
	s.expect("/v1/feeds/viewer", want...)
	equal(t, 2, low.metric("tideline_index_records_total")+high.metric("tideline_index_records_total"))
	contains(t, low.Output()+high.Output(), "passing over a backup")

	s.mustAsk([]string{"restore", "--node=high"}, "drop the partitions 100-719")
	s.runAdmin("restore", "--node=high", "--yes")
	s.sync()
	s.expect("/v1/feeds/viewer", want...)
	equal(t, 620, high.moves("dropped"))
}
