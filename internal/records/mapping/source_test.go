package mapping

import (
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
)

func TestMapping(t *testing.T) {
	const rating = `{"id":9223372036854775807,"user":{"id":7},"type":"web","stars":4,"tags":["a","b"],"none":null,"odd-name":1.5}`
	for _, c := range []struct{ source, value, want string }{
		{`into: activities, fields: {actor: user.id, id: id, attrs.type: type, attrs.absent: "x.y?", attrs.none: none.deeper}`, rating,
			`{"id":"9223372036854775807","actor":"7","verb":"post","visibility":"public","attrs":{"type":"web"}}`},
		{`into: activities, fields: {actor: '"user:" + string(record.user.id)', verb: '"rate"', about: 'record.tags.map(t, "tag:" + t)', time: kafka.timestamp}`, rating,
			`{"actor":"user:7","verb":"rate","time":"2023-11-14T22:13:20Z","about":["tag:a","tag:b"],"visibility":"public"}`},
		{`into: activities, fields: {actor: kafka.key.user, object: kafka.headers.h, attrs: record.user, id: 'record.?absent'}`, rating,
			`{"actor":"k","verb":"post","object":"v","visibility":"public","attrs":{"id":7}}`},
		{`into: features, fields: {entity: user.id, values.stars: record.stars * 2, values.odd: 'record["odd-name"]'}`, rating, `{"entity":"7","values":{"odd":1.5,"stars":8}}`},
		{`into: follows, filter: record.stars >= 3.5, fields: {follower: user.id, entity: type}`, rating, `{"follower":"7","entity":"web","relation":"follow"}`},
		{`into: follows, filter: record.stars > 4, fields: {follower: user.id, entity: type}`, rating, ``},
		{`into: follows, filter: record.absent > 4, fields: {follower: user.id, entity: type}`, rating, ``},
		{`into: follows, fields: {follower: user.id, entity: type}`, "", ``},
		{`into: follows, fields: {follower: user.id, entity: type}, tombstone: {follower: kafka.key.user, entity: kafka.topic}`, "",
			`{"follower":"k","entity":"t","relation":"follow","deleted":true}`},

		{`into: activities, fields: {actor: type, verb: rate}`, rating, `verb: the record has no field rate; write rate? if it is optional, or '"rate"' for that text`},
		{`into: activities, fields: {actor: tags}`, rating, `actor: want a string, got an array`},
		{`into: activities, filter: stars, fields: {actor: type}`, rating, `filter: gives neither true nor false`},
		{`into: activities, filter: record.type > 1, fields: {actor: type}`, rating, `filter: no such overload`},
		{`into: activities, fields: {actor: type}`, `{"a":1,"a":2}`, `a: invalid JSON`},
		{`into: activities, filter: stars > 4, fields: {actor: type}`, "", `the source at line 1: filter: column 1: undeclared reference to 'stars'`},
		{`into: activities, fields: {user: type}`, "", `the source at line 1: fields: activities have no field "user"`},
		{`into: follows, fields: {follower: type}`, "", `the source at line 1: fields: entity is required`},
		{`into: posts`, "", `the source at line 1: into: want one of`},
		{`to: follows`, "", `the source at line 1: there is no key "to"`},
	} {
		r := &kgo.Record{Topic: "t", Key: []byte(`{"user":"k"}`), Headers: []kgo.RecordHeader{{Key: "h", Value: []byte("v")}}, Timestamp: time.Unix(1.7e9, 0)}
		if c.value != "" {
			r.Value = []byte(c.value)
		}
		var list List
		var decoded *Record
		var got []byte
		err := list.Set("[{topic: t, " + c.source + "}]")
		if err == nil {
			decoded, err = Decode(t.Context(), new(schemaregistry.Decoder), r)
		}
		if err == nil {
			got, err = list[0].Preview(decoded, time.Now())
		}
		if err == nil && string(got) != c.want || err != nil && (c.want == "" || !strings.HasPrefix(err.Error(), c.want)) {
			t.Errorf("%s\n got %s, %v\nwant %s", c.source, got, err, c.want)
		}
	}
}
