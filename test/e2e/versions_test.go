package e2e

import (
	"fmt"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// rewindPartitioners has them read a topic again, as they do after a crash with what they had not yet committed.
func (s *server) rewindPartitioners(topic string) {
	s.t.Helper()
	s.stop()
	must(s.t, s.try(onlyRoles("latency")))
	var offsets kadm.Offsets
	offsets.AddOffset(s.prefix+topic, 0, 0, -1)
	admin := s.admin()
	must(s.t, testbed.Eventually(func() error {
		return admin.CommitAllOffsets(s.t.Context(), s.prefix+"partitioner", offsets)
	}))
	s.stop()
}

func TestARecordThatIsMappedInSeveralWaysConverges(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	sources := func(more string) string {
		return fmt.Sprintf(`--sources=[
    {name: posts, topic: %s, into: activities, fields: {actor: '"ann"', id: id, attrs.text: text %s}},
    {name: likes, topic: %[1]s, into: features, fields: {entity: '"ann"', id: id, values.likes: likes}},
    {name: shares, topic: %[1]s, into: features, fields: {entity: '"ann"', id: id, values.shares: shares}}]`,
			s.prefix+"posts", more)
	}
	s.start(sources(""))
	s.createTopic("posts")
	s.produce("posts",
		on(0, `{"id": "deleted", "text": "secret", "likes": 1, "shares": 2}`),
		on(0, `{"id": "kept", "text": "plain", "likes": 3, "shares": 4}`))

	s.rewindPartitioners("posts")
	s.start(sources(`, about: '["firm"]'`))
	s.sync()
	s.post("activities", `{"actor": "ann", "id": "deleted", "deleted": true}`)
	own := s.items("/v1/timelines/ann")
	copies := s.items("/v1/timelines/firm")
	equal(t, []string{"kept"}, ids(own))
	equal(t, map[string]float64{"likes": 3, "shares": 4}, own[0].Features)
	// Either mapping may have won, but the firm has a copy only if the winner is about it.
	if len(own[0].About) > 0 {
		equal(t, own, copies)
	} else {
		equal(t, nil, copies)
	}

	s.compact("secret")
	s.deleteIndex()
	s.start()
	equal(t, own, s.items("/v1/timelines/ann"))
	equal(t, copies, s.items("/v1/timelines/firm"))
}
