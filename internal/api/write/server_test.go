package write

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/go-cmp/cmp"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
)

const (
	prefix      = "test."
	partitions  = 3
	writeKey    = "a-key-with-the-scope-write"
	publishKey  = "a-key-with-the-scope-publish"
	tokenSecret = "a secret of more than thirty-two characters"
)

// start is what the writer's clock says, unless a test sets it.
var start = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

// A testServer is a writer behind the real mux and guard, on a Kafka in memory. It has no partitioner and no index
// nodes, so a test decides when those get on.
type testServer struct {
	t       *testing.T
	broker  *kfake.Cluster
	cluster *kafka.Cluster
	roster  *membership.Roster
	client  *kgo.Client
	mux     *api.Mux
	now     time.Time

	// awaited gets the offsets of each call of Config.Await, which then returns what it gets from applied.
	awaited chan kafka.Offsets
	applied chan error
}

// withServer runs a test on fake time, so that a timeout costs nothing.
func withServer(t *testing.T, test func(*testing.T, *testServer)) {
	synctest.Test(t, func(t *testing.T) {
		s := &testServer{t: t, now: start, awaited: make(chan kafka.Offsets, 1), applied: make(chan error)}
		s.startKafka()
		s.startRoutes()
		test(t, s)
	})
}

func inputTopics() []string {
	return slices.Concat(kafka.FeedInputs, []string{kafka.Events, kafka.Heartbeats, kafka.Tracking})
}

func (s *testServer) startKafka() {
	network := new(kfake.VirtualNetwork)
	var err error
	s.broker, err = kfake.NewCluster(kfake.NumBrokers(1), kfake.ListenFn(network.Listen))
	s.must(err)
	s.t.Cleanup(s.broker.Close)
	s.must(s.broker.CreateTopic(prefix+kafka.Nodes, 1, nil))
	for _, topic := range append(inputTopics(), kafka.Timelines) {
		s.must(s.broker.CreateTopic(prefix+topic, partitions, nil))
	}

	s.cluster, err = kafka.Connect(s.t.Context(), kafka.Config{
		Brokers: s.broker.ListenAddrs(),
		Prefix:  prefix,
		Dial:    network.DialContext,
		Log:     slog.New(slog.DiscardHandler),
	})
	s.must(err)
	s.t.Cleanup(s.cluster.Close)
	s.client, err = s.cluster.Producer("test", kgo.RecordPartitioner(kgo.ManualPartitioner()))
	s.must(err)
	s.t.Cleanup(s.client.Close)
	s.roster = s.join(membership.Node{Name: "writer"})
}

func (s *testServer) join(self membership.Node) *membership.Roster {
	roster, err := membership.Join(s.t.Context(), s.cluster, self, slog.New(slog.DiscardHandler))
	s.must(err)
	s.t.Cleanup(roster.Close)
	return roster
}

func (s *testServer) startRoutes() {
	log := slog.New(slog.DiscardHandler)
	guard, err := auth.NewGuard(s.t.Context(), &auth.Config{
		Keys:       []string{"write:" + writeKey, "publish:" + publishKey},
		Secret:     tokenSecret,
		ViewerRate: 1000,
		// The pipelines bring these. Tracking is open to viewers here, to show that the writer itself refuses them.
		Rules: auth.Rules{
			"POST /v1/topics/{topic}/events":      {Scope: auth.ScopePublish, Viewers: true},
			"POST /v1/heartbeats":                 {Scope: auth.ScopeWrite, Viewers: true},
			"POST /v1/tracking":                   {Scope: auth.ScopeWrite, Viewers: true},
			"PUT /v1/presence/{member}/hidden":    {Scope: auth.ScopeWrite, Viewers: true, Self: "member"},
			"DELETE /v1/presence/{member}/hidden": {Scope: auth.ScopeWrite, Viewers: true, Self: "member"},
		},
		Now: time.Now,
		Log: log,
	})
	s.must(err)
	now := func() time.Time { return s.now }
	writer, err := New(Config{Kafka: s.cluster, Roster: s.roster, Await: s.await, Now: now})
	s.must(err)
	s.t.Cleanup(writer.Close)
	s.mux = api.NewMux(api.Sites{}, guard.Protect, log, nil)
	writer.Register(s.mux)
	writer.RegisterLive(s.mux)
}

func (s *testServer) await(ctx context.Context, ends kafka.Offsets) error {
	s.awaited <- ends
	select {
	case err := <-s.applied:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *testServer) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what string, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// tokenOfAnn returns a viewer's token.
func (s *testServer) tokenOfAnn(grants auth.Grants) string {
	claims := auth.Claims{Grants: grants}
	claims.Subject = "ann"
	claims.ExpiresAt = jwt.NewNumericDate(time.Now().Add(time.Hour))
	token, err := claims.Sign(tokenSecret)
	s.must(err)
	return token
}

// An answer has the members of a receipt and of a problem, as a client would declare them.
type answer struct {
	Status   int `json:"-"`
	Detail   string
	Field    string
	Accepted int
	ID       string
	IDs      []any
	Refused  int
	Errors   []listedError
	Synced   bool
}

type listedError struct {
	Index, Line   int
	Field, Detail string
}

// send makes a request, such as "POST /v1/follows", with the key that may write.
func (s *testServer) send(route, body string) answer {
	return s.sendAs(s.t.Context(), writeKey, route, body)
}

func (s *testServer) sendAs(ctx context.Context, credential, route, body string) answer {
	method, target, _ := strings.Cut(route, " ")
	request := httptest.NewRequestWithContext(ctx, method, target, strings.NewReader(body))
	request.Header.Set("Authorization", "Bearer "+credential)
	recorder := httptest.NewRecorder()
	s.mux.ServeHTTP(recorder, request)
	got := answer{Status: recorder.Code}
	if err := json.Unmarshal(recorder.Body.Bytes(), &got); err != nil {
		s.t.Errorf("%s answered %q: %v", route, recorder.Body, err)
	}
	return got
}

// expectProblem checks an answer's status, and a part of its detail.
func (s *testServer) expectProblem(got answer, status int, detail string) {
	s.t.Helper()
	if got.Status != status || !strings.Contains(got.Detail, detail) {
		s.t.Errorf("got %d %q, want %d with %q", got.Status, got.Detail, status, detail)
	}
}

// records returns all that a topic has, partition by partition.
func (s *testServer) records(topic string) []*kgo.Record {
	starts, ends, err := s.cluster.Bounds(s.t.Context(), prefix+topic)
	s.must(err)
	if ends.Sum() == 0 {
		return nil
	}
	var records []*kgo.Record
	s.must(s.cluster.Read(s.t.Context(), prefix+topic, starts, ends, func(r *kgo.Record) error {
		records = append(records, r)
		return nil
	}))
	slices.SortStableFunc(records, func(a, b *kgo.Record) int { return int(a.Partition - b.Partition) })
	return records
}

// written returns the topic, the key and the value of every record in the input topics, in sorted order.
func (s *testServer) written() []string {
	var lines []string
	for _, topic := range inputTopics() {
		for _, r := range s.records(topic) {
			lines = append(lines, fmt.Sprintf("%s %s %s", topic, r.Key, r.Value))
		}
	}
	slices.Sort(lines)
	return lines
}

func (s *testServer) expectNothingWritten() {
	s.t.Helper()
	equal(s.t, "the records in Kafka", nil, s.written())
}
