package validate

import (
	"bytes"
	"strings"
	"testing"
	"time"
)

var now = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

func TestParseTime(t *testing.T) {
	for text, want := range map[string]string{
		"2026-01-02T04:04:05.678+01:00": "2026-01-02T03:04:05.678Z",
		"2026-01-02t03:04:05z":          "2026-01-02T03:04:05Z",
		"1457254543":                    "2016-03-06T08:55:43Z",
		"1457254543.25":                 "2016-03-06T08:55:43.25Z",
		"1.457254543e9":                 "2016-03-06T08:55:43Z",
		"1457254543123":                 "2016-03-06T08:55:43.123Z",
		"1457254543123.5":               "2016-03-06T08:55:43.1235Z",
		"1457254543123456":              "2016-03-06T08:55:43.123456Z",
		"1457254543123456789":           "2016-03-06T08:55:43.123456789Z",
		"0":                             "1970-01-01T00:00:00Z",
		"-0.5":                          "1969-12-31T23:59:59.5Z",
		"-315619200000":                 "1960-01-01T00:00:00Z",
		"0001-01-01T00:00:00Z":          "before the year 1700",
		"99999999999":                   "too far in the future",
		"99999999999999999999":          "neither RFC 3339",
		"1e999":                         "neither RFC 3339",
		"2026-01-02":                    "neither RFC 3339",
	} {
		parsed, err := ParseTime(text)
		got := parsed.Format(time.RFC3339Nano)
		matches := got == want
		if err != nil {
			matches = strings.Contains(err.Error(), want)
		}
		if !matches {
			t.Errorf("ParseTime(%q) = %s, %v; want %s", text, got, err, want)
		}
	}
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

const defaults = `"verb":"post","visibility":"public"`

// activities has what each text becomes, or why it is refused.
var activities = []struct{ text, want string }{
	{`{"actor":"a"}`, `{"actor":"a",` + defaults + `}`},
	{
		`{"actor":"a","id":null,"verb":"","time":null,"about":null,"attrs":null,"deleted":null}`,
		`{"actor":"a",` + defaults + `}`,
	},
	{`{"id":9223372036854775809,"actor":-12}`, `{"id":"9223372036854775809","actor":"-12",` + defaults + `}`},
	{
		`{"actor":"a","about":[7,"b","7"],"visibility":"PRIVATE","countries":"de"}`,
		`{"actor":"a","verb":"post","about":["7","b"],"visibility":"private","countries":["DE"]}`,
	},
	{
		`{"z": [1.50, {"k": "\u00e9"}], "\u0061ctor":"a", "attrs":{"b":"<\n"}}`,
		`{"actor":"a",` + defaults + `,"attrs":{"b":"<\n","z":[1.50,{"k":"é"}]}}`,
	},
	{
		`{"actor":"a","time":"2026-01-02T03:09:05Z"}`,
		`{"actor":"a","verb":"post","time":"2026-01-02T03:09:05Z","visibility":"public"}`,
	},
	{`{"actor":"a","x":` + nested(32) + `}`, `{"actor":"a",` + defaults + `,"attrs":{"x":` + nested(32) + `}}`},

	{``, `the record is empty`},
	{`[]`, `want an object, got an array`},
	{`{"actor":"a"} x`, `invalid JSON: "x" follows the object`},
	{`{"actor":"a"`, `invalid JSON at byte 12: unexpected EOF`},
	{`{"actor":"a","actor":"b"}`, `actor: invalid JSON at byte 13: duplicate object member name`},
	{"{\"actor\":\"\xff\"}", `actor: invalid JSON at byte 10: invalid UTF-8`},
	{`{"id":"1"}`, `actor: is required`},
	{`{"actor":true}`, `actor: want a string, got a boolean`},
	{`{"actor":"a","deleted":1}`, `deleted: want true or false, got a number`},
	{`{"actor":"a","attrs":"x"}`, `attrs: want an object, got a string`},
	{`{"actor":"a","about":[""]}`, `about: item 1 is empty`},

	{`{"actor":"a","deleted":true}`, `id: is required to delete an activity`},
	{`{"actor":"a","visibility":"friends"}`, `visibility: "friends" is none of ["public" "followers" "private"]`},
	{`{"actor":"a","countries":["DEU"]}`, `countries: "DEU" is not a two-letter country code, such as DE`},
	{`{"actor":"a","time":"2026-01-02T03:09:06Z"}`, `time: 2026-01-02T03:09:06Z is more than 5m0s in the future`},
	{`{"actor":"a","x":1,"attrs":{"x":2}}`, `attrs: "x" is given both as a field and in attrs`},
	{`{"actor":"a","x":` + nested(33) + `}`, `attrs: "x" is nested more than 32 deep`},
	{`{"actor":"` + strings.Repeat("a", 513) + `"}`, `actor: has 513 bytes; the limit is 512`},
	{`{"actor":"a","about":[` + strings.Repeat("1,", 100) + `1]}`, `about: has more than 100 items`},
}

func outcome[T any](record T, err error) string {
	if err != nil {
		return err.Error()
	}
	text, err := Marshal(record)
	if err != nil {
		panic(err)
	}
	return string(text)
}

func TestActivity(t *testing.T) {
	for _, c := range activities {
		if got := outcome(Activity([]byte(c.text), now)); got != c.want {
			t.Errorf("%.80s\n got %s\nwant %s", c.text, got, c.want)
		}
	}
}

func TestFollow(t *testing.T) {
	for text, want := range map[string]string{
		`{"follower":1,"entity":"b","kind":"a2q"}`:      `{"follower":"1","entity":"b","relation":"follow"}`,
		`{"follower":1,"entity":"b","relation":"like"}`: `relation: "like" is none of ["follow" "mute" "block"]`,
		`{}`:             `follower: is required`,
		`{"follower":1}`: `entity: is required`,
	} {
		if got := outcome(Follow([]byte(text))); got != want {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestFeatures(t *testing.T) {
	for members, want := range map[string]string{
		`"values":{"n":"1e2","on":true,"x":null}`: `{"entity":"a","values":{"n":100,"on":1,"x":null}}`,
		`"likes":1`:            `values: is required, such as {"likes": 12}`,
		`"values":{"n":"NaN"}`: `values.n: "NaN" is not a number`,
		`"values":{"n":[1]}`:   `values.n: want a number, got an array`,
		`"values":{"n":1e999}`: `values.n: "1e999" is not a number that 64 bits can hold`,
	} {
		if got := outcome(Features([]byte(`{"entity":"a",` + members + `}`))); got != want {
			t.Errorf("%s\n got %s\nwant %s", members, got, want)
		}
	}
}

// The HTTP routes write what they accept to Kafka, where it is parsed again.
func FuzzAnAcceptedActivityParsesToItself(f *testing.F) {
	for _, c := range activities {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		a, err := Activity(bytes.Clone(data), now)
		if err != nil {
			return
		}
		first := outcome(a, nil)
		if second := outcome(Activity([]byte(first), now)); first != second {
			t.Errorf("%s became %s", first, second)
		}
	})
}
