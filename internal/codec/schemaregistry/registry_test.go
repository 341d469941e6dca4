package schemaregistry

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/kafka"
)

var quiet = slog.New(slog.DiscardHandler)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Fields for recordOf. A reader can do without an optional field, and not without another.
const (
	intA      = `{"name":"a","type":"int"}`
	intB      = `{"name":"b","type":"int"}`
	optionalB = `{"name":"b","type":"int","default":0}`
	optionalC = `{"name":"c","type":"int","default":0}`
	textB     = `{"name":"b","type":"string","default":""}`
)

func recordOf(fields ...string) string {
	return `{"type":"record","name":"R","fields":[` + strings.Join(fields, ",") + `]}`
}

// inWireFormat returns a record as Confluent's serializers write it.
func inWireFormat(id int, record string) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0}, uint32(id)), record...)
}

func asSingleObject(s *avro.Schema, record string) []byte {
	return append(binary.LittleEndian.AppendUint64([]byte{0xC3, 0x01}, s.Fingerprints()[0]), record...)
}

// A testKafka has the topic of schemas, and no other.
type testKafka struct {
	t       *testing.T
	broker  *kfake.Cluster
	cluster *kafka.Cluster
}

func newTestKafka(t *testing.T) *testKafka {
	broker, err := kfake.NewCluster(kfake.NumBrokers(1))
	check(t, err)
	t.Cleanup(broker.Close)
	check(t, broker.CreateTopic(kafka.Schemas, 1, map[string]string{"cleanup.policy": "compact"}))
	cluster, err := kafka.Connect(t.Context(), kafka.Config{Brokers: broker.ListenAddrs(), Log: quiet})
	check(t, err)
	t.Cleanup(cluster.Close)
	return &testKafka{t: t, broker: broker, cluster: cluster}
}

// recordCount returns how many records the topic has.
func (k *testKafka) recordCount() int64 {
	ends, err := k.cluster.AwaitEnds(k.t.Context(), kafka.Schemas)
	check(k.t, err)
	return ends[0]
}

// A testNode is a registry with its routes.
type testNode struct {
	t        *testing.T
	registry *Registry
	mux      *api.Mux
	// stop ends the registry's reading of the topic.
	stop func()
}

// open returns a node that has read the topic as it is now, and reads no more until it is run.
func (k *testKafka) open() *testNode {
	registry, err := Open(k.t.Context(), k.cluster, quiet)
	check(k.t, err)
	k.t.Cleanup(registry.Close)
	unprotected := func(_ string, handler api.Handler) api.Handler { return handler }
	mux := api.NewMux(api.Sites{}, unprotected, quiet, prometheus.NewRegistry())
	registry.Register(mux)
	return &testNode{t: k.t, registry: registry, mux: mux}
}

func (k *testKafka) start() *testNode {
	n := k.open()
	n.run()
	return n
}

func (n *testNode) run() {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := n.registry.Run(ctx); err != nil {
			n.t.Error(err)
		}
	})
	n.stop = func() {
		cancel()
		running.Wait()
	}
	n.t.Cleanup(n.stop)
}

// An answer is a route's, with the members that any of them has.
type answer struct {
	status int
	body   string

	ID, Version int
	Code        int `json:"error_code"`
	Message     string
}

// call takes a route as "METHOD PATH". Any goroutine may use it.
func (n *testNode) call(route, body string) answer {
	method, path, _ := strings.Cut(route, " ")
	request := httptest.NewRequestWithContext(n.t.Context(), method, path, strings.NewReader(body))
	request.Header.Set("Content-Type", "application/vnd.schemaregistry.v1+json")
	response := httptest.NewRecorder()
	n.mux.ServeHTTP(response, request)
	a := answer{status: response.Code, body: strings.TrimSpace(response.Body.String())}
	if strings.HasPrefix(a.body, "{") {
		if err := json.Unmarshal([]byte(a.body), &a); err != nil {
			n.t.Errorf("%s: %v", route, err)
		}
	}
	return a
}

func bodyOf(text string, references ...sr.SchemaReference) string {
	body, _ := json.Marshal(sr.Schema{Schema: text, References: references}) // Strings always marshal.
	return string(body)
}

func (n *testNode) register(subject, text string, references ...sr.SchemaReference) answer {
	return n.call("POST /subjects/"+subject+"/versions", bodyOf(text, references...))
}

