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

// A site is a Kafka with three listeners: one that is open, for the producers, and two for Tideline.
type site struct {
	*testing.T
	binary, certificate string
	authority           *testbed.Authority
	open, mutual, login string
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func get[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func startSite(t *testing.T) *site {
	dir := t.TempDir()
	s := &site{T: t, binary: get(testbed.Build(dir)), authority: get(testbed.NewAuthority(dir)), mutual: get(testbed.FreeAddress()), login: get(testbed.FreeAddress())}
	s.certificate = get(s.authority.Issue("tideline", false))
	kafka := get(testbed.StartKafka(os.Getenv("TEST_KAFKA_JARS"), dir, 1,
		fmt.Sprintf("listeners=$LISTENERS,SSL://%s,SASL_SSL://%s", s.mutual, s.login),
		"listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL",
		"ssl.keystore.type=PEM", "ssl.keystore.location="+get(s.authority.Issue("kafka", true)), "ssl.truststore.type=PEM", "ssl.truststore.location="+s.authority.File,
		"listener.name.ssl.ssl.client.auth=required", "ssl.principal.mapping.rules=RULE:^CN=(.*)$/$1/",
		"sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
		`listener.name.sasl_ssl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_tideline="password";`,
		"listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;",
		"listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;",
		"authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer", "super.users=User:ANONYMOUS"))
	t.Cleanup(kafka.Stop)
	s.open = kafka.Addresses[0]

	operator := kadm.NewClient(get(kgo.NewClient(kgo.SeedBrokers(s.open))))
	defer operator.Close()
	for _, mechanism := range []kadm.ScramMechanism{kadm.ScramSha256, kadm.ScramSha512} {
		s.must(get(operator.AlterUserSCRAMs(t.Context(), nil, []kadm.UpsertSCRAM{{User: "tideline", Mechanism: mechanism, Iterations: 4096, Password: "password"}})).Error())
	}
	get(operator.CreateTopic(t.Context(), 1, 1, nil, "pageviews"))
	for _, acl := range []*kadm.ACLBuilder{
		kadm.NewACLs().Topics("tideline.").Operations(kadm.OpCreate, kadm.OpRead, kadm.OpWrite, kadm.OpDescribeConfigs),
		kadm.NewACLs().Topics("tideline.latency.joins").Operations(kadm.OpDelete),
		kadm.NewACLs().Groups("tideline.").Operations(kadm.OpRead),
		kadm.NewACLs().Topics("pageviews").Operations(kadm.OpRead),
	} {
		for _, created := range get(operator.CreateACLs(t.Context(), acl.Allow("User:tideline").ResourcePatternType(kadm.ACLPatternPrefixed))) {
			s.must(created.Err)
		}
	}
	return s
}

func (s *site) serve(flags ...string) (*testbed.Server, error) {
	server, err := testbed.Serve(s.binary, "serve", append(flags, "--data="+s.TempDir(), "--kafka-ca="+s.authority.File,
		"--api-keys=admin:"+key, "--cluster-key=the-key-of-the-cluster")...)
	if err == nil {
		server.Token = key
		s.Cleanup(server.Kill)
	}
	return server, err
}

func (s *site) run(stdin, program string, args ...string) string {
	s.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(s.Context(), program, args...)
	cmd.Dir = testbed.Root()
	cmd.Stdin = strings.NewReader(stdin)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		s.Fatalf("%s %q: %v\n%s", program, args, err, &stderr)
	}
	return string(out)
}

func TestRealProducersOnASecuredKafka(t *testing.T) {
	s := startSite(t)
	as := func(mechanism, password, roles string) []string {
		return []string{"--kafka=" + s.login, "--kafka-user=tideline", "--kafka-password=" + password, "--kafka-sasl=" + mechanism, "--roles=" + roles}
	}
	if _, err := s.serve(as("plain", "wrong", "broker")...); err == nil || !strings.Contains(err.Error(), "check --kafka-user, --kafka-password") {
		t.Errorf("a wrong password gives %v", err)
	}
	front := get(s.serve(as("plain", "password", "broker,frontend")...))
	nodes := []*testbed.Server{
		front,
		get(s.serve(append(as("scram-sha-256", "password", "partitioner"), `--sources=[{topic: pageviews, into: activities, fields: {actor: user, id: page, time: at}}]`)...)),
		get(s.serve(as("scram-sha-512", "password", "dispatcher,presence,latency")...)),
		get(s.serve("--kafka="+s.mutual, "--kafka-cert="+s.certificate, "--kafka-key="+s.certificate, "--roles=indexer")),
	}
	for _, node := range nodes {
		s.must(node.AwaitReady())
	}

	for i, codec := range []string{"none", "gzip", "snappy", "lz4", "zstd"} {
		// librdkafka compresses only what that makes smaller.
		value := fmt.Sprintf(`{"actor":"kcat","id":%q,"time":%d%s}`, codec, 9-i, strings.Repeat(" ", 500))
		s.run(value, "kcat", "-P", "-b", s.open, "-t", "tideline.activities", "-X", "compression.codec="+codec)
	}
	s.run(`{"user":"reader","page":"home","at":1}`, "kcat", "-P", "-b", s.open, "-t", "pageviews")
	python := filepath.Join(testbed.Root(), ".cache/python/bin/python")
	withKey := strings.Replace(front.URL, "://", "://anybody:"+key+"@", 1)
	s.run("", python, "examples/python/produce.py", s.open, withKey)
	s.run("", "java", "-cp", ".cache/java/*", "examples/java/Produce.java", s.open, "schemas/activity.avsc")
	if out := s.run("", python, "test/clients/edges.py", s.open, front.URL, key); out != "refused 409\n" {
		t.Errorf("a schema that is not compatible gives %q", out)
	}

	c := front.Client()
	s.must(c.Sync(t.Context()))
	var got []string
	for _, actor := range []string{"kcat", "reader", "ann", "edge"} {
		for item, err := range c.Feed(t.Context(), client.Query{Entities: []string{actor}}) {
			s.must(err)
			if actor == "edge" {
				item.ID += " " + item.Time.Format(time.RFC3339Nano)
			}
			got = append(got, strings.TrimSpace(item.ID+" "+string(item.Attrs)))
		}
	}
	var letters admin.DeadLetters
	s.must(c.Do(t.Context(), http.MethodGet, "/v1/admin/deadletters", nil, &letters))
	var reasons []string
	for _, letter := range letters.Letters {
		reasons = append(reasons, letter.Reason)
	}
	if diff := cmp.Diff([]string{
		"none", "gzip", "snappy", "lz4", "zstd", "home", `2 {"text":"Hello from Java"}`, `1 {"text":"Hello from Python"}`,
		`9223372036854775807 1970-01-01T00:00:00.004Z {"born":"0001-01-01T00:00:00Z","place":{"city":"Oslo"}}`,
		`1 1969-12-31T23:59:58.5Z {"note":"plain"}`,
		"malformed Avro: a length of -3 with 0 bytes left", "malformed Avro: a length of 2199023255551 with 0 bytes left",
		`time: "0001-01-01T00:00:00Z" is before the year 1700`,
	}, append(got, slices.Sorted(slices.Values(reasons))...)); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	for _, node := range slices.Backward(nodes) {
		s.must(node.Stop())
		if strings.Contains(node.Output(), "AUTHORIZATION") {
			t.Errorf("a right is missing:\n%s", node.Output())
		}
	}
}
