package schemaregistry

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/tideline-feed/tideline/internal/codec/avro"
	"github.com/tideline-feed/tideline/internal/records/validate"
	"github.com/tideline-feed/tideline/schemas"
)

// A mockRegistry is a Confluent registry on loopback, with a decoder that uses it.
type mockRegistry struct {
	decoder *Decoder
	metrics *prometheus.Registry
	calls   atomic.Int64
}

// newMockRegistry passes serve the number of each call, from 1.
func newMockRegistry(t *testing.T, serve func(w http.ResponseWriter, r *http.Request, call int64)) *mockRegistry {
	m := &mockRegistry{metrics: prometheus.NewRegistry()}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); user != "ann" || password != "secret" {
			t.Errorf("the call is by %q with %q", user, password)
		}
		w.Header().Set("Connection", "close") // Go's transport would hide a broken connection that had been idle.
		serve(w, r, m.calls.Add(1))
	}))
	t.Cleanup(server.Close)
	remote := Remote{URLs: []string{server.URL}, User: "ann", Password: "secret", Transport: server.Client().Transport}
	decoder, err := remote.Decoder(quiet, m.metrics)
	check(t, err)
	m.decoder = decoder
	return m
}

// waiting returns the gauge of consumers that wait, or -1 if it can't be read.
func (m *mockRegistry) waiting() float64 {
	families, err := m.metrics.Gather()
	if err != nil || len(families) != 1 || families[0].GetName() != "tideline_schema_registry_waiting" {
		return -1
	}
	return families[0].GetMetric()[0].GetGauge().GetValue()
}

func (m *mockRegistry) expectCalls(t *testing.T, want int64) {
	t.Helper()
	if got := m.calls.Load(); got != want {
		t.Errorf("the registry was called %d times, want %d", got, want)
	}
}

func reply(w http.ResponseWriter, status int, body string) {
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body) // The decoder's result shows whether it arrived.
}

// serving answers with a body for each URL, and says that any other schema is absent.
func serving(bodies map[string]string) func(http.ResponseWriter, *http.Request, int64) {
	return func(w http.ResponseWriter, r *http.Request, _ int64) {
		body, ok := bodies[r.URL.RequestURI()]
		if !ok {
			reply(w, http.StatusNotFound, `{"error_code":40403,"message":"Schema not found"}`)
			return
		}
		reply(w, http.StatusOK, body)
	}
}

func TestADecoderWithNoRegistryKnowsTidelinesOwnSchemas(t *testing.T) {
	t.Parallel()
	decoder := new(Decoder)
	for _, plain := range []string{`{"actor":"ann"}`, "", "\x00abc", "\xC3\x01short"} {
		expectJSON(t, decoder, []byte(plain), plain)
	}
	expectRefused(t, decoder, inWireFormat(1, ""), "pass --schema-registry")
	expectRefused(t, decoder, make([]byte, validate.MaxRecordBytes+1), "the limit is")

	foreign, err := avro.Parse(recordOf(intA))
	check(t, err)
	expectRefused(t, decoder, asSingleObject(foreign, "\x06"), "no Avro schema has the fingerprint")

	text, err := schemas.Files.ReadFile("features.avsc")
	check(t, err)
	features, err := avro.Parse(string(text))
	check(t, err)
	// The entity, no id, and no values.
	expectJSON(t, decoder, asSingleObject(features, "\x06ann\x00\x00"), `{"entity":"ann","id":null,"values":{}}`)
}

func TestARemoteSchemaIsFetchedOnceWithItsReferences(t *testing.T) {
	t.Parallel()
	const middle = `{"type":"record","name":"M","fields":[{"name":"r","type":"R"}]}`
	const outer = `{"type":"record","name":"O","fields":[{"name":"m","type":"M"},{"name":"r","type":"R"}]}`
	toInner := sr.SchemaReference{Name: "R", Subject: "inner", Version: 2}
	toMiddle := sr.SchemaReference{Name: "M", Subject: "middle", Version: 1}
	m := newMockRegistry(t, serving(map[string]string{
		"/schemas/ids/7": bodyOf(outer, toMiddle, toInner),
		"/schemas/ids/8": `{"schemaType":"JSON","schema":"{}"}`,

		"/subjects/middle/versions/1?deleted=true": bodyOf(middle, toInner),
		"/subjects/inner/versions/2?deleted=true":  bodyOf(recordOf(intA)),
	}))
	for range 2 {
		expectJSON(t, m.decoder, inWireFormat(7, "\x02\x04"), `{"m":{"r":{"a":1}},"r":{"a":2}}`)
		expectJSON(t, m.decoder, inWireFormat(8, `{"a":1}`), `{"a":1}`)
		expectRefused(t, m.decoder, inWireFormat(7, "\x02"), "malformed Avro")
	}
	m.expectCalls(t, 4)
}

