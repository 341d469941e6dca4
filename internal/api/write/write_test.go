package write

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/cluster/format"
	"github.com/tideline-feed/tideline/internal/cluster/membership"
	"github.com/tideline-feed/tideline/internal/kafka"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const annFollowsBob = `{"follower":"ann","entity":"bob"}`

func TestEachRouteWritesItsRecordUnderItsKey(t *testing.T) {
	for _, c := range []struct{ route, body, topic, key, value string }{
		{
			route: "POST /v1/activities",
			body:  `{"actor":"a\"<","id":7,"text":"hi"}`,
			topic: "activities",
			key:   `{"actor":"a\"<","id":"7"}`,
			value: `{"id":"7","actor":"a\"<","verb":"post","time":"2026-01-02T03:04:05Z","visibility":"public",` +
				`"attrs":{"text":"hi"}}`,
		},
		{
			route: "DELETE /v1/activities/ann/a%2Fb",
			topic: "activities",
			key:   `{"actor":"ann","id":"a/b"}`,
			value: `{"id":"a/b","actor":"ann","deleted":true}`,
		},
		{
			route: "POST /v1/follows",
			body:  annFollowsBob,
			topic: "follows",
			key:   `{"follower":"ann","entity":"bob","relation":"follow"}`,
			value: `{"follower":"ann","entity":"bob","relation":"follow"}`,
		},
		{
			route: "DELETE /v1/follows/ann/bob",
			topic: "follows",
			key:   `{"follower":"ann","entity":"bob","relation":"follow"}`,
			value: `{"follower":"ann","entity":"bob","relation":"follow","deleted":true}`,
		},
		{
			route: "PUT /v1/mutes/ann/bob",
			topic: "follows",
			key:   `{"follower":"ann","entity":"bob","relation":"mute"}`,
			value: `{"follower":"ann","entity":"bob","relation":"mute"}`,
		},
		{
			route: "PUT /v1/blocks/ann/bob",
			topic: "follows",
			key:   `{"follower":"ann","entity":"bob","relation":"block"}`,
			value: `{"follower":"ann","entity":"bob","relation":"block"}`,
		},
		{
			route: "POST /v1/features",
			body:  `{"entity":"ann","values":{"likes":"3","old":null}}`,
			topic: "features",
			key:   `{"entity":"ann","id":""}`,
			value: `{"entity":"ann","values":{"likes":3,"old":null}}`,
		},
		{
			route: "POST /v1/topics/room/events?ephemeral",
			body:  "{\n\"typing\": true}",
			topic: "events",
			key:   "room",
			value: `{"topic":"room","data":{"typing":true},"ephemeral":true}`,
		},
		{
			route: "POST /v1/heartbeats?wait=true",
			body:  `{"member":"ann"}`, // There is nothing to wait for.
			topic: "heartbeats",
			key:   "ann",
			value: `{"member":"ann"}`,
		},
		{
			route: "PUT /v1/presence/ann/hidden",
			topic: "heartbeats",
			key:   "ann",
			value: `{"member":"ann","hidden":true}`,
		},
		{
			route: "DELETE /v1/presence/ann/hidden",
			topic: "heartbeats",
			key:   "ann",
			value: `{"member":"ann","hidden":false}`,
		},
		{
			route: "POST /v1/tracking",
			body:  `{"flow":"f","key":"k","stage":"end"}`,
			topic: "tracking",
			key:   `{"flow":"f","key":"k"}`,
			value: `{"flow":"f","key":"k","stage":"end","time":"2026-01-02T03:04:05Z"}`,
		},
	} {
		withServer(t, func(t *testing.T, s *testServer) {
			credential := writeKey
			if c.topic == kafka.Events {
				credential = publishKey
			}
			got := s.sendAs(t.Context(), credential, c.route, c.body)
			if got.Status != http.StatusAccepted || got.Accepted != 1 {
				t.Errorf("%s answered %+v", c.route, got)
			}
			equal(t, c.route, []string{c.topic + " " + c.key + " " + c.value}, s.written())
		})
	}
}