func (n *testNode) expectRegistered(subject, text string, id, version int) {
	n.t.Helper()
	if got := n.register(subject, text); got.status != http.StatusOK || got.ID != id || got.Version != version {
		n.t.Fatalf("%s in %s: got %s, want the id %d and the version %d", text, subject, got.body, id, version)
	}
}

func (n *testNode) expectBody(route, body, want string) {
	n.t.Helper()
	if got := n.call(route, body); got.status != http.StatusOK || got.body != want {
		n.t.Errorf("%s: got %d %s, want %s", route, got.status, got.body, want)
	}
}

// setLevel takes the path of the default level, or of a subject's.
func (n *testNode) setLevel(path, level string) {
	n.t.Helper()
	body := fmt.Sprintf(`{"compatibility":%q}`, level)
	n.expectBody("PUT "+path, body, body)
}

func expectJSON(t *testing.T, decoder *Decoder, value []byte, want string) {
	t.Helper()
	if got, err := decoder.JSON(t.Context(), value); err != nil || string(got) != want {
		t.Errorf("%q: got %s, %v, want %s", value, got, err, want)
	}
}

func expectRefused(t *testing.T, decoder *Decoder, value []byte, want string) {
	t.Helper()
	if got, err := decoder.JSON(t.Context(), value); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%.40q: got %.40s, %v, want the error %q", value, got, err, want)
	}
}

func TestASchemaHasOneIDAndEachSubjectItsOwnVersions(t *testing.T) {
	t.Parallel()
	k := newTestKafka(t)
	n := k.start()
	n.expectRegistered("orders", recordOf(intA), 1, 1)
	n.expectRegistered("orders", recordOf(intA, optionalB), 2, 2)
	n.expectRegistered("returns", recordOf(intA, optionalB), 2, 1)
	// This differs from the second only by a default.
	n.expectRegistered("returns", recordOf(intA, intB), 3, 2)

	// Serializers register at every start, and each language spells a schema in its own way.
	n.expectRegistered("orders", recordOf(intA), 1, 1)
	n.expectRegistered("orders", `{ "fields": [{"type": "int", "name": "a"}], "name": "R", "type": "record" }`, 1, 1)
	if got := k.recordCount(); got != 4 {
		t.Errorf("four versions took %d records", got)
	}
}

func TestNodesThatRegisterAtOnceAgreeOnEveryID(t *testing.T) {
	t.Parallel()
	k := newTestKafka(t)
	nodes := []*testNode{k.start(), k.start(), k.start()}
	const perNode = 4
	texts := make([]string, perNode*len(nodes))
	answers := make([]answer, len(texts))
	var registering sync.WaitGroup
	for i := range texts {
		texts[i] = recordOf(fmt.Sprintf(`{"name":"f%d","type":"int","default":0}`, i))
		registering.Go(func() { answers[i] = nodes[i%len(nodes)].register(fmt.Sprint("s", i%2), texts[i]) })
	}
	registering.Wait()

	for _, n := range append(nodes, k.start()) {
		for i, a := range answers {
			n.expectBody(fmt.Sprint("GET /schemas/ids/", a.ID), "", bodyOf(texts[i]))
			n.expectBody(fmt.Sprintf("GET /subjects/s%d/versions/%d", i%2, a.Version), "", a.body)
		}
		n.expectBody("GET /subjects/s0/versions", "", "[1,2,3,4,5,6]")
		n.expectBody("GET /subjects/s1/versions", "", "[1,2,3,4,5,6]")
	}
}