func TestARecordIsRefusedAtOnceForWhatWaitingCannotMend(t *testing.T) {
	t.Parallel()
	m := newMockRegistry(t, serving(map[string]string{
		"/schemas/ids/2": `{"schemaType":"PROTOBUF","schema":"message M {}"}`,
		"/schemas/ids/3": bodyOf(`"nothing"`),
		"/schemas/ids/4": bodyOf(`"R"`, sr.SchemaReference{Name: "R", Subject: "gone", Version: 1}),
	}))
	for id, c := range map[int]struct {
		err string
		// calls are those for two records. What is absent may have been registered by the second.
		calls int64
	}{
		1: {err: "schema 1: the registry says: ", calls: 2},
		2: {err: "schema 2: it is PROTOBUF", calls: 1},
		3: {err: "schema 3: ", calls: 1},
		4: {err: `schema 4: version 1 of "gone": the registry says: `, calls: 4},
	} {
		m.calls.Store(0)
		expectRefused(t, m.decoder, inWireFormat(id, ""), c.err)
		expectRefused(t, m.decoder, inWireFormat(id, ""), c.err)
		m.expectCalls(t, c.calls)
	}
}

func TestAnEndlessChainOfReferencesIsRefused(t *testing.T) {
	t.Parallel()
	m := newMockRegistry(t, func(w http.ResponseWriter, _ *http.Request, call int64) {
		if call > 2*maxReferences {
			reply(w, http.StatusOK, bodyOf(`"int"`))
			return
		}
		reply(w, http.StatusOK, bodyOf(`"int"`, sr.SchemaReference{Subject: fmt.Sprint("s", call), Version: 1}))
	})
	expectRefused(t, m.decoder, inWireFormat(1, "\x02"), "more than 200 references")
}

func TestARecordWaitsThroughFailuresThatCanPass(t *testing.T) {
	t.Parallel()
	failing := func(status int, body string) func(http.ResponseWriter) {
		return func(w http.ResponseWriter) { reply(w, status, body) }
	}
	for name, fail := range map[string]func(http.ResponseWriter){
		"a wrong password":    failing(401, `{"error_code":40101,"message":"Unauthorized"}`),
		"a denied subject":    failing(403, `{"error_code":40301,"message":"Forbidden"}`),
		"a wrong path":        failing(404, `{"error_code":404,"message":"HTTP 404 Not Found"}`),
		"a proxy's 404":       failing(404, `<html>Not found</html>`),
		"a proxy's login":     failing(200, `<html>Sign in</html>`),
		"a limit on the rate": failing(429, ``),
		"a failing store":     failing(500, `{"error_code":50001,"message":"Store error"}`),
		"a broken connection": func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const failures = 2
			var m *mockRegistry
			m = newMockRegistry(t, func(w http.ResponseWriter, _ *http.Request, call int64) {
				if call <= failures {
					fail(w)
					return
				}
				if got := m.waiting(); got != 1 {
					t.Errorf("after the failures, %v consumers wait", got)
				}
				reply(w, http.StatusOK, bodyOf(recordOf(intA)))
			})
			expectJSON(t, m.decoder, inWireFormat(1, "\x06"), `{"a":3}`)
			m.expectCalls(t, failures+1)
			if got := m.waiting(); got != 0 {
				t.Errorf("in the end, %v consumers wait", got)
			}
		})
	}
}

func TestAWaitEndsWithItsContextAndLeavesNoTrace(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	m := newMockRegistry(t, func(w http.ResponseWriter, _ *http.Request, call int64) {
		if call > 2 {
			reply(w, http.StatusOK, bodyOf(recordOf(intA)))
			return
		}
		if call == 2 {
			cancel()
		}
		reply(w, http.StatusServiceUnavailable, "")
	})
	_, err := m.decoder.JSON(ctx, inWireFormat(1, "\x06"))
	if err == nil || strings.Contains(err.Error(), "the registry says") || m.waiting() != 0 {
		t.Errorf("got %v, and %v consumers wait", err, m.waiting())
	}
	expectJSON(t, m.decoder, inWireFormat(1, "\x06"), `{"a":3}`)
}