func TestEveryKindHasARouteThatAgreesWithItsDescription(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		for _, kind := range kinds.All() {
			d := kind.Describe()
			got := s.send(kind.Route(), d.Example)
			equal(t, "the status of "+kind.Route(), http.StatusAccepted, got.Status)
			equal(t, "whether "+kind.Route()+" returns an id", d.GetsID(), got.ID != "")

			wantStatus := http.StatusForbidden
			wantRecords := 1
			if d.ViewersMayWrite {
				wantStatus = http.StatusAccepted
				wantRecords = 2
			}
			got = s.sendAs(t.Context(), s.tokenOfAnn(auth.Grants{}), kind.Route(), d.Example)
			equal(t, "a viewer's status at "+kind.Route(), wantStatus, got.Status)

			asAnother := strings.ReplaceAll(d.Example, `"ann"`, `"eve"`)
			got = s.sendAs(t.Context(), s.tokenOfAnn(auth.Grants{}), kind.Route(), asAnother)
			equal(t, "the status of a viewer who acts as another at "+kind.Route(), http.StatusForbidden, got.Status)

			records := s.records(kind.Topic())
			equal(t, "the records in "+kind.Topic(), wantRecords, len(records))
			for _, r := range records {
				_, err := d.Parse(r.Value, s.now)
				s.must(err)
			}
		}
	})
}

func TestABodyIsOneObjectAnArrayOrJSONLines(t *testing.T) {
	const first, second = `{"actor":"ann","id":"1"}`, `{"actor":"ann","id":"2"}`
	one := answer{Status: http.StatusAccepted, Accepted: 1, ID: "1", IDs: []any{"1"}}
	two := answer{Status: http.StatusAccepted, Accepted: 2, IDs: []any{"1", "2"}}
	for _, c := range []struct {
		body string
		want answer
	}{
		{first, one},
		{"\uFEFF\n" + first + "\n", one},
		{"{\n\"actor\":\"ann\",\"id\":\"1\",\"attrs\":\n{}\n}", one},
		{"[" + first + "]", answer{Status: http.StatusAccepted, Accepted: 1, IDs: []any{"1"}}},
		{" [" + first + ",\n" + second + "]\n", two},
		{first + "\r\n\r\n  " + second, two},
		{"[]", answer{Status: http.StatusAccepted}},
	} {
		withServer(t, func(t *testing.T, s *testServer) {
			equal(t, c.body, c.want, s.send("POST /v1/activities", c.body))
			equal(t, "the records of "+c.body, c.want.Accepted, len(s.records(kafka.Activities)))
		})
	}
}

func TestAnActivityWithoutAnIDGetsTheOneInTheAnswer(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		got := s.send("POST /v1/activities", `[{"actor":"ann"},{"actor":"ann"}]`)
		if len(got.IDs) != 2 || got.IDs[0] == got.IDs[1] {
			t.Fatalf("got %+v", got)
		}
		written := strings.Join(s.written(), "\n")
		for _, id := range got.IDs {
			if want := fmt.Sprintf(`{"actor":"ann","id":%q} {"id":%[1]q,`, id); !strings.Contains(written, want) {
				t.Errorf("%s lacks %s", written, want)
			}
		}
	})
}

func TestVersionsKeepTheirOrderWhileTheClockStandsOrGoesBack(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		const version = `{"actor":"ann","id":"1"}`
		s.send("POST /v1/activities", version+"\n"+version)
		s.now = start.Add(-time.Hour)
		s.send("POST /v1/activities", version)

		records := s.records(kafka.Activities)
		equal(t, "the number of records", 3, len(records))
		for i, r := range records {
			activity, err := validate.Activity(r.Value, start)
			s.must(err)
			equal(t, "the offset", int64(i), r.Offset)
			equal(t, "the time", start.Add(time.Duration(i)*time.Microsecond), activity.Time)
			equal(t, "the Kafka timestamp", start, r.Timestamp)
		}
	})
}