func TestTheLoserOfTwoClaimsToOneVersionChecksAgain(t *testing.T) {
	t.Parallel()
	winning := recordOf(intA, optionalB)
	for name, c := range map[string]struct {
		losing            string
		id, version, code int
		versions          string
		claims            int64
	}{
		"the same":       {losing: winning, id: 2, version: 2, versions: "[1,2]", claims: 3},
		"fits both":      {losing: recordOf(intA, optionalC), id: 3, version: 3, versions: "[1,2,3]", claims: 4},
		"fits the first": {losing: recordOf(intA, textB), code: 409, versions: "[1,2]", claims: 3},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			k := newTestKafka(t)
			winner := k.start()
			winner.expectRegistered("s", recordOf(intA), 1, 1)
			loser := k.open()
			winner.expectRegistered("s", winning, 2, 2)

			// The loser reads no more until its own claim to version 2 is on its way.
			claimed := make(chan struct{})
			k.broker.ControlKey(kmsg.Produce.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
				k.broker.DropControl()
				close(claimed)
				return nil, nil, false
			})
			var got version
			var err error
			var registering sync.WaitGroup
			registering.Go(func() { got, err = loser.registry.register(t.Context(), "s", sr.Schema{Schema: c.losing}) })
			<-claimed
			loser.run()
			registering.Wait()

			refused, _ := errors.AsType[refusal](err)
			if got.ID != c.id || got.Version != c.version || refused.Code != c.code {
				t.Errorf("got %+v, %v", got, err)
			}
			if claims := k.recordCount(); claims != c.claims {
				t.Errorf("there are %d claims, want %d", claims, c.claims)
			}
			for _, n := range []*testNode{winner, loser, k.start()} {
				n.expectBody("GET /subjects/s/versions", "", c.versions)
				n.expectBody("GET /schemas/ids/2", "", bodyOf(winning))
			}
		})
	}
}

func TestEachLevelOfCompatibilityTakesWhatItShould(t *testing.T) {
	t.Parallel()
	// Each history is of two versions and a third to try.
	histories := map[string][3]string{
		"optional added":   {recordOf(), recordOf(optionalB), recordOf(optionalB, optionalC)},
		"required added":   {recordOf(), recordOf(optionalB), recordOf(optionalB, intA)},
		"required dropped": {recordOf(intA), recordOf(intA, optionalB), recordOf(optionalB)},
		"retyped":          {recordOf(), recordOf(optionalB), recordOf(textB)},
		"retyped later":    {recordOf(optionalB), recordOf(), recordOf(textB)},
	}
	n := newTestKafka(t).start()
	for level, takes := range map[string][]string{
		"NONE":                {"optional added", "required added", "required dropped", "retyped", "retyped later"},
		"BACKWARD":            {"optional added", "required dropped", "retyped later"},
		"BACKWARD_TRANSITIVE": {"optional added", "required dropped"},
		"FORWARD":             {"optional added", "required added", "retyped later"},
		"FORWARD_TRANSITIVE":  {"optional added", "required added"},
		"FULL":                {"optional added", "retyped later"},
		"FULL_TRANSITIVE":     {"optional added"},
	} {
		n.setLevel("/config", level)
		for name, history := range histories {
			subject := level + "." + strings.ReplaceAll(name, " ", "_")
			n.register(subject, history[0])
			n.register(subject, history[1])
			n.expectBody("GET /subjects/"+subject+"/versions", "", "[1,2]")
			want := slices.Contains(takes, name)

			tested := n.call("POST /compatibility/subjects/"+subject+"/versions/latest", bodyOf(history[2]))
			if !strings.Contains(tested.body, fmt.Sprintf(`"is_compatible":%v`, want)) {
				t.Errorf("%s, %s: the test says %s", level, name, tested.body)
			}
			wantStatus := http.StatusConflict
			if want {
				wantStatus = http.StatusOK
			}
			if got := n.register(subject, history[2]); got.status != wantStatus {
				t.Errorf("%s, %s: got %s", level, name, got.body)
			}
		}
	}
}

func TestASubjectsLevelOverridesTheDefaultOnEveryNode(t *testing.T) {
	t.Parallel()
	k := newTestKafka(t)
	first := k.start()
	second := k.start()
	second.expectBody("GET /config", "", `{"compatibilityLevel":"BACKWARD"}`)
	first.setLevel("/config/loose", "NONE")
	first.setLevel("/config", "FULL")
	second.expectBody("GET /config/loose", "", `{"compatibilityLevel":"NONE"}`)
	second.expectBody("GET /config/other", "", `{"compatibilityLevel":"FULL"}`)
	second.expectRegistered("loose", `"int"`, 1, 1)
	second.expectRegistered("loose", `"string"`, 2, 2)
}

