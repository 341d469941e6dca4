package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/twmb/avro"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"
	"golang.org/x/sync/errgroup"

	"github.com/tideline-feed/tideline/internal/testbed"
)

func recordSchema(name string, fields ...string) string {
	return fmt.Sprintf(`{"type":"record","name":%q,"fields":[%s]}`, name, strings.Join(fields, ","))
}

func field(name, schema string) string { return fmt.Sprintf(`{"name":%q,"type":%s}`, name, schema) }

// framed returns a record in Confluent's wire format. The last schema is its own.
func framed(t *testing.T, id int, value any, schemas ...string) *kgo.Record {
	var cache avro.SchemaCache
	var schema *avro.Schema
	var err error
	for _, text := range schemas {
		schema, err = cache.Parse(text)
		must(t, err)
	}
	encoded, err := schema.AppendEncode(header(id), value)
	must(t, err)
	return &kgo.Record{Value: encoded}
}

// header returns the start of a record in Confluent's wire format.
func header(id int) []byte { return []byte{0, 0, 0, byte(id >> 8), byte(id)} }

var (
	placeSchema = recordSchema("Place", field("city", `"string"`))
	postSchema  = recordSchema("Post",
		field("actor", `"long"`), field("id", `"bytes"`), field("place", `["null","Place"]`))
	postRefers = []sr.SchemaReference{{Name: "Place", Subject: "place", Version: 1}}
)

func post(id string) map[string]any {
	return map[string]any{"actor": 4711, "id": []byte(id), "place": map[string]any{"city": "Oslo"}}
}

func TestSchemasAreRegisteredWithAnyNodeAndOutliveIt(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	nodes := []*server{s, s.add("other", "--roles=partitioner")}
	registry := func(n *server) *sr.Client {
		c, err := sr.NewClient(sr.URLs(n.URL), sr.HTTPClient(n.HTTP))
		must(t, err)
		return c
	}
	register := func(n *server, subject, text string, references ...sr.SchemaReference) (int, error) {
		schema := sr.Schema{Schema: text, References: references}
		return registry(n).RegisterSchema(t.Context(), subject, schema, -1, -1)
	}
	_, err := register(s, "place", placeSchema)
	must(t, err)
	id, err := register(nodes[1], "posts-value", postSchema, postRefers...)
	must(t, err)
	again, err := register(s, "another-subject", strings.ReplaceAll(postSchema, ",", " , "), postRefers...)
	must(t, err)
	equal(t, id, again)

	t.Log("Versions that race get a number and an id each.")
	var racing errgroup.Group
	for i := range 8 {
		racing.Go(func() error {
			schema := recordSchema("R", fmt.Sprintf(`{"name":"f%d","type":"int","default":0}`, i))
			_, err := register(nodes[i%2], "race", schema)
			return err
		})
	}
	must(t, racing.Wait())
	equal(t, "[1,2,3,4,5,6,7,8]\n", s.get("/subjects/race/versions"))

	breaking := fmt.Sprintf(`{"schema":%q}`, recordSchema("Place", field("zip", `"int"`)))
	contains(t, s.call(http.StatusConflict, "POST", "/subjects/place/versions", breaking), `"error_code":409`, "zip")
	verdict := s.call(http.StatusOK, "POST", "/compatibility/subjects/place/versions/latest", breaking)
	contains(t, verdict, `"is_compatible":false`)
	contains(t, s.call(http.StatusNotFound, "POST", "/subjects/place", breaking), `"error_code":40403`)
	unresolved := fmt.Sprintf(`{"schema":%q}`, postSchema)
	refusal := s.call(http.StatusUnprocessableEntity, "POST", "/subjects/x/versions", unresolved)
	contains(t, refusal, `"error_code":42201`)
	nodes[1].call(http.StatusOK, "PUT", "/config/place", `{"compatibility":"NONE"}`)
	contains(t, s.call(http.StatusOK, "POST", "/subjects/place/versions", breaking), `"version":2,"id":11`)

	nodes[1].stop()
	s.Kill()
	s.start()
	latest, err := registry(s).SchemaByVersion(t.Context(), "posts-value", -1)
	must(t, err)
	equal(t, []any{id, postRefers}, []any{latest.ID, latest.References})
	contains(t, s.get("/config/place"), "NONE")
	contains(t, s.get("/subjects"), `"race"`)
	contains(t, s.get("/schemas/ids/1"), "city")

	own := recordSchema("Own", field("actor", `"string"`), field("id", `"string"`), field("time", `"long"`))
	_, err = register(s, "own", own)
	must(t, err)
	activity := map[string]any{"actor": "4711", "id": "single", "time": 1}
	single, err := avro.MustParse(own).AppendSingleObject(nil, activity)
	must(t, err)
	s.produce("activities",
		framed(t, id, post("framed"), placeSchema, postSchema),
		&kgo.Record{Value: single},
		&kgo.Record{Value: header(999)})
	s.expect("/v1/timelines/4711", "framed", "single")
	equal(t, `{"place":{"city":"Oslo"}}`, string(s.items("/v1/timelines/4711")[0].Attrs))
	contains(t, s.runAdmin("deadletters"), "no schema has the id 999")
}

