//go:build clients

// Package clients runs other people's producers against Apache Kafka, which Tideline reaches
// over TLS with a login and no more rights than the manual lists. make test-clients runs it.
package clients

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/api/admin"
	"github.com/tideline-feed/tideline/internal/testbed"
)

const key = "the-api-key-of-these-tests"

// A securedKafka is a Kafka with three listeners: an open one for the producers, and two for Tideline.
type securedKafka struct {
	t         *testing.T
	binary    string
	authority *testbed.Authority
	// The addresses of the listeners. One takes anybody, one a client's certificate, and one a password.
	open   string
	mutual string
	login  string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func get[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func startSecuredKafka(t *testing.T) *securedKafka {
	dir := t.TempDir()
	k := &securedKafka{
		t:         t,
		binary:    get(testbed.Build(dir)),
		authority: get(testbed.NewAuthority(dir)),
		mutual:    get(testbed.FreeAddress()),
		login:     get(testbed.FreeAddress()),
	}
	kafka := get(testbed.StartKafka(os.Getenv("TEST_KAFKA_JARS"), dir, 1, k.settings()...))
	t.Cleanup(kafka.Stop)
	k.open = kafka.Addresses[0]
	k.addUser()
	return k
}

func (k *securedKafka) settings() []string {
	loginModule := func(mechanism, module string) string {
		const layout = "listener.name.sasl_ssl.%s.sasl.jaas.config=org.apache.kafka.common.security.%s;"
		return fmt.Sprintf(layout, mechanism, module)
	}
	return []string{
		fmt.Sprintf("listeners=$LISTENERS,SSL://%s,SASL_SSL://%s", k.mutual, k.login),
		"listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL",
		"ssl.keystore.type=PEM",
		"ssl.keystore.location=" + get(k.authority.Issue("kafka", true)),
		"ssl.truststore.type=PEM",
		"ssl.truststore.location=" + k.authority.File,
		"listener.name.ssl.ssl.client.auth=required",
		"ssl.principal.mapping.rules=RULE:^CN=(.*)$/$1/",
		"sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
		loginModule("plain", `plain.PlainLoginModule required user_tideline="password"`),
		loginModule("scram-sha-256", "scram.ScramLoginModule required"),
		loginModule("scram-sha-512", "scram.ScramLoginModule required"),
		"authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
		"super.users=User:ANONYMOUS",
	}
}

// addUser gives Tideline a login, a team's topic to read, and the rights that the manual lists.
func (k *securedKafka) addUser() {
	ctx := k.t.Context()
	operator := kadm.NewClient(get(kgo.NewClient(kgo.SeedBrokers(k.open))))
	defer operator.Close()
	for _, mechanism := range []kadm.ScramMechanism{kadm.ScramSha256, kadm.ScramSha512} {
		login := kadm.UpsertSCRAM{User: "tideline", Mechanism: mechanism, Iterations: 4096, Password: "password"}
		altered := get(operator.AlterUserSCRAMs(ctx, nil, []kadm.UpsertSCRAM{login}))
		must(k.t, altered.Error())
	}
	get(operator.CreateTopic(ctx, 1, 1, nil, "pageviews"))
	for _, acl := range []*kadm.ACLBuilder{
		kadm.NewACLs().Topics("tideline.").Operations(kadm.OpCreate, kadm.OpRead, kadm.OpWrite, kadm.OpDescribeConfigs),
		kadm.NewACLs().Topics("tideline.latency.joins").Operations(kadm.OpDelete),
		kadm.NewACLs().Groups("tideline.").Operations(kadm.OpRead),
		kadm.NewACLs().Topics("pageviews").Operations(kadm.OpRead),
	} {
		acl.Allow("User:tideline").ResourcePatternType(kadm.ACLPatternPrefixed)
		for _, created := range get(operator.CreateACLs(ctx, acl)) {
			must(k.t, created.Err)
		}
	}
}

func (k *securedKafka) serve(flags ...string) (*testbed.Server, error) {
	flags = append(flags,
		"--data="+k.t.TempDir(),
		"--kafka-ca="+k.authority.File,
		"--api-keys=admin:"+key,
		"--cluster-key=the-key-of-the-cluster")
	server, err := testbed.Serve(k.binary, "serve", flags...)
	if err != nil {
		return nil, err
	}
	server.Token = key
	k.t.Cleanup(server.Kill)
	return server, nil
}

// serveWithLogin starts a node that logs in to Kafka with a password.
func (k *securedKafka) serveWithLogin(mechanism, password string, flags ...string) (*testbed.Server, error) {
	login := []string{"--kafka-user=tideline", "--kafka-password=" + password, "--kafka-sasl=" + mechanism}
	return k.serve(slices.Concat([]string{"--kafka=" + k.login}, login, flags)...)
}

// run runs a program in the checkout, and returns what it printed.
func run(t *testing.T, stdin, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir = testbed.Root()
	cmd.Stdin = strings.NewReader(stdin)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, &stderr)
	}
	return string(out)
}

