package mapping

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/tideline-feed/tideline/internal/codec/schemaregistry"
	"github.com/tideline-feed/tideline/internal/records/kinds"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

const (
	rating = `{"id":9223372036854775807,"user":{"id":7},"type":"web","stars":4,"tags":["a","b"],"none":null,` +
		`"odd-name":1.5}`
	tombstone = ""
)

// preview returns what a source, given by its keys in YAML, makes of a record's value.
func preview(t *testing.T, source, value string) (string, error) {
	var list List
	if err := list.Set("[{topic: t, " + source + "}]"); err != nil {
		return "", err
	}
	r := &kgo.Record{
		Topic:     "t",
		Key:       []byte(`{"user":"k"}`),
		Headers:   []kgo.RecordHeader{{Key: "h", Value: []byte("v")}},
		Timestamp: time.Unix(1.7e9, 0),
	}
	if value != tombstone {
		r.Value = []byte(value)
	}
	decoded, err := Decode(t.Context(), new(schemaregistry.Decoder), r)
	if err != nil {
		return "", err
	}
	mapped, err := list[0].Preview(decoded, time.Now())
	return string(mapped), err
}

func TestWhatASourceMakesOfARecord(t *testing.T) {
	const follow = `into: follows, fields: {follower: user.id, entity: type}`
	for _, c := range []struct{ source, value, want string }{
		{
			`into: activities, fields: {actor: user.id, id: id, attrs.type: type, attrs.absent: "x.y?", ` +
				`attrs.none: none.deeper}`,
			rating,
			`{"id":"9223372036854775807","actor":"7","verb":"post","visibility":"public","attrs":{"type":"web"}}`,
		},
		{
			`into: activities, fields: {actor: '"user:" + string(record.user.id)', verb: '"rate"', ` +
				`about: 'record.tags.map(t, "tag:" + t)', time: kafka.timestamp}`,
			rating,
			`{"actor":"user:7","verb":"rate","time":"2023-11-14T22:13:20Z","about":["tag:a","tag:b"],` +
				`"visibility":"public"}`,
		},
		{
			`into: activities, fields: {actor: kafka.key.user, object: kafka.headers.h, attrs: record.user, ` +
				`id: 'record.?absent'}`,
			rating,
			`{"actor":"k","verb":"post","object":"v","visibility":"public","attrs":{"id":7}}`,
		},
		{
			`into: features, fields: {entity: user.id, values.stars: record.stars * 2, ` +
				`values.odd: 'record["odd-name"]'}`,
			rating,
			`{"entity":"7","values":{"odd":1.5,"stars":8}}`,
		},
		{follow + `, filter: record.stars >= 3.5`, rating, `{"follower":"7","entity":"web","relation":"follow"}`},
		{follow + `, filter: record.stars > 4`, rating, ``},
		{follow + `, filter: record.absent > 4`, rating, ``},
		{follow + `, filter: absent`, rating, ``},
		{follow, tombstone, ``},
		{
			follow + `, tombstone: {follower: kafka.key.user, entity: kafka.topic}`,
			tombstone,
			`{"follower":"k","entity":"t","relation":"follow","deleted":true}`,
		},
	} {
		if got, err := preview(t, c.source, c.value); err != nil || got != c.want {
			t.Errorf("%s\n got %s, %v\nwant %s", c.source, got, err, c.want)
		}
	}
}

func TestWhyASourceRefusesARecord(t *testing.T) {
	for _, c := range []struct{ source, value, want string }{
		{
			`fields: {actor: type, verb: rate}`,
			rating,
			`verb: the record has no field rate; write rate? if it is optional, or '"rate"' for that text`,
		},
		{`fields: {actor: type, attrs.a: type.deeper}`, rating, `attrs.a: the record has no field type.deeper`},
		{`fields: {actor: tags}`, rating, `actor: want a string, got an array`},
		{`filter: stars, fields: {actor: type}`, rating, `filter: gives neither true nor false`},
		{`filter: record.type > 1, fields: {actor: type}`, rating, `filter: no such overload`},
		{`fields: {actor: type}`, `{"a":1,"a":2}`, `a: invalid JSON`},
	} {
		_, err := preview(t, "into: activities, "+c.source, c.value)
		if err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%s\n got %v\nwant %s", c.source, err, c.want)
		}
	}
}

func TestWhyASourceIsRefused(t *testing.T) {
	for _, c := range []struct{ source, want string }{
		{`into: activities, filter: stars > 4`, `filter: column 1: undeclared reference to 'stars'`},
		{
			`into: activities, fields: {user: type}`,
			`fields: activities have no field "user", ` +
				`but actor, id, verb, time, object, about, visibility, countries, deleted, attrs; give`,
		},
		{`into: activities, fields: {actor.name: a}`, `fields: activities have no field "actor.name"`},
		{`into: features, fields: {values: a, values.b: b}`, `fields: features have no field "values.b"`},
		{`into: features, fields: {entity: a}, tombstone: {}`, `tombstone: features can't be deleted by one`},
		{`into: follows, fields: {follower: type}`, `fields: entity is required`},
		{`into: posts`, `into: want one of ["activities" "follows" "features"`},
		{`to: follows`, `there is no key "to"`},
	} {
		_, err := preview(t, c.source, tombstone)
		if err == nil || !strings.HasPrefix(err.Error(), "the source at line 1: "+c.want) {
			t.Errorf("%s\n got %v\nwant %s", c.source, err, c.want)
		}
	}
}

func TestEveryKindCanBeMappedFieldByField(t *testing.T) {
	for _, kind := range kinds.All() {
		d := kind.Describe()
		paths := make(map[string]string)
		for _, field := range d.Fields {
			paths[field.Name] = field.Name + "?"
		}
		fields, err := json.Marshal(paths)
		if err != nil {
			t.Fatal(err)
		}
		parsed, err := d.Parse([]byte(d.Example), time.Now())
		if err != nil {
			t.Fatal(err)
		}
		want, _ := validate.Marshal(parsed) // It was parsed from JSON.
		got, err := preview(t, fmt.Sprintf("into: %s, fields: %s", kind, fields), d.Example)
		if err != nil || got != string(want) {
			t.Errorf("%s: got %s, %v; want %s", kind, got, err, want)
		}
	}
}

func TestAnInputNamesAKindAndAPattern(t *testing.T) {
	for _, kind := range kinds.All() {
		want := Input{Kind: kind, Topic: "*.copy"}
		if got, err := ParseInput(string(kind) + "=*.copy"); got != want || err != nil {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	}
	for _, text := range []string{"timelines=copy", "copy", "follows=", "follows=a b"} {
		if got, err := ParseInput(text); err == nil {
			t.Errorf("%s was taken as %v", text, got)
		}
	}
}