func TestAnInvalidRecordIsListedByLineAndFieldAndCostsOnlyItself(t *testing.T) {
	const valid, noActor, badTime = `{"actor":"ann","id":"1"}`, `{"id":"2"}`, `{"actor":"ann","time":true}`
	want := answer{
		Status:   http.StatusBadRequest,
		Detail:   "line 2, index 0: actor: is required (2 refused, 1 accepted)",
		Field:    "actor",
		Accepted: 1,
		IDs:      []any{nil, "1", nil},
		Refused:  2,
		Errors: []listedError{
			{Index: 0, Line: 2, Field: "actor", Detail: "actor: is required"},
			{Index: 2, Line: 5, Field: "time", Detail: "time: want a string, got a boolean"},
		},
	}
	for _, body := range []string{
		"\n" + noActor + "\n" + valid + "\n\n" + badTime,
		"[\n" + noActor + "," + valid + ",\n\n\n" + strings.Replace(badTime, ",", ",\n", 1) + "]",
	} {
		withServer(t, func(t *testing.T, s *testServer) {
			equal(t, body, want, s.send("POST /v1/activities", body))
			records := s.records(kafka.Activities)
			if len(records) != 1 || string(records[0].Key) != valid {
				t.Errorf("Kafka has %q", s.written())
			}
		})
	}
}

func TestAMalformedLineOrARepeatedNameCostsOnlyItsRecord(t *testing.T) {
	withServer(t, func(_ *testing.T, s *testServer) {
		for _, body := range []string{
			"{oops\n" + annFollowsBob,
			annFollowsBob + "\noops",
			`[{"entity":1,"entity":2},` + annFollowsBob + "]",
		} {
			got := s.send("POST /v1/follows", body)
			s.expectProblem(got, http.StatusBadRequest, "invalid JSON")
			s.expectProblem(got, http.StatusBadRequest, "(1 refused, 1 accepted)")
		}
	})
}

func TestOnlySoManyRefusalsAreListed(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		got := s.send("POST /v1/follows", strings.Repeat("1\n", 10_001))
		equal(t, "the refusals", 10_001, got.Refused)
		equal(t, "the listed refusals", 10_000, len(got.Errors))
	})
}

func TestARefusedRequestWritesNothing(t *testing.T) {
	const invalidArray = ": invalid JSON, so no record was accepted: "
	withServer(t, func(t *testing.T, s *testServer) {
		for _, c := range []struct{ route, body, field, detail string }{
			{route: "POST /v1/follows", body: " \n", detail: "the body is empty"},
			{route: "POST /v1/follows", body: `{"follower":"ann"}`, field: "entity", detail: "entity: is required"},
			{route: "POST /v1/follows", body: "[" + annFollowsBob + ",\n\n{]", detail: "line 3" + invalidArray},
			{route: "POST /v1/follows", body: "[" + annFollowsBob, detail: "line 1" + invalidArray},
			{route: "POST /v1/follows", body: "[\n" + annFollowsBob + "]x", detail: "line 2" + invalidArray},
			{route: "POST /v1/follows?wait=soon", body: annFollowsBob, field: "wait", detail: "wait: want true or"},
			{route: "POST /v1/follows?timeout=2h", body: annFollowsBob, field: "timeout", detail: "timeout: want a"},
			{route: "PUT /v1/follows/ann/bob?timeout=0s", field: "timeout", detail: "timeout: want a"},
			{route: "PUT /v1/follows/ann/%FF", field: "entity", detail: "entity: is not valid UTF-8"},
			{route: "DELETE /v1/activities/ann/" + strings.Repeat("x", 513), field: "id", detail: "id: has 513 bytes"},
			{route: "PUT /v1/presence/a%0Ab/hidden", field: "member", detail: `member: "a\nb" has a control`},
		} {
			got := s.send(c.route, c.body)
			if got.Status != http.StatusBadRequest || got.Field != c.field || !strings.HasPrefix(got.Detail, c.detail) {
				t.Errorf("%.40s with %q: got %+v", c.route, c.body, got)
			}
		}
		tooMany := annFollowsBob + strings.Repeat("\n1", 100_000)
		s.expectProblem(s.send("POST /v1/follows", tooMany), http.StatusRequestEntityTooLarge, "more than 100000")
		s.expectNothingWritten()
	})
}

