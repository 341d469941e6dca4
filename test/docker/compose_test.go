// Package docker tests the Dockerfile and docker-compose.yml. make test-docker runs it.
package docker

import (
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

// A project is the containers of docker-compose.yml, and a client of their broker.
type project struct {
	*testing.T
	client.Client
}

// try runs a command of Compose, which is a plugin of docker or a program of its own.
func (p *project) try(args ...string) (string, error) {
	command := []string{"docker", "compose"}
	if err := exec.Command("docker", "compose", "version").Run(); err != nil {
		command = []string{"docker-compose"}
	}
	command = append(command, "--project-name", fmt.Sprint("tideline-test-", os.Getpid()))
	command = append(command, args...)
	cmd := exec.Command(command[0], command[1:]...)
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
		if err := p.Do(p.Context(), "GET", "/v1/status", nil, &status); err != nil {
			return err
		}
		var got []string
		for _, n := range status.Nodes {
			if n.Index != nil && !n.Silent {
				got = append(got, n.Index.ReplicaSet+"="+n.Index.Serving)
			}
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			return fmt.Errorf("the nodes serve %v, want %v", got, want)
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
	const pair = `[{"flow":"f","key":"k","stage":"start"},{"flow":"f","key":"k","stage":"end"}]`
	must(p.T, p.Do(ctx, "POST", "/v1/tracking", []byte(pair), nil))
	must(p.T, testbed.Eventually(func() error {
		var report struct{ Count int }
		if err := p.Do(ctx, "GET", "/v1/latency/f", nil, &report); err != nil {
			return err
		}
		if report.Count != 1 {
			return fmt.Errorf("the count is %d", report.Count)
		}
		return nil
	}))
}

// awaitHealthy waits until the health check of every service passes.
func (p *project) awaitHealthy() {
	services := strings.Fields(p.compose("config", "--services"))
	must(p.T, testbed.Eventually(func() error {
		if lines := p.compose("ps"); strings.Count(lines, "(healthy)") != len(services) {
			return fmt.Errorf("not all are healthy:\n%s", lines)
		}
		return nil
	}))
}

// fillFeed writes the activities to Kafka's published port, and the follows over HTTP.
func (p *project) fillFeed(ctx context.Context) {
	kafka := "127.0.0.1:" + os.Getenv("KAFKA_PORT")
	producer, err := kgo.NewClient(kgo.SeedBrokers(kafka), kgo.DefaultProduceTopic("tideline.activities"))
	must(p.T, err)
	defer producer.Close()
	for i := range posts {
		actor := fmt.Sprint("member:", i)
		value, err := json.Marshal(schemas.Activity{Actor: actor})
		must(p.T, err)
		must(p.T, producer.ProduceSync(ctx, kgo.SliceRecord(value)).FirstErr())
		must(p.T, p.PostFollows(ctx, schemas.Follow{Follower: "viewer", Entity: actor}))
	}
	must(p.T, p.Sync(ctx))
}

func TestComposeServesScalesAndKeepsItsData(t *testing.T) {
	t.Setenv("TIDELINE_PORT", freePort(t))
	t.Setenv("TIDELINE_STREAM_PORT", freePort(t))
	t.Setenv("KAFKA_PORT", freePort(t))
	p := &project{T: t, Client: client.Client{URL: "http://127.0.0.1:" + os.Getenv("TIDELINE_PORT")}}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(p.try("logs", "--tail", "15"))
		}
		p.compose("down", "--volumes", "--timeout", "1", "--rmi", "local")
	})
	p.compose("up", "--detach", "--build")
	p.awaitRanges("a=0-719", "b=0-719")
	identity := p.compose("exec", "-T", "broker", "sh", "-c", "id -u; tideline --version")
	if !strings.HasPrefix(identity, "8720\n") || !strings.Contains(identity, "rocksdb") {
		t.Errorf("the image runs as and with: %s", identity)
	}
	p.awaitHealthy()

	ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
	defer cancel()
	p.fillFeed(ctx)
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
