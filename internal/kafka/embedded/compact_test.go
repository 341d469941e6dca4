package embedded

import (
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, dir string) (*Broker, *kgo.Client) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	b, err := Start(Config{Dir: dir, Listener: listener, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(b.Close)
	client, err := kgo.NewClient(kgo.SeedBrokers(b.Addr()), kgo.DefaultProduceTopic("t"))
	must(t, err)
	t.Cleanup(client.Close)
	return b, client
}

// filled returns a broker whose topic has three values of one key, and then "last".
func filled(t *testing.T, dir string) *Broker {
	b, client := start(t, dir)
	_, err := kadm.NewClient(client).CreateTopic(t.Context(), 1, 1, map[string]*string{"cleanup.policy": new("compact")}, "t")
	must(t, err)
	for _, r := range [][2]string{{"k", "1"}, {"k", "2"}, {"k", "3"}, {"other", "last"}} {
		must(t, client.ProduceSync(t.Context(), kgo.KeyStringRecord(r[0], r[1])).FirstErr())
	}
	return b
}

func expect(t *testing.T, b *Broker, want ...string) {
	t.Helper()
	client, err := kgo.NewClient(kgo.SeedBrokers(b.Addr()), kgo.ConsumeTopics("t"))
	must(t, err)
	defer client.Close()
	var got []string
	for !slices.Contains(got, "last") {
		fetches := client.PollFetches(t.Context())
		must(t, fetches.Err())
		fetches.EachRecord(func(r *kgo.Record) { got = append(got, string(r.Value)) })
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestCompactionComesOnceADay(t *testing.T) {
	b := filled(t, t.TempDir())
	must(t, b.compactIfDue(time.Now()))
	must(t, b.compactIfDue(time.Now().Add(23*time.Hour)))
	expect(t, b, "1", "2", "3", "last")
	must(t, b.compactIfDue(time.Now().Add(25*time.Hour)))
	expect(t, b, "3", "last")
}

func TestACrashDuringCompactionLosesNothing(t *testing.T) {
	dir, crashed := t.TempDir(), t.TempDir()
	b := filled(t, dir)
	must(t, b.prepareUndo())
	b.cluster.Compact()

	// The copy is what a crash leaves: the old files deleted, and the new not yet written.
	must(t, os.CopyFS(crashed, os.DirFS(dir)))
	segments, err := filepath.Glob(filepath.Join(crashed, "log", "*", "*", "*.dat"))
	if err != nil || len(segments) != 1 {
		t.Fatalf("found the segments %q, %v", segments, err)
	}
	must(t, os.Remove(segments[0]))

	recovered, _ := start(t, crashed)
	expect(t, recovered, "1", "2", "3", "last")
}