// padded ends a JSON object, whose last string is open, so that it has exactly the size that a record may have.
func padded(opening string) string {
	return opening + strings.Repeat("x", validate.MaxRecordBytes-len(opening)-len(`"}`)) + `"}`
}

func TestNothingIsAcceptedThatWouldBecomeADeadLetterForItsSize(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		got := s.sendAs(t.Context(), publishKey, "POST /v1/topics/room/events", padded(`{"text":"`))
		s.expectProblem(got, http.StatusBadRequest, "the limit is 262144")

		activity := padded(`{"actor":"ann","text":"`)
		s.expectProblem(s.send("POST /v1/activities", activity), http.StatusBadRequest, "needs format level 2")
		s.expectNothingWritten()

		s.roster.RaiseFormatLevel(format.Digests)
		equal(t, "the status at level 2", http.StatusAccepted, s.send("POST /v1/activities", activity).Status)
	})
}

func TestAViewerWritesOnlyAsTheirMemberAndWithinTheirGrants(t *testing.T) {
	grants := auth.Grants{About: []string{"group:*"}, Follow: []string{"bob"}, Publish: []string{"room"}}
	withServer(t, func(t *testing.T, s *testServer) {
		token := s.tokenOfAnn(grants)
		for _, c := range []struct{ route, body, field string }{
			{"POST /v1/activities", `{"actor":"bob"}`, "actor"},
			{"POST /v1/activities", `{"actor":"ann","about":["group:1","bob"]}`, "about"},
			{"POST /v1/activities", `[{"actor":"ann"},{"actor":"bob"}]`, "actor"}, // Her own is not written either.
			{"DELETE /v1/activities/bob/1", "", "actor"},
			{"POST /v1/follows", `{"follower":"bob","entity":"ann","deleted":true}`, "follower"},
			{"POST /v1/follows", `{"follower":"ann","entity":"eve"}`, "entity"},
			{"PUT /v1/follows/ann/eve", "", "entity"},
			{"PUT /v1/blocks/bob/eve", "", "follower"},
			{"POST /v1/heartbeats", `{"member":"bob"}`, "member"},
			{"POST /v1/topics/hall/events", "1", "topic"},
			{"POST /v1/features", `{"entity":"ann","values":{"likes":1}}`, ""},
			{"POST /v1/tracking", `{"flow":"f","key":"k","stage":"end"}`, ""},
			{"POST /v1/sync", "", ""},
		} {
			got := s.sendAs(t.Context(), token, c.route, c.body)
			if got.Status != http.StatusForbidden || got.Field != c.field {
				t.Errorf("%s with %s: got %+v", c.route, c.body, got)
			}
		}
		s.expectNothingWritten()

		allowed := []struct{ route, body string }{
			{"POST /v1/activities", `{"actor":"ann","about":["group:1","ann"]}`},
			{"DELETE /v1/activities/ann/1", ""},
			{"PUT /v1/follows/ann/bob", ""},
			{"DELETE /v1/follows/ann/eve", ""},
			{"PUT /v1/mutes/ann/eve", ""},
			{"POST /v1/follows", `{"follower":"ann","entity":"eve","relation":"block"}`},
			{"POST /v1/heartbeats", `{"member":"ann"}`},
			{"POST /v1/topics/room/events", "1"},
		}
		for _, c := range allowed {
			if got := s.sendAs(t.Context(), token, c.route, c.body); got.Status != http.StatusAccepted {
				t.Errorf("%s with %s: got %+v", c.route, c.body, got)
			}
		}
		equal(t, "the number of records", len(allowed), len(s.written()))
	})
}

