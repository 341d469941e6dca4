package e2e

import (
	"bytes"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/kafka/embedded"
)

// newEmbeddedServer is newServer on the embedded broker, whichever Kafka the other tests use.
func newEmbeddedServer(t *testing.T, flags ...string) *server {
	s := newServer(t)
	s.flags = flags
	s.leaveTopics = true // They go with its folder.
	return s
}

// openEmbeddedBroker opens the broker of a server that has stopped, in the test's own process.
func (s *server) openEmbeddedBroker() *embedded.Broker {
	s.t.Helper()
	listener, err := new(net.ListenConfig).Listen(s.t.Context(), "tcp", "127.0.0.1:0")
	must(s.t, err)
	broker, err := embedded.Start(embedded.Config{
		Dir:      filepath.Join(s.data, "kafka"),
		Listener: listener,
		Log:      slog.New(slog.DiscardHandler),
	})
	must(s.t, err)
	return broker
}

// topicsWithText returns the topics that have a text in the embedded broker's files.
func (s *server) topicsWithText(text string) map[string]bool {
	s.t.Helper()
	found := make(map[string]bool)
	must(s.t, filepath.WalkDir(filepath.Join(s.data, "kafka"), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		if bytes.Contains(data, []byte(text)) {
			topic, _, _ := strings.Cut(strings.TrimPrefix(filepath.Base(filepath.Dir(path)), s.prefix), "-")
			found[topic] = true
		}
		return err
	}))
	return found
}

func TestACleaningErasesDeletedTextAndLaterWritesAreRead(t *testing.T) {
	t.Parallel()
	const secret = "Qz7vK2pW9xLm" // Compression finds nothing in it to shorten.
	s := newEmbeddedServer(t)
	s.start()
	s.follow("viewer", "ann")
	s.post("activities", `{"id":"kept","actor":"ann"}`,
		`{"id":"deleted","actor":"ann","about":["firm"],"text":"`+secret+`"}`)
	s.call(http.StatusOK, "DELETE", "/v1/activities/ann/deleted?wait=true", "")
	s.sync()
	s.configureTopic("activities", "retention.ms", "1")
	s.stop()
	equal(t, map[string]bool{"activities": true, "timelines": true}, s.topicsWithText(secret))

	broker := s.openEmbeddedBroker()
	err := broker.Compact()
	broker.Close()
	must(t, err)
	equal(t, map[string]bool{}, s.topicsWithText(secret))

	s.start()
	s.post("activities", `{"id":"later","actor":"ann"}`)
	s.expect("/v1/feeds/viewer", "later", "kept")
}