func TestAnOutsideRegistryThatIsDownHoldsRecordsUpAndLosesNone(t *testing.T) {
	t.Parallel()
	fake := srfake.NewRegistry(srfake.WithAuth("Basic dXNlcjpwYXNz"))
	event := recordSchema("Event", field("topic", `"string"`), field("data", `["null","int"]`))
	fake.SeedSchema("place", 1, 1, sr.Schema{Schema: placeSchema})
	fake.SeedSchema("posts", 1, 2, sr.Schema{Schema: postSchema, References: postRefers})
	fake.SeedSchema("events", 1, 3, sr.Schema{Schema: event})
	fake.SeedSchema("json", 1, 4, sr.Schema{Schema: `{}`, Type: sr.TypeJSON})
	fake.SeedSchema("proto", 1, 5, sr.Schema{Schema: `syntax = "proto3";`, Type: sr.TypeProtobuf})
	var outage, calls atomic.Int64
	outage.Store(http.StatusNotFound) // As a proxy in front of it might say.
	front := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		if status := outage.Load(); status != 0 {
			w.WriteHeader(int(status))
			return
		}
		fake.Handler().ServeHTTP(w, r)
	}))
	authority, err := testbed.NewAuthority(t.TempDir())
	must(t, err)
	file, err := authority.Issue("registry", true)
	must(t, err)
	pair, err := tls.LoadX509KeyPair(file, file)
	must(t, err)
	front.TLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	front.StartTLS()
	t.Cleanup(front.Close)

	s := startServer(t,
		"--schema-registry="+front.URL,
		"--schema-registry-ca="+authority.File,
		"--schema-registry-user=user",
		"--schema-registry-password=pass")
	s.produceAll("activities",
		framed(t, 2, post("1"), placeSchema, postSchema),
		&kgo.Record{Value: append(header(4), `{"actor":4711,"id":"2","time":1}`...)},
		&kgo.Record{Value: header(5)},
		&kgo.Record{Value: header(6)})
	s.awaitMetric(1, "tideline_schema_registry_waiting")
	s.stop()
	outage.Store(http.StatusServiceUnavailable)
	s.start()
	l := s.listen(topics("t"))
	s.produceAll("events", framed(t, 3, map[string]any{"topic": "t", "data": 7}, event))
	s.awaitMetric(2, "tideline_schema_registry_waiting")
	outage.Store(0)
	l.expect("t 7")
	s.sync()
	s.expect("/v1/timelines/4711", "1", "2")
	equal(t, 2, len(s.consume("deadletters")))
	contains(t, s.runAdmin("deadletters"), "PROTOBUF", "schema 6: the registry says")

	before := calls.Load()
	s.produce("activities", framed(t, 2, post("3"), placeSchema, postSchema))
	equal(t, before, calls.Load())
	equal(t, 3, len(s.items("/v1/timelines/4711")))
}

func TestASourceMapsATeamsTopicAndWhatItRefusedIsReplayedElsewhere(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	config := func(actor string) string {
		return "--config=" + writeFile(t, "tideline.yaml", fmt.Sprintf(`
topic-prefix: %s
sources:
  - name: rated
    topic: %[1]sratings
    into: activities
    filter: record.stars >= 3
    fields: {actor: %s, id: rating, verb: '"rate"', attrs.stars: stars}
    tombstone: {actor: kafka.key.user, id: kafka.key.rating}
  - topic: %[1]srat*
    into: features
    fields: {entity: '"ann"', id: rating, values.stars: stars}`, s.prefix, actor))
	}
	s.start(config("user"))
	s.createTopic("ratings")
	s.produce("ratings",
		on(0, `{"rating":1,"user":"ann","stars":5}`),
		on(0, `{"rating":2,"user":"ann","stars":1}`),
		on(1, `{"rating":3,"name":"ann","stars":4}`),
		on(0, `{"rating":4,"user":"ann","stars":3}`),
		&kgo.Record{Key: []byte(`{"user":"ann","rating":4}`)})
	s.expect("/v1/timelines/ann", "1")
	s.expect("/v1/timelines/ann?filter=features.stars==attrs.stars", "1")

	stdout, _, code := command(t, "", "check", "rated", config("user"), "--kafka", s.Kafka)
	equal(t, 3, code)
	contains(t, stdout,
		`→ activities {"id":"1","actor":"ann","verb":"rate"`,
		"→ passed over",
		"→ refused: actor: the record has no field user",
		`"deleted":true`)
	mended := config(`'record.?user.or(record.?name)'`)
	samples := writeFile(t, "samples.jsonl", `{"rating":3,"name":"ann","stars":4}`)
	stdout, _, code = command(t, "", "check", mended, "--json", "--file", samples)
	equal(t, 0, code)
	equal(t, 2, strings.Count(stdout, `"result"`))

	s.stop()
	s.start(mended)
	contains(t, s.call(http.StatusOK, "POST", "/v1/admin/deadletters/replay?first=0", ""), `"replayed":1`)
	s.sync()
	equal(t, 2, len(s.items("/v1/timelines/ann")))
	equal(t, 5, len(s.consume("ratings")))
}