func TestRealProducersOnASecuredKafka(t *testing.T) {
	k := startSecuredKafka(t)
	_, err := k.serveWithLogin("plain", "wrong", "--roles=broker")
	if err == nil || !strings.Contains(err.Error(), "check --kafka-user, --kafka-password") {
		t.Errorf("a wrong password gives %v", err)
	}

	const source = `--sources=[{topic: pageviews, into: activities, fields: {actor: user, id: page, time: at}}]`
	certificate := get(k.authority.Issue("tideline", false))
	front := get(k.serveWithLogin("plain", "password", "--roles=broker,frontend"))
	nodes := []*testbed.Server{
		front,
		get(k.serveWithLogin("scram-sha-256", "password", "--roles=partitioner", source)),
		get(k.serveWithLogin("scram-sha-512", "password", "--roles=dispatcher,presence,latency")),
		get(k.serve("--kafka="+k.mutual, "--kafka-cert="+certificate, "--kafka-key="+certificate, "--roles=indexer")),
	}
	for _, node := range nodes {
		must(t, node.AwaitReady())
	}

	runProducers(t, k.open, front.URL)
	must(t, front.Client().Sync(t.Context()))
	checkActivities(t, front.Client())
	checkDeadLetters(t, front.Client())

	for _, node := range slices.Backward(nodes) {
		must(t, node.Stop())
		if strings.Contains(node.Output(), "AUTHORIZATION") {
			t.Errorf("a right is missing:\n%s", node.Output())
		}
	}
}

func runProducers(t *testing.T, kafka, registry string) {
	for i, codec := range []string{"none", "gzip", "snappy", "lz4", "zstd"} {
		// librdkafka compresses only what that makes smaller.
		value := fmt.Sprintf(`{"actor":"kcat","id":%q,"time":%d%s}`, codec, 9-i, strings.Repeat(" ", 500))
		run(t, value, "kcat", "-P", "-b", kafka, "-t", "tideline.activities", "-X", "compression.codec="+codec)
	}
	run(t, `{"user":"reader","page":"home","at":1}`, "kcat", "-P", "-b", kafka, "-t", "pageviews")
	python := filepath.Join(testbed.Root(), ".cache/python/bin/python")
	withKey := strings.Replace(registry, "://", "://anybody:"+key+"@", 1)
	run(t, "", python, "examples/python/produce.py", kafka, withKey)
	run(t, "", "java", "-cp", ".cache/java/*", "examples/java/Produce.java", kafka, "schemas/activity.avsc")
	if out := run(t, "", python, "test/clients/edges.py", kafka, registry, key); out != "refused 409\n" {
		t.Errorf("a schema that is not compatible gives %q", out)
	}
}

func checkActivities(t *testing.T, c *client.Client) {
	var got []string
	for _, actor := range []string{"kcat", "reader", "ann", "edge"} {
		for item, err := range c.Feed(t.Context(), client.Query{Entities: []string{actor}}) {
			must(t, err)
			if actor == "edge" {
				item.ID += " " + item.Time.Format(time.RFC3339Nano)
			}
			got = append(got, strings.TrimSpace(item.ID+" "+string(item.Attrs)))
		}
	}
	want := []string{
		"none", "gzip", "snappy", "lz4", "zstd",
		"home",
		`2 {"text":"Hello from Java"}`,
		`1 {"text":"Hello from Python"}`,
		`9223372036854775807 1970-01-01T00:00:00.004Z {"born":"0001-01-01T00:00:00Z","place":{"city":"Oslo"}}`,
		`1 1969-12-31T23:59:58.5Z {"note":"plain"}`,
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("the activities (-want +got):\n%s", diff)
	}
}

func checkDeadLetters(t *testing.T, c *client.Client) {
	var page admin.DeadLetters
	must(t, c.Do(t.Context(), http.MethodGet, "/v1/admin/deadletters", nil, &page))
	var got []string
	for _, deadLetter := range page.Items {
		got = append(got, deadLetter.Reason)
	}
	slices.Sort(got)
	want := []string{
		"malformed Avro: a length of -3 with 0 bytes left",
		"malformed Avro: a length of 2199023255551 with 0 bytes left",
		`time: "0001-01-01T00:00:00Z" is before the year 1700`,
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("the dead letters (-want +got):\n%s", diff)
	}
}
