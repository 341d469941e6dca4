//go:build fulldisk

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/testbed"
)

func TestFullDiskOfAnAllInOneNode(t *testing.T) {
	disk := testbed.NewSmallDisk(t, 192<<20)
	s := newEmbeddedServer(t, "--min-free-disk=32MiB")
	s.data = filepath.Join(disk.Dir, "data")
	s.start()
	s.follow("viewer", "ann")
	s.post("activities", `{"id":"before","actor":"ann"}`)
	s.stop() // The index is flushed, as it is once a minute. On a full disk it serves only that after a restart.
	s.start()
	ballast := filepath.Join(s.data, "kafka", "ballast")
	s.await("the broker's ballast", func() bool {
		info, err := os.Stat(ballast)
		return err == nil && info.Size() >= 16<<20
	})

	const diskFull = `cause="kafka_disk_full"`
	servesReadsOnly := func() {
		t.Helper()
		s.awaitMetric(1, "tideline_trouble", diskFull)
		refusal := s.call(http.StatusServiceUnavailable, "POST", "/v1/activities", `{"id":"refused","actor":"ann"}`)
		contains(t, refusal, "disk is full")
		s.expect("/v1/feeds/viewer", "before")
	}

	// Another program fills the disk, and the broker gives up its ballast.
	disk.Fill()
	servesReadsOnly()
	must(t, s.Await(func() error {
		status, _, _ := command(t, "", "status", "--url", s.URL)
		if !strings.Contains(status, "Free some space") {
			return fmt.Errorf("the status says nothing of the disk:\n%s", status)
		}
		return nil
	}))
	s.stop()
	s.start()
	servesReadsOnly()

	// It takes that room too.
	disk.Fill()
	servesReadsOnly()
	s.Kill()
	disk.Fill()
	must(t, s.try())
	must(t, s.Await(func() error {
		return s.Client().Do(t.Context(), http.MethodGet, "/readyz?role=broker,indexer", nil, nil)
	}))
	servesReadsOnly()

	disk.Free()
	s.awaitMetric(0, "tideline_trouble", diskFull)
	must(t, s.AwaitReady())
	s.post("activities", `{"id":"after","actor":"ann"}`)
	s.expect("/v1/feeds/viewer", "after", "before")
}
