// Package compatibility opens what earlier releases have stored.
//
// Each archive in testdata has a data folder and a backup, as one release wrote them with one engine.
// They are never changed. When a format's version rises, -write NAME adds one for this build's engine.
package compatibility

import (
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/indexer"
	"github.com/tideline-feed/tideline/internal/testbed"
)

var write = flag.String("write", "", "add an archive of this `name`, such as format-2")

// A folder has the contents of one archive, and the server that was last started on them.
type folder struct {
	*testing.T
	*testbed.Server
	binary string
	dir    string
}

func (f *folder) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *folder) run(program string, args ...string) {
	f.Helper()
	if out, err := exec.CommandContext(f.Context(), program, args...).CombinedOutput(); err != nil {
		f.Fatalf("%s: %v\n%s", program, err, out)
	}
}

func (f *folder) start(flags ...string) {
	f.Helper()
	var err error
	flags = append(flags, "--data="+filepath.Join(f.dir, "data"), "--blob-size=200", "--backup-every=0")
	f.Server, err = testbed.Serve(f.binary, "serve", flags...)
	f.must(err)
	f.Cleanup(f.Kill)
	f.must(f.AwaitReady())
}

func (f *folder) backups() string { return "--backup=" + filepath.Join(f.dir, "backups") }

func (f *folder) call(method, path, body string) string {
	f.Helper()
	var answer strings.Builder
	f.must(f.Client().Do(f.Context(), method, path, []byte(body), &answer))
	return answer.String()
}

func (f *folder) await(path, want string) {
	f.Helper()
	f.must(f.Await(func() error {
		if got := f.call(http.MethodGet, path, ""); !strings.Contains(got, want) {
			return fmt.Errorf("%s gives %s, want %s", path, got, want)
		}
		return nil
	}))
}

func (f *folder) post(path string, lines ...string) {
	f.Helper()
	f.call(http.MethodPost, path+"?wait=true", strings.Join(lines, "\n"))
}

// fillFeed stores every kind of the feed's records. The second backup has only differences from the first.
func (f *folder) fillFeed() {
	backUp := func() { f.call(http.MethodPost, "/v1/admin/nodes/"+f.Node+"/backup", "") }
	f.post("/v1/follows",
		`{"follower":"bob","entity":"ann"}`,
		`{"follower":"bob","entity":"firm"}`,
		`{"follower":"bob","entity":"dan"}`,
		`{"follower":"bob","entity":"eve"}`,
		`{"follower":"eve","entity":"bob","relation":"block"}`)
	for i := range 30 {
		f.post("/v1/activities", fmt.Sprintf(`{"actor":"ann","id":%d,"time":%[1]d,"verb":"note"}`, i))
	}
	f.post("/v1/activities",
		`{"actor":"ann","id":"edited","time":50}`,
		`{"actor":"ann","id":"gone","about":"firm"}`,
		`{"actor":"dan","id":"1"}`,
		`{"actor":"eve","id":"1"}`,
		`{"actor":"cat","id":"full","time":70,"verb":"share","object":"o","about":"firm","countries":["DE"],`+
			`"attrs":{"text":"Zoë","n":[1.5]}}`)
	backUp()
	f.post("/v1/activities",
		`{"actor":"ann","id":"edited","time":60,"visibility":"followers"}`,
		`{"actor":"ann","id":"gone","deleted":true}`)
	f.post("/v1/follows", `{"follower":"bob","entity":"dan","deleted":true}`)
	f.post("/v1/features",
		`{"entity":"cat","id":"full","values":{"likes":3}}`,
		`{"entity":"ann","values":{"quality":10}}`)
	backUp()
}

// fillRest stores a document of every kind, a schema, and something of each pipeline.
func (f *folder) fillRest() {
	const model = "features: [{name: likes, expr: features.likes, weight: 1}, " +
		"{name: quality, expr: entity_features.quality, weight: 1}]"
	f.call(http.MethodPut, "/v1/models/kept", model)
	f.call(http.MethodPut, "/v1/experiments/all", "arms: [{model: kept, weight: 1}]")
	f.call(http.MethodPut, "/v1/flows/push", "timeout: 1m")
	const schema = `{"type":"record","name":"P","fields":[{"name":"actor","type":"string"}]}`
	f.call(http.MethodPost, "/subjects/posts/versions", fmt.Sprintf(`{"schema":%q}`, schema))
	f.call(http.MethodPut, "/v1/presence/ann/hidden", "")
	f.post("/v1/heartbeats", `{"member":"bob"}`)
	f.post("/v1/tracking", `{"flow":"push","key":1,"stage":"start"}`, `{"flow":"push","key":1,"stage":"end"}`)
	f.await("/v1/presence?member=bob", `"online":true`)
	f.await("/v1/latency/push", `"count":1`)
}