func TestARestartedNodeHasTheSameIDsAfterCompactionAndBadRecords(t *testing.T) {
	t.Parallel()
	k := newTestKafka(t)
	before := k.start()
	before.setLevel("/config", "NONE")
	before.expectRegistered("s", `"int"`, 1, 1)
	for i, bad := range []string{
		`not JSON`,
		`{"subject":"s","version":1,"schema":"\"long\""}`,
		`{"subject":"s","version":3,"schema":"\"long\""}`,
		`{"subject":"s","version":2,"schema":"\"no such type\""}`,
	} {
		check(t, before.registry.mirror.Write(t.Context(), fmt.Sprint(claimKey, i), []byte(bad)))
	}
	before.expectRegistered("s", `"string"`, 2, 2)
	// This is a loser's claim, under the kind of key that the winner's has.
	check(t, before.registry.writeClaim(t.Context(), claim{Subject: "s", Version: 2, Schema: `"long"`}))
	before.setLevel("/config", "FULL") // Version 2 would not pass this.
	before.stop()

	// Open alone must have read everything. The level NONE is all that compaction may remove.
	written := k.recordCount()
	k.broker.Compact()
	after := k.open()
	expectJSON(t, after.registry.Decoder(), inWireFormat(2, "\x02x"), `"x"`)
	after.run()
	after.expectRegistered("s", `"int"`, 1, 1)
	after.expectBody("GET /config", "", `{"compatibilityLevel":"FULL"}`)
	if got := k.recordCount(); got != written {
		t.Errorf("the restart wrote %d records", got-written)
	}
	after.expectRegistered("t", `"long"`, 3, 1)
}

// lagging returns a node that has not read what register does. It starts to read once it has asked where the topic
// ends, which is how it catches up.
func (k *testKafka) lagging(register func()) *testNode {
	n := k.open()
	register()
	asked := make(chan struct{})
	k.broker.ControlKey(kmsg.ListOffsets.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
		k.broker.DropControl()
		close(asked)
		return nil, nil, false
	})
	var running sync.WaitGroup
	running.Go(func() {
		select {
		case <-asked:
			_ = n.registry.Run(k.t.Context()) // It ends only with the test.
		case <-k.t.Context().Done():
		}
	})
	k.t.Cleanup(running.Wait)
	return n
}

func TestANodeCatchesUpBeforeItSaysThatASchemaIsAbsent(t *testing.T) {
	t.Parallel()
	k := newTestKafka(t)
	writer := k.start()

	n := k.lagging(func() { writer.expectRegistered("a", recordOf(intA), 1, 1) })
	expectJSON(t, n.registry.Decoder(), inWireFormat(1, "\x06"), `{"a":3}`)
	expectRefused(t, n.registry.Decoder(), inWireFormat(9, "\x06"), "no schema has the id 9")

	parsed, err := avro.Parse(recordOf(intB))
	check(t, err)
	expectRefused(t, n.registry.Decoder(), asSingleObject(parsed, "\x06"), "no Avro schema has the fingerprint")
	n = k.lagging(func() { writer.expectRegistered("b", recordOf(intB), 2, 1) })
	expectJSON(t, n.registry.Decoder(), asSingleObject(parsed, "\x06"), `{"b":3}`)

	n = k.lagging(func() { writer.expectRegistered("c", `"int"`, 3, 1) })
	n.expectBody("GET /subjects", "", `["a","b","c"]`)
}

func TestASchemaMayReferToRegisteredOnes(t *testing.T) {
	t.Parallel()
	n := newTestKafka(t).start()
	const outer = `{"type":"record","name":"Outer","fields":[{"name":"inner","type":"R"}]}`
	inner := sr.SchemaReference{Name: "R", Subject: "inner", Version: 1}
	if got := n.register("outer", outer, inner); got.Code != 42201 || !strings.Contains(got.Message, "not registered") {
		t.Errorf("before its reference: got %s", got.body)
	}
	n.expectRegistered("inner", recordOf(intA), 1, 1)
	id := n.register("outer", outer, inner).ID
	expectJSON(t, n.registry.Decoder(), inWireFormat(id, "\x06"), `{"inner":{"a":3}}`)
}