func TestAKeyNeedsTheScopeWrite(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		for _, kind := range kinds.All() {
			example := kind.Describe().Example
			got := s.sendAs(t.Context(), publishKey, kind.Route(), example)
			s.expectProblem(got, http.StatusForbidden, "needs a key with the scope write")
			got = s.sendAs(t.Context(), "", kind.Route(), example)
			s.expectProblem(got, http.StatusUnauthorized, "needs an API key")
		}
		s.expectNothingWritten()
	})
}

// failProduce has Kafka answer so many requests to produce with an error, or all for -1.
func (s *testServer) failProduce(err *kerr.Error, count int) *kfake.FaultHandle {
	return s.broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Err: err, Count: count})
}

func TestWhenKafkaRefusesTheClientIsToldToSendAgain(t *testing.T) {
	for refusal, after := range map[*kerr.Error]time.Duration{
		kerr.TopicAuthorizationFailed: 0,
		kerr.NotEnoughReplicas:        15 * time.Second, // This one may pass, so it is tried until the time is up.
	} {
		withServer(t, func(t *testing.T, s *testServer) {
			fault := s.failProduce(refusal, -1)
			sent := time.Now()
			got := s.send("POST /v1/follows?wait=true", annFollowsBob)
			s.expectProblem(got, http.StatusServiceUnavailable, "Kafka did not confirm every record")
			if took := time.Since(sent); took < after || took > after+10*time.Second {
				t.Errorf("%s: the answer took %v of fake time, want about %v", refusal.Message, took, after)
			}
			s.expectNothingWritten()

			fault.Remove()
			equal(t, "the status once Kafka is back", http.StatusAccepted, s.send("PUT /v1/mutes/a/b", "").Status)
		})
	}
}

func TestAWriteGoesOnThroughAPassingErrorThoughItsClientHasLeft(t *testing.T) {
	withServer(t, func(t *testing.T, s *testServer) {
		s.failProduce(kerr.NotEnoughReplicas, 2)
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		s.sendAs(gone, writeKey, "POST /v1/follows", annFollowsBob)
		equal(t, "the number of records", 1, len(s.records(kafka.Follows)))
	})
}

func TestAFullDiskRefusesWritesAtOnce(t *testing.T) {
	const refusal = "Kafka's disk is full, so nothing was written"
	withServer(t, func(t *testing.T, s *testServer) {
		s.cluster.Troubles().Raise(kafka.TroubleDiskFull, errors.New("no room"))
		s.expectProblem(s.send("POST /v1/follows", annFollowsBob), http.StatusServiceUnavailable, refusal)
		s.expectNothingWritten()

		// The node's own board counts, and not what it last announced.
		full := map[string]string{kafka.TroubleDiskFull: "no room"}
		s.roster.Describe(func(self *membership.Node) { self.Troubles = full })
		s.cluster.Troubles().Clear(kafka.TroubleDiskFull)
		equal(t, "the status with room", http.StatusAccepted, s.send("POST /v1/follows", annFollowsBob).Status)

		s.announce(s.roster)
		s.announce(s.join(membership.Node{Name: "another", Troubles: full}))
		s.must(s.roster.Await(t.Context(), func() bool { return s.roster.Find("another") != nil }))
		s.expectProblem(s.send("POST /v1/follows", annFollowsBob), http.StatusServiceUnavailable, refusal)
	})
}

// announce runs a roster until the test ends.
func (s *testServer) announce(roster *membership.Roster) {
	stopped := make(chan error)
	go func() { stopped <- roster.Run(s.t.Context()) }()
	s.t.Cleanup(func() { s.must(<-stopped) })
}