// checkFeed holds for as long as the data is kept. Presence and latency are forgotten in time, by design.
func (f *folder) checkFeed() {
	f.Helper()
	f.call(http.MethodPost, "/v1/activities?wait=true", `{"actor":"ann","id":"gone"}`)
	var got []string
	query := client.Query{Viewer: "bob", Country: "DE", Until: time.Unix(100, 0)}
	for item, err := range f.Client().Feed(f.Context(), query) {
		f.must(err)
		got = append(got, fmt.Sprintf("%s %s %s %d %v %s%v%s",
			item.Actor, item.ID, item.Verb, item.Time.Unix(), *item.Score, item.Object, item.About, item.Attrs))
	}
	want := []string{"ann edited post 60 10 []"}
	for i := 29; i >= 0; i-- {
		want = append(want, fmt.Sprintf("ann %d note %[1]d 10 []", i))
	}
	if diff := cmp.Diff(append(want, `cat full share 70 3 o[firm]{"n":[1.5],"text":"Zoë"}`), got); diff != "" {
		f.Errorf("(-want +got):\n%s", diff)
	}
	f.await("/v1/feeds/bob?model=newest&since=100", `"items":[]`)
}

// checkPipelines gives them new work, which they can do only if they have read what they had stored.
func (f *folder) checkPipelines() {
	f.await("/v1/flows/push", `"timeout":"1m0s"`)
	producer, err := kgo.NewClient(kgo.SeedBrokers(f.Kafka))
	f.must(err)
	defer producer.Close()
	// This is Avro of the schema with the id 1, which the registry must have kept.
	framed := &kgo.Record{Topic: "tideline.activities", Value: []byte("\x00\x00\x00\x00\x01\x06zed")}
	f.must(producer.ProduceSync(f.Context(), framed).FirstErr())
	f.await("/v1/timelines/zed", `"actor":"zed"`)
	f.call(http.MethodPost, "/v1/heartbeats", `{"member":"bob"}`)
	f.await("/v1/presence?member=bob", `"online":true`)
	f.call(http.MethodPost, "/v1/tracking",
		`[{"flow":"new","key":1,"stage":"start"},{"flow":"new","key":1,"stage":"end"}]`)
	f.await("/v1/latency/new", `"count":1`)
}

// checkRebuild removes the index, and checks the one that the node makes from Kafka, with or without the backup.
func (f *folder) checkRebuild(fromBackup bool) {
	f.must(os.RemoveAll(filepath.Join(f.dir, "data", "index")))
	if fromBackup {
		f.start(f.backups())
	} else {
		f.start()
	}
	f.checkFeed()
	restored, err := f.Metric("tideline_index_partition_moves_total", `move="restored"`)
	f.must(err)
	if (restored > 0) != fromBackup {
		f.Errorf("%v partitions came from the backup, want some: %v", restored, fromBackup)
	}
	f.must(f.Stop())
}

func (f *folder) writeArchive(name string) {
	f.start(f.backups())
	f.fillFeed()
	f.fillRest()
	f.must(f.Stop())
	archive := fmt.Sprintf("testdata/%s.%s.tar.gz", name, indexer.Engine)
	// The engine's own log names the machine.
	f.run("tar", "-C", f.dir, "--exclude=LOG*", "--owner=0", "--group=0", "-czf", archive, "data", "backups")
}

func TestWhatWasStoredOpensWhole(t *testing.T) {
	binary, err := testbed.Build(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	if *write != "" {
		f := &folder{T: t, binary: binary, dir: t.TempDir()}
		f.writeArchive(*write)
	}
	archives, _ := filepath.Glob("testdata/*.tar.gz")
	if len(archives) == 0 {
		t.Fatal("there is no archive")
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			f := &folder{T: t, binary: binary, dir: t.TempDir()}
			f.run("tar", "-C", f.dir, "-xzf", archive)
			// An index is its engine's own. Backups and topics are not.
			if strings.Contains(archive, indexer.Engine) {
				f.start()
				f.checkFeed()
				f.checkPipelines()
				f.must(f.Stop())
			}
			f.checkRebuild(true)
			f.checkRebuild(false)
		})
	}
}