func TestTheRoutesAnswerAsConfluentsDo(t *testing.T) {
	t.Parallel()
	n := newTestKafka(t).start()
	n.expectBody("GET /subjects", "", "[]")
	n.expectRegistered("s", `"int"`, 1, 1)
	n.expectRegistered("s", `"long"`, 2, 2)

	const first = `{"subject":"s","version":1,"id":1,"schema":"\"int\""}`
	const second = `{"subject":"s","version":2,"id":2,"schema":"\"long\""}`
	n.expectBody("GET /subjects/s/versions/1", "", first)
	n.expectBody("GET /subjects/s/versions/latest", "", second)
	n.expectBody("GET /subjects/s/versions/-1", "", second)
	n.expectBody("POST /subjects/s", bodyOf(`"int"`), first)
	n.expectBody("POST /compatibility/subjects/s/versions/1", bodyOf(`"int"`), `{"is_compatible":true,"messages":[]}`)

	text := bodyOf(`"string"`)
	const jsonSchema = `{"schema":"\"int\"","schemaType":"JSON"}`
	for _, c := range []struct {
		route, body  string
		status, code int
	}{
		{route: "GET /schemas/ids/0", status: 404, code: 40403},
		{route: "GET /schemas/ids/3", status: 404, code: 40403},
		{route: "GET /schemas/ids/x", status: 404, code: 40403},
		{route: "GET /subjects/other/versions", status: 404, code: 40401},
		{route: "GET /subjects/other/versions/latest", status: 404, code: 40401},
		{route: "GET /subjects/s/versions/0", status: 404, code: 40402},
		{route: "GET /subjects/s/versions/3", status: 404, code: 40402},
		{route: "GET /subjects/a%00b/versions", status: 422, code: 422},
		{route: "POST /subjects/other", body: bodyOf("{"), status: 404, code: 40401},
		{route: "POST /subjects/s", body: text, status: 404, code: 40403},
		{route: "POST /subjects/s", body: bodyOf("{"), status: 422, code: 42201},
		{route: "POST /subjects/s/versions", body: text, status: 409, code: 409},
		{route: "POST /subjects/s/versions", body: "{", status: 422, code: 422},
		{route: "POST /subjects/s/versions", body: bodyOf(`"nothing"`), status: 422, code: 42201},
		{route: "POST /subjects/t/versions", body: jsonSchema, status: 422, code: 42201},
		{route: "POST /compatibility/subjects/other/versions/1", body: text, status: 404, code: 40401},
		{route: "POST /compatibility/subjects/s/versions/3", body: text, status: 404, code: 40402},
		{route: "POST /compatibility/subjects/s/versions/1", body: bodyOf("{"), status: 422, code: 42201},
		{route: "PUT /config", body: `{"compatibility":"SIDEWAYS"}`, status: 422, code: 42203},
		{route: "PUT /config/s", body: `{}`, status: 422, code: 42203},
	} {
		if got := n.call(c.route, c.body); got.status != c.status || got.Code != c.code || got.Message == "" {
			t.Errorf("%s %s: got %d %s, want %d and %d", c.route, c.body, got.status, got.body, c.status, c.code)
		}
	}
	n.expectBody("GET /subjects", "", `["s"]`)
}

func TestAWriteThatKafkaRefusesChangesNothing(t *testing.T) {
	t.Parallel()
	k := newTestKafka(t)
	n := k.start()
	k.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Err: kerr.TopicAuthorizationFailed, Count: 2})
	for _, got := range []answer{n.register("s", `"int"`), n.call("PUT /config", `{"compatibility":"NONE"}`)} {
		if got.status != http.StatusServiceUnavailable || got.Code != 50001 {
			t.Errorf("got %d %s", got.status, got.body)
		}
	}
	n.expectBody("GET /subjects", "", "[]")
	n.expectBody("GET /config", "", `{"compatibilityLevel":"BACKWARD"}`)
	n.expectRegistered("s", `"long"`, 1, 1)
}

func TestAFullRegistryTakesNoNewVersion(t *testing.T) {
	t.Parallel()
	st := newState()
	check(t, st.apply(claimKey+"1", []byte(`{"subject":"s","version":1,"schema":"\"int\""}`)))
	st.versionCount += maxVersions - 1
	_, err := st.propose("s", sr.Schema{Schema: `"long"`})
	if refused, _ := errors.AsType[refusal](err); refused.Code != 42205 {
		t.Errorf("a new version: got %v", err)
	}
	if got, err := st.propose("s", sr.Schema{Schema: `"int"`}); err != nil || got.ID != 1 {
		t.Errorf("a registered one: got %+v, %v", got, err)
	}
}
