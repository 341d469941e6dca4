// Package docker tests the Dockerfile and docker-compose.yml. make test-docker runs it.
package docker

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/testbed"
	"github.com/tideline-feed/tideline/schemas"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func freePort(t *testing.T) string {
	address, err := testbed.FreeAddress()
	must(t, err)
	_, port, err := net.SplitHostPort(address)
	must(t, err)
	return port
}

type project struct {
	*testing.T
	client.Client
}

func (p *project) try(args ...string) (string, error) {
	command := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		command = []string{"docker-compose"}
	}
	cmd := exec.Command(command[0], slices.Concat(command[1:], []string{"--project-name", fmt.Sprint("tideline-test-", os.Getpid())}, args)...)
	var stderr strings.Builder
	cmd.Dir = testbed.Root()
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("compose %v: %w\n%s%s", args, err, out[max(len(out)-3000, 0):], &stderr)
	}
	return string(out), err
}

func (p *project) compose(args ...string) string {
	p.Helper()
	out, err := p.try(args...)
	must(p.T, err)
	return out
}

// awaitRanges waits until the live index nodes serve exactly these, each as "set=ranges".
func (p *project) awaitRanges(want ...string) {
	p.Helper()
	must(p.T, testbed.Eventually(func() error {
		var status struct {
			Nodes []struct {
				Silent bool
				Index  *struct {
					ReplicaSet string `json:"replica_set"`
					Serving    string
				}
			}
		}
		err := p.Do(p.Context(), "GET", "/v1/status", nil, &status)
		var got []string
		for _, n := range status.Nodes {
			if n.Index != nil && !n.Silent {
				got = append(got, n.Index.ReplicaSet+"="+n.Index.Serving)
			}
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			return cmp.Or(err, fmt.Errorf("the nodes serve %v, want %v", got, want))
		}
		return nil
	}))
}

// posts is how many activities the test writes, all for one viewer.
const posts = 50

func (p *project) expectFeed() {
	p.Helper()
	page, err := p.Page(p.Context(), client.Query{Viewer: "viewer", Limit: 200})
	must(p.T, err)
	if len(page.Items) != posts || page.Partial {
		p.Fatalf("got %d items, partial: %v", len(page.Items), page.Partial)
	}
}

// expectPipelines takes one event through each of the frontend, presence, the dispatcher and latency.
func (p *project) expectPipelines(ctx context.Context) {
	frontend := client.Client{URL: "http://127.0.0.1:" + os.Getenv("TIDELINE_STREAM_PORT")}
	for m, err := range frontend.Stream(ctx, client.Subscription{Topics: []string{"presence:ann"}, Member: "ann"}) {
		must(p.T, err)
		if strings.Contains(string(m.Data), `"online":true`) {
			break
		}
	}
	must(p.T, p.Do(ctx, "POST", "/v1/tracking", []byte(`[{"flow":"f","key":"k","stage":"start"},{"flow":"f","key":"k","stage":"end"}]`), nil))
	must(p.T, testbed.Eventually(func() error {
		var report struct{ Count int }
		if err := p.Do(ctx, "GET", "/v1/latency/f", nil, &report); report.Count != 1 {
			return cmp.Or(err, fmt.Errorf("the count is %d", report.Count))
		}
		return nil
	}))
}

func TestComposeServesScalesAndKeepsItsData(t *testing.T) {
	t.Setenv("TIDELINE_PORT", freePort(t))
	t.Setenv("TIDELINE_STREAM_PORT", freePort(t))
	t.Setenv("KAFKA_PORT", freePort(t))
	p := &project{t, client.Client{URL: "http://127.0.0.1:" + os.Getenv("TIDELINE_PORT")}}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(p.try("logs", "--tail", "15"))
		}
		p.compose("down", "--volumes", "--timeout", "1", "--rmi", "local")
	})
	p.compose("up", "--detach", "--build")
	p.awaitRanges("a=0-719", "b=0-719")
	if id := p.compose("exec", "-T", "broker", "sh", "-c", "id -u; tideline --version"); !strings.HasPrefix(id, "8720\n") || !strings.Contains(id, "rocksdb") {
		t.Errorf("the image runs as and with: %s", id)
	}
	must(t, testbed.Eventually(func() error {
		if lines := p.compose("ps"); strings.Count(lines, "(healthy)") != len(strings.Fields(p.compose("config", "--services"))) {
			return fmt.Errorf("not all are healthy:\n%s", lines)
		}
		return nil
	}))

	producer, err := kgo.NewClient(kgo.SeedBrokers("127.0.0.1:"+os.Getenv("KAFKA_PORT")), kgo.DefaultProduceTopic("tideline.activities"))
	must(t, err)
	defer producer.Close()
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Patience)
	defer cancel()
	for i := range posts {
		actor := fmt.Sprint("member:", i)
		value, _ := json.Marshal(schemas.Activity{Actor: actor})
		must(t, cmp.Or(producer.ProduceSync(ctx, kgo.SliceRecord(value)).FirstErr(), p.PostFollows(ctx, schemas.Follow{Follower: "viewer", Entity: actor})))
	}
	must(t, p.Sync(ctx))
	p.expectFeed()
	p.expectPipelines(ctx)
	p.compose("exec", "-T", "broker", "tideline", "admin", "backup")

	p.compose("up", "--detach", "--no-recreate", "--scale", "indexer-a=3")
	p.awaitRanges("a=0-239", "a=240-479", "a=480-719", "b=0-719")
	p.compose("stop", "indexer-b")
	p.expectFeed()
	p.compose("up", "--detach", "--no-recreate", "--scale", "indexer-a=2", "indexer-a")
	p.expectFeed()
	p.awaitRanges("a=0-359", "a=360-719")

	p.compose("down", "--timeout", "1")
	p.compose("up", "--detach")
	p.awaitRanges("a=0-719", "b=0-719")
	p.expectFeed()
}
